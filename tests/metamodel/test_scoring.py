"""Scores of stand-ins whose errors are known."""

from dataclasses import replace

import numpy as np
import pytest

from fabsim import InputError, Paths, Plan, Simulator, Start, run_campaign
from fabsim.campaign.design import Design, Profile
from fabsim.campaign.work import profile_seed
from metamodel import outcomes
from metamodel.scoring import held_out, score

COUNT = 100


class Altered:
    """The campaign's own replications, over and over, changed by `alter`."""

    name = "altered"

    def __init__(self, campaign, alter):
        self.products = campaign.fab.product_names
        self.intervals_per_week = campaign.fab.intervals_per_week
        self.campaign, self.alter = campaign, alter

    def sample(self, plan, start, *, seed, replications, first=0):
        index = [profile.plan for profile in self.campaign.design.profiles].index(plan)
        paths = self.campaign.paths(index)
        rows = np.arange(first, first + replications) % COUNT
        return Paths(*self.alter(1.0 * paths.wip[rows], 1.0 * paths.departures[rows]))


@pytest.fixture(scope="module")
def campaign(nine_station, tmp_path_factory):
    plans = ([50, 50], [100, 100], [70, 110, 90])
    profiles = [
        Profile(Plan({"A": lots}), Start(), "poisson", held_out=number > 0)
        for number, lots in enumerate(plans)
    ]
    return run_campaign(nine_station, Design(profiles, 3 * COUNT), tmp_path_factory.mktemp("c"))


def scored(campaign, alter):
    return score(Altered(campaign, alter), held_out(campaign), jobs=1)


def test_the_same_paths_have_no_error(campaign):
    result = scored(campaign, lambda wip, departures: (wip, departures))
    assert (result.plans, result.replications, result.release) == (2, 2 * COUNT, "poisson")
    assert result.worst.wip == pytest.approx(0, abs=1e-12)
    assert result.worst.output == pytest.approx(0, abs=1e-12)
    # Repeating the sample changes only the divisor of its variance.
    assert result.worst.wip_spread == pytest.approx(1 - np.sqrt(0.99 * 400 / 399))


def test_each_measure_finds_its_own_fault(campaign):
    def more_wip(wip, departures):
        return wip + 0.1 * wip.mean(axis=0), departures

    def early_output(wip, departures):
        departures[:, 0] += 5
        return wip, departures

    def wider_output(wip, departures):
        return wip, 2 * departures - departures.mean(axis=0)

    weekly = [campaign.moments(1).departures.sum() / 2, campaign.moments(2).departures.sum() / 3]
    for alter, name, size in [
        (more_wip, "wip", 0.1),
        (early_output, "output", np.mean(5 / np.array(weekly))),
        (wider_output, "output_spread", 1.0),
    ]:
        expected = {"wip": 0, "output": 0, "wip_spread": 0, "output_spread": 0, name: size}
        assert dict(scored(campaign, alter).mean) == pytest.approx(expected, rel=0.01, abs=0.004)


def test_spreads_of_few_paths_are_pooled_and_of_one_unknown(campaign):
    def with_paths(count):
        references = [
            replace(r, paths=outcomes.WipAndOutput(r.paths.wip[:count], r.paths.output[:count]))
            for r in held_out(campaign)
        ]
        return score(Altered(campaign, lambda *paths: paths), references, jobs=1)

    assert with_paths(5).mean.wip_spread == with_paths(5).worst.wip_spread > 0
    assert with_paths(1).mean.wip_spread is None


@pytest.mark.slow
def test_noise_is_the_error_of_an_exact_metamodel(nine_station, tmp_path):
    profile = Profile(Plan({"A": [80]}), Start(warm_up=0), "poisson", held_out=True)
    campaign = run_campaign(nine_station, Design([profile] * 50, 1_500), tmp_path, jobs=1)
    simulator, references = Simulator(nine_station, release="poisson"), held_out(campaign)
    results = [score(simulator, [each], seed=n, jobs=1) for n, each in enumerate(references)]
    for name in ("wip", "output"):
        ratios = [getattr(r.mean, name) / getattr(r.noise, name) for r in results]
        # Each ratio is half-normal with mean 1, so its deviation is √(π/2 − 1).
        assert np.mean(ratios) == pytest.approx(1, abs=3 * np.sqrt((np.pi / 2 - 1) / 50))


def test_a_metamodel_that_diverges_ranks_last(campaign):
    def refuse(wip, departures):
        raise InputError("diverged at step 7")

    assert scored(campaign, refuse).failure == "diverged at step 7"
    result = scored(campaign, lambda wip, departures: (wip * np.nan, departures))
    assert (result.mean, result.loss) == (None, np.inf)


def test_outcomes_do_not_depend_on_batches(nine_station, campaign, monkeypatch):
    monkeypatch.setattr(outcomes, "_BATCH_CELLS", 3 * 168)
    simulator, profile = Simulator(nine_station, release="poisson"), campaign.design.profiles[1]
    found = outcomes.sample_outcomes(
        simulator, profile.plan, profile.start, profile_seed(0, 1), range(2, 10)
    )
    paths = campaign.paths(1)
    np.testing.assert_array_equal(found.output[:, 0], paths.departures[2:10, :84].sum(axis=1))
    np.testing.assert_array_equal(found.output[:, 1], paths.departures[2:10].sum(axis=1))
    np.testing.assert_allclose(found.wip, paths.wip[2:10, 1:].mean(axis=1))

import pytest

from fabsim import Fab, FabplanWarning, InputError, Paths, Simulator, analyse_capacity, load_fab
from metamodel import Model, validate
from metamodel.model import CampaignSource
from tests.changed_fabs import slower


class Biased(Simulator):
    """A metamodel whose only error is known: its WIP is the simulator's times `bias`."""

    bias = 1.0

    def sampler(self, release):
        return self

    def sample(self, plan, start, *, seed, replications, first=0):
        paths = super().sample(plan, start, seed=seed, replications=min(replications, self.most))
        return Paths(paths.wip * self.bias, paths.departures)


def biased_model(fab, bias, most=60, load=(0.4, 1.15)):
    metamodel = Biased(fab)
    metamodel.bias, metamodel.most = bias, most
    source = CampaignSource(digest="", replications=0, target=0, seed=0, engine="", load=load)
    return Model(fab=fab, source=source, metamodels={"flow": metamodel}, skipped={})


@pytest.mark.parametrize("release", ["even", pytest.param("poisson", marks=pytest.mark.slow)])
def test_the_unchanged_fab_passes_and_a_slower_bottleneck_fails(
    nine_station, nine_station_model, release
):
    same = validate(nine_station, nine_station_model, release=release, replications=100)
    assert (same.holds, same.conclusive, same.change) == (True, True, None)
    for check in same.errors:
        assert check.error < 0.05 + 2 * check.simulated_halfwidth / check.simulated

    changed = slower(nine_station, "S4", 1.1)
    slow = validate(changed, nine_station_model, release=release, replications=100)
    assert (slow.holds, slow.conclusive) == (False, True)
    assert "'S4' process mean was 40 and is 44" in slow.change
    assert "error in WIP has grown" in slow.reason


def test_the_models_own_error_is_allowed_for(nine_station):
    result = validate(
        slower(nine_station, "S9", 1.01), biased_model(nine_station, 1.1), replications=30
    )
    assert result.holds
    wip = [check for check in result.errors if check.measure == "wip"]
    assert [check.known_error for check in wip] == pytest.approx([0.1] * 3, abs=0.03)


def test_a_faster_bottleneck_fails_too(nine_station):
    assert not validate(
        slower(nine_station, "S4", 0.9), biased_model(nine_station, 1), replications=20
    ).holds


@pytest.mark.slow
def test_sampling_error_alone_fails_no_model(nine_station):
    # The same fab on other random numbers: streams go by a station's place in the list.
    data = nine_station.model_dump(by_alias=True)
    shuffled = Fab.model_validate({**data, "station": data["station"][::-1]})
    model = biased_model(nine_station, 1, most=10)
    verdicts = [
        validate(shuffled, model, replications=4, tolerance=0.015, seed=seed, jobs=1)
        for seed in range(10)
    ]
    assert all(verdict.holds for verdict in verdicts)
    misled = [v for v in verdicts if any(c.error - c.known_error > v.tolerance for c in v.errors)]
    assert misled
    assert not misled[0].conclusive
    assert "more replications" in misled[0].reason


def test_a_model_that_was_always_poor_draws_a_warning(nine_station):
    with pytest.warns(FabplanWarning, match="larger campaign"):
        assert validate(nine_station, biased_model(nine_station, 1.5), replications=10).holds


def test_other_products_need_a_new_model(nine_station):
    data = nine_station.model_dump(by_alias=True)
    data["product"][0]["name"], data["stream"] = "B", ()
    result = validate(Fab.model_validate(data), biased_model(nine_station, 1))
    assert (result.holds, result.errors) == (False, ())
    assert "products" in result.reason


@pytest.mark.parametrize(
    "option", [{"tolerance": -1}, {"replications": 1}, {"seed": -1}, {"jobs": 0}], ids=str
)
def test_bad_options(nine_station, option):
    with pytest.raises(InputError, match=next(iter(option))):
        validate(nine_station, biased_model(nine_station, 1), **option)


@pytest.mark.slow
def test_a_slower_bottleneck_fails_in_a_real_fab(hvlm_folder):
    fab = load_fab(hvlm_folder)
    model = biased_model(fab, 1.02, most=1, load=(0.5, 1.1))
    result = validate(slower(fab, analyse_capacity(fab).bottleneck, 1.1), model, replications=3)
    assert not result.holds

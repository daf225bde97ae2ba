"""When the default campaign stops. Fits are stood in for by errors that depend on the size."""

from dataclasses import replace

import numpy as np
import pytest

from fabsim import InputError, Plan, Start, run_campaign
from fabsim.campaign.design import Design, Profile
from metamodel import fitting, load_model
from metamodel.scoring import Errors, HeldOutScore
from metamodel.stopping import WIP_AIM, error_over_aim, run_until_accurate
from tests.stored import MODEL_V1

DESIGN = Design([Profile(Plan({"A": [lots]}), Start(warm_up=0), "even") for lots in (40, 90)], 4)


@pytest.fixture(scope="module")
def scored():
    model = load_model(MODEL_V1)

    def with_errors(wip, noise=0.0, output=0.0):
        score = HeldOutScore(
            method="flow",
            release="even",
            plans=8,
            replications=80,
            mean=Errors(wip=wip, output=output),
            noise=Errors(wip=noise, output=0),
        )
        return replace(model, metamodels={"flow": None}, scores=(score,))

    return with_errors


@pytest.fixture
def grow(nine_station, scored, monkeypatch):
    def run(folder, errors, **options):
        def fit(campaign, **_):
            if isinstance(error := errors[campaign.replications], BaseException):
                raise error
            return scored(error)

        monkeypatch.setattr(fitting, "fit", fit)
        return run_until_accurate(nine_station, DESIGN, folder, **({"jobs": 1} | options))

    return run


@pytest.mark.parametrize(
    "errors",
    [
        {4: 0.005},
        {4: 0.05, 8: 0.03, 16: 0.01},
        {4: 0.05, 8: 0.045},  # the model's own error, which no campaign removes
        {4: 0.8, 8: 0.4, 16: 0.2, 32: 0.1},  # the largest size
    ],
)
def test_it_doubles_while_that_is_needed_and_helps(grow, nine_station, tmp_path, errors):
    campaign, model = grow(tmp_path / "grown", errors)
    assert (campaign.replications, model.scores[0].mean.wip) == list(errors.items())[-1]
    whole = run_campaign(nine_station, campaign.design, tmp_path / "whole", jobs=2)
    assert campaign.digest == whole.digest


def test_a_resumed_campaign_stops_where_an_unbroken_one_does(grow, tmp_path):
    errors = {4: 0.08, 8: 0.05, 16: 0.045, 32: 0.0}
    with pytest.raises(KeyboardInterrupt):
        grow(tmp_path, errors | {16: KeyboardInterrupt()})
    assert grow(tmp_path, errors, jobs=2)[0].replications == 16


def test_a_campaign_that_cannot_be_fitted_is_kept_and_not_grown(grow, tmp_path):
    campaign, reason = grow(tmp_path, {4: InputError("no lots")})
    assert (campaign.replications, str(reason)) == (4, "no lots")


def test_each_round_and_a_missed_aim_are_announced(grow, tmp_path):
    said = []
    grow(tmp_path, {4: 0.05, 8: 0.045}, announce=said.append)
    assert [line.startswith("Simulating 4 replications") for line in said] == [1, 0, 1, 0]
    assert "doubled" in said[1]
    assert "hardly lower it" in said[3]


def test_noise_alone_seldom_makes_it_go_on_and_a_bias_nearly_always(scored):
    rng, noise = np.random.default_rng(0), 0.015

    def going_on(bias):
        deviation = np.hypot(bias, noise) * np.sqrt(np.pi / 2)  # of an error with that mean size
        means = np.abs(rng.normal(0, deviation, (300, 8))).mean(axis=1)
        return np.mean([error_over_aim(scored(mean, noise), "even") > 1 for mean in means])

    assert going_on(0) < 0.08
    assert going_on(WIP_AIM) == pytest.approx(0.16, abs=0.07)  # one standard error is allowed
    assert going_on(5 * WIP_AIM) > 0.95
    assert error_over_aim(scored(0, output=0.05), "even") > 1

"""Backward elimination, the stable recursion and the printed form, without a simulator."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.regression.linear_model import OLS

from metamodel.moments import recursion
from metamodel.moments.observed import History, Observed
from metamodel.moments.polynomials import expand, monomials, regress, to_table, written
from metamodel.moments.raw import DivergenceError, RawEquations, fit_raw
from metamodel.moments.scales import Scales
from metamodel.moments.series.moments import from_raw
from metamodel.moments.stable import VARIABLES, StableEquations, inputs_of

EMPTY = History.steady(0, 0)
FACTORS = monomials(len(VARIABLES), 2)


@given(st.integers(0, 2**32))
def test_elimination_agrees_with_refitting_after_every_drop(seed):
    rng = np.random.default_rng(seed)
    terms = expand(rng.normal(1, 1, (2_000, 3)), monomials(3, 2))
    target = terms @ (rng.normal(0, 0.08, 10) * (rng.random(10) < 0.6)) + rng.normal(0, 1, 2_000)

    kept, expected = list(range(10)), np.zeros(10)
    noise = OLS(target, terms).fit().scale
    while kept:
        fit = OLS(target, terms[:, kept]).fit(
            cov_type="fixed scale", cov_kwds={"scale": noise}, use_t=False
        )
        if fit.pvalues.max() <= 0.01:
            expected[kept] = fit.params
            break
        del kept[fit.pvalues.argmax()]
    found = regress(terms, target[:, None], significance=0.01, ridge=1e-20)[0]
    assert found == pytest.approx(expected, abs=1e-8)


def test_elimination_survives_nearly_collinear_terms():
    rng = np.random.default_rng(0)
    values = rng.normal(5, 1, (500, 1)) + 1e-5 * rng.normal(size=(500, 4))
    terms = expand(values, monomials(4, 2))
    target = values[:, 0] ** 2 + rng.normal(0, 0.01, 500)
    row = regress(terms, target[:, None], significance=0.01, ridge=1e-20)[0]
    assert np.count_nonzero(row) < 8
    assert np.std(terms @ row - target) < 0.011


def test_a_written_polynomial_evaluates_to_the_same():
    row, values = np.random.default_rng(0).normal(size=20).round(3), {"a": 0.3, "b": -1.2, "c": 2.0}
    row[[0, 7]] = 0
    text = " ".join(written("y", row, list(values), 3)).removeprefix("y = ").replace("^", "**")
    assert len(re.findall(r"\d\.\d", text)) == 18
    terms = expand(np.array([list(values.values())]), monomials(3, 3))
    assert eval(text, values) == pytest.approx(terms[0] @ row)


def stable(core, rest):
    return StableEquations(
        degree=2, wip_order=2, departure_order=1, capacity=1.5, lead=6.5, wip_scale=10,
        spread_scale=8, core=to_table(core), rest=to_table(rest), ranges=((-3, 3),) * 5,
    )  # fmt: skip


@given(st.integers(0, 2**32), st.sampled_from([0.1, 1, 1e6]))
def test_no_coefficients_make_the_stable_form_diverge_or_lose_lots(seed, size):
    rng = np.random.default_rng(seed)
    equations = stable(*(rng.normal(0, size, (rows, len(FACTORS))) for rows in (2, 5)))
    releases = np.concatenate([np.repeat(rng.uniform(0, 4, 6), 40), np.zeros(1_200)])
    moments = equations.free_run(releases, EMPTY)
    wip, departures = moments.wip.mean, moments.departures.mean
    assert all(np.isfinite(values[2:]).all() for values in moments.raw().values())
    assert wip.min() >= 0
    assert departures.min() >= 0
    assert np.diff(wip) == pytest.approx((releases - departures)[:-1], abs=1e-9)
    assert np.all(np.cumsum(departures) <= 1.5 * np.arange(1, len(wip) + 1) + 1e-6)
    assert wip[-1] < 1e-3


@pytest.mark.parametrize("horizon", [0, 7])
def test_the_derivatives_agree_with_differences(horizon):
    rng = np.random.default_rng(1)
    coefficients = rng.normal(0, 0.02, (2, len(FACTORS)))
    coefficients[:, :2] += [[0.7, 0.9], [0.3, 0.0]]
    releases = np.repeat([1.0, 1.4, 0.8], 20)
    inputs = inputs_of(releases, History.steady(10, 1), 1.5, 6.5)

    def start(values):
        return (
            recursion.System(FACTORS, values, 1.5, 10.0, 8.0),
            inputs,
            np.tile([10.0, 9, 1], (61, 1)),
        )

    def states(values):
        arguments = start(values)
        recursion.run(*arguments, horizon=horizon)
        return arguments[-1]

    slopes = recursion.differentiate(*start(coefficients), horizon=horizon)
    direction = rng.normal(0, 1e-6, coefficients.shape)
    expected = (states(coefficients + direction) - states(coefficients - direction)) / 2
    assert slopes @ direction.ravel() == pytest.approx(expected, rel=1e-3, abs=1e-9)


def infinite_server(releases, leaving=0.2):
    """Each lot leaves with a fixed chance an interval, so WIP and departures are Poisson."""
    wip = np.zeros(len(releases))
    for t in range(1, len(wip)):
        wip[t] = (1 - leaving) * wip[t - 1] + releases[t - 1]
    departures = leaving * wip
    vector = [wip, wip + wip**2, departures, departures + departures**2, leaving * (wip + wip**2)]
    return Observed(1_000, releases, EMPTY, from_raw(np.column_stack(vector), 0))


def test_the_printed_form_is_exact_where_raw_moments_are_quadratic():
    rng = np.random.default_rng(0)
    fitted, unseen = (infinite_server(np.repeat(rng.uniform(0, 2, 30), 8)) for _ in range(2))
    equations = fit_raw([fitted], Scales(2, 5, 84), degree=2, significance=0.01)
    for moments in (equations.free_run(unseen.releases, EMPTY), equations.one_step(unseen)):
        for name, values in unseen.moments.raw().items():
            assert moments.raw()[name] == pytest.approx(values, abs=1e-4)


@pytest.mark.parametrize(
    ("warm_up", "words"), [(0, "step 3, where d2 is 15"), (5, "-2 .in the warm-up")]
)
def test_divergence_is_reported_with_its_step(warm_up, words):
    # d2 doubles from 1: it is 1, 3, 7, 15, and no fab of this capacity gets past (3 * 1.2)².
    coefficients = np.zeros((4, 7))
    coefficients[2, [0, 4]] = 1, 2
    equations = RawEquations(
        degree=1, wip_order=0, departure_order=0, capacity=0.2, critical_wip=1,
        coefficients=to_table(coefficients),
    )  # fmt: skip
    with pytest.raises(DivergenceError, match=words) as caught:
        equations.free_run(np.zeros(50), EMPTY, warm_up)
    assert caught.value.step == 3 - warm_up

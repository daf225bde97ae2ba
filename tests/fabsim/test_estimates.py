"""Confidence intervals, and the map over threads."""

import math
import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import stats

from fabsim import InputError
from fabsim.estimates import Estimate, Tally, estimate, estimate_ratio
from fabsim.runtime.threads import map_threads


def test_an_estimate_is_students_interval():
    values = [3.0, 5.5, 4.0, 9.0]
    low, high = stats.ttest_1samp(values, 0).confidence_interval(0.95)
    found = estimate(values)
    assert (found.mean - found.halfwidth, found.mean + found.halfwidth) == approx((low, high))


def test_what_is_unknown_is_nan_and_is_not_printed():
    assert f"{estimate([3]):.1f}" == "3.0"
    assert f"{estimate_ratio([0, 0], [0, 0]):.1f}" == "-"
    assert f"{Estimate(12.34, 0.44):.1f}" == "12.3 ± 0.4"
    tally = Tally()
    tally.extend([[4, 0]], [[2, 0]])
    assert tally.mean[0] == 2
    assert math.isnan(tally.mean[1])
    assert np.isnan(tally.halfwidth).all()


def test_the_interval_of_a_ratio_covers_the_truth_95_times_in_100():
    random, trials = np.random.default_rng(0), 2_000
    demanded = random.poisson(20, (trials, 50))
    found = map(estimate_ratio, random.binomial(demanded, 0.8), demanded)
    covered = np.mean([abs(ratio.mean - 0.8) <= ratio.halfwidth for ratio in found])
    assert covered == approx(0.95, abs=4 * math.sqrt(0.95 * 0.05 / trials))


@given(
    st.lists(st.tuples(st.integers(-1000, 1000), st.integers(1, 50)), min_size=2, max_size=30),
    st.integers(1, 7),
)
def test_a_tally_gives_what_all_the_values_together_give(pairs, size):
    tally = Tally()
    for first in range(0, len(pairs), size):
        some = pairs[first : first + size]
        tally.extend([[top, top] for top, _ in some], [[bottom, 1] for _, bottom in some])
    tops, bottoms = zip(*pairs, strict=True)
    wanted = [estimate_ratio(tops, bottoms), estimate(tops)]
    assert tally.mean == approx([e.mean for e in wanted], abs=1e-9)
    assert tally.halfwidth == approx([e.halfwidth for e in wanted], abs=1e-3)


@pytest.mark.parametrize("jobs", [1, 3])
def test_threads_keep_the_order_and_pass_errors_on(jobs):
    def slow_first(item):
        time.sleep(0.02 * (item == 0))
        if item == 6:
            raise InputError("six")
        return item

    assert list(map_threads(slow_first, range(6), jobs=jobs)) == list(range(6))
    with pytest.raises(InputError, match="six"):
        list(map_threads(slow_first, range(9), jobs=jobs))


@pytest.mark.parametrize("jobs", [0, -1, 1.5, 10**6])
def test_a_silly_number_of_jobs_is_refused_at_once(jobs):
    with pytest.raises(InputError, match="jobs is"):
        map_threads(abs, [], jobs=jobs)

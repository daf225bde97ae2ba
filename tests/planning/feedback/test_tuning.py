import math

import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st
from pytest import approx

from planning.evaluation.control_variates import controlled_mean
from planning.search.safety_stock import Trial, find_level


def curve(fill_rate):
    return lambda level: Trial(level, fill_rate(level), 0.0, math.exp(level / 10))


@given(st.floats(-8, 8), st.floats(0.6, 0.995))
@example(1.0, 0.75)
def test_the_level_meets_the_target(centre, target):
    def fill_rate(level):
        return 1 / (1 + math.exp((centre - level) / 2))

    tuning = find_level(curve(fill_rate), target, bound=100)
    assert tuning.reached
    assert fill_rate(tuning.level) == approx(target, abs=0.003)


def test_a_ceiling_below_the_target_is_reported_without_needless_stock():
    tuning = find_level(curve(lambda level: min(0.8 + level / 20, 0.9)), 0.95, bound=100)
    assert not tuning.reached
    assert 2 <= tuning.level <= 3


def test_a_policy_that_ignores_safety_stock_keeps_none():
    for fill_rate in (0.5, 1.0):
        tuning = find_level(lambda level, f=fill_rate: Trial(level, f, 0.0, 7.0), 0.95, bound=100)
        assert (tuning.level, tuning.reached) == (0, fill_rate > 0.95)


def test_the_control_variate_narrows_the_interval_and_keeps_its_coverage():
    generator = np.random.default_rng(0)
    covered = 0
    for _ in range(400):
        control = generator.normal(0.7, 0.05, 2_000)
        values = control[:50] + generator.normal(0.1, 0.01, 50)
        mean = controlled_mean(values, control)
        assert mean.halfwidth < 0.4 * 2 * 0.05 / math.sqrt(50)
        covered += abs(mean.mean - 0.8) <= mean.halfwidth
    assert covered / 400 == approx(0.95, abs=3 * math.sqrt(0.95 * 0.05 / 400))

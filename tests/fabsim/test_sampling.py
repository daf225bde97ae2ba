import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fabsim import InputError, Plan, Snapshot, Start


@given(st.lists(st.floats(0, 1e4), min_size=1, max_size=9), st.integers(1, 30))
def test_each_weeks_lots_are_spread_over_its_intervals(lots, intervals):
    rates = Plan({"B": lots}).per_interval(("A", "B"), intervals)
    assert not rates[:, 0].any()
    assert rates[:, 1].reshape(-1, intervals).sum(1) == pytest.approx(lots)


def test_a_plan_does_not_change_with_the_array_it_was_made_from():
    lots = np.array([1.0, 2.0])
    plan = Plan({"A": lots})
    lots[0] = 9
    assert plan.by_product() == {"A": [1, 2]}
    with pytest.raises(ValueError, match="read-only"):
        plan.lots[0] = 9


@pytest.mark.parametrize(
    ("lots", "cause"),
    [
        ({"A": [1, -2]}, "-2 lots of 'A' in period 2"),
        ({"A": [float("nan")]}, "nan lots"),
        ({"A": [1], "B": [1, 2]}, "equally many"),
        ([1, 2], "maps each product"),
        ({"A": []}, "number of weeks is 0"),
    ],
)
def test_a_bad_plan_is_refused_with_the_cause(lots, cause):
    with pytest.raises(InputError, match=cause):
        Plan(lots)


def test_an_unknown_product_gets_a_suggestion():
    with pytest.raises(InputError, match="did you mean 'logic'"):
        Plan({"Logik": [1]}).per_interval(("logic", "sensor"), 7)


def test_a_start_is_a_warm_up_or_a_snapshot():
    with pytest.raises(InputError, match="choose one"):
        Start(warm_up=0.5, wip=Snapshot())
    with pytest.raises(InputError, match="from 0 to 1"):
        Start(warm_up=80)

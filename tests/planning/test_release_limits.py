import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fabsim import InputError
from planning.problem.release_limits import ReleaseLimits
from tests.fabsim.fabs import exponential, make_fab

# A week is 10,080 minutes: `shared` makes 100 lots of A or 50 of B, and `own` 60 lots of A.
STATIONS = {"shared": {"process": exponential(100.8)}, "own": {"process": exponential(168)}}
ROUTES = {"A": ["shared", "own"], "B": ["shared", "shared"]}
FAB = make_fab(STATIONS, ROUTES)


def stream(product, lots):
    gap = {"distribution": "constant", "mean": 10_080 / lots}
    return {"name": product, "product": product, "gap": gap}


def test_the_default_is_95_percent_of_capacity(nine_station):
    assert ReleaseLimits(nine_station, ["A"]).whole([[500]]).tolist() == [[119]]
    assert ReleaseLimits(nine_station, ["A"], max_release=140).whole([[500]]).tolist() == [[140]]


def test_products_share_the_bottleneck():
    limits = ReleaseLimits(FAB, "AB")
    assert limits.largest([1, 0]) == pytest.approx([57, 0])
    assert limits.largest([0, 1]) == pytest.approx([0, 47.5])
    assert limits.largest([1, 1]) == pytest.approx([95 / 3, 95 / 3])
    assert limits.bottleneck([[50, 0]]) == "own"


def test_the_fabs_own_rate_may_always_be_kept():
    fab = make_fab(STATIONS, ROUTES, streams=[stream("A", 38), stream("B", 30)])
    assert ReleaseLimits(fab, "AB").whole([[38, 30]]).tolist() == [[38, 30]]


def test_an_unplanned_product_takes_its_share():
    fab = make_fab(STATIONS, ROUTES, streams=[stream("B", 30)])
    assert ReleaseLimits(fab, "A").whole([[99]]).tolist() == [[35]]


@given(
    st.tuples(st.floats(-20, 200), st.floats(-20, 200)),
    st.sampled_from([0, 21, {"A": 10.5, "B": 5}]),
    st.sampled_from([None, 70.5, {"B": 12}, {"A": 80, "B": 12}]),
)
def test_whole_lots_keep_every_limit(wanted, least, most):
    limits = ReleaseLimits(FAB, "AB", least, most)
    a, b = lots = limits.whole([wanted])[0]
    assert (lots == lots.round()).all() and (lots >= 0).all()
    assert (limits.whole([lots]) == lots).all()
    assert (a >= 11 and b >= 5) if isinstance(least, dict) else a + b >= least
    if most == 70.5:
        assert a + b <= 70
    elif most is not None:
        assert b <= 12 and a <= 80
    if most in (None, {"B": 12}):
        assert a + 2 * b <= 95 and a <= 57


@pytest.mark.parametrize(
    ("least", "most", "message"),
    [
        (-1, None, "minimum release is -1"),
        (0, np.nan, "maximum release is nan"),
        (50, 40, "minimum release of 50"),
        (40.2, 40.8, "no whole number"),
        ({"B": 48}, None, "beyond 95%"),
        (30, {"A": 10, "B": 10}, "minimum release of 30"),
        ({"C": 1}, None, "unknown product 'C'"),
    ],
)
def test_limits_that_leave_nothing_are_refused(least, most, message):
    with pytest.raises(InputError, match=message):
        ReleaseLimits(FAB, "AB", least, most)

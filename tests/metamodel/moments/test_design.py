"""The default step profiles and the design of Appendix B."""

import numpy as np
import pytest

from fabsim.errors import InputError
from fabsim.fab.model import Fab
from metamodel.moments.design import step_profiles
from metamodel.moments.li2015_design import (
    largest_jumps,
    li2015_design,
    replications_needed,
    warm_up_length,
)


def line(minutes, machines=1, products=("A",)):
    stations = [{"name": "a", "machines": machines, "process": minutes}]
    routes = [{"name": name, "route": ["a"]} for name in products]
    return Fab(name="line", interval=120, stations=stations, products=routes)


def loads(profile):
    return profile.plan.lots[:, 0] * profile.plan.periods_per_week / 126


def test_steps_span_the_load_range_from_every_kind_of_start(nine_station):
    profiles = step_profiles(nine_station, release="even", load=(0.3, 1.1))
    fitted = [profile for profile in profiles if not profile.held_out]
    assert (len(fitted), len(profiles)) == (24, 28)
    everything = np.concatenate([loads(profile) for profile in fitted])
    assert (everything.min(), everything.max()) == pytest.approx((0.3, 1.1))
    kinds = {(one.start.wip is not None, bool(one.start.warm_up)) for one in fitted}
    assert kinds == {(False, False), (False, True), (True, False)}


def test_steps_follow_the_seed_and_the_fabs_lead_time():
    def first(seed):
        return step_profiles(line(20_000, 50), release="even", seed=seed)[0].plan

    assert first(1).weeks == 8 * 4
    assert first(1).by_product() == first(1).by_product() != first(2).by_product()


def test_the_order_of_largest_jumps_is_the_printed_one():
    levels = np.linspace(0.5, 0.92, 5)[list(largest_jumps(5))]
    assert levels == pytest.approx([0.71, 0.50, 0.92, 0.61, 0.82], abs=0.0051)


def test_the_printed_design(nine_station):
    design = li2015_design(nine_station, printed=True)
    assert design.counts() == [75_000, 70_000, 70_000]
    estimation, steps, sine = design.profiles
    assert loads(estimation) == pytest.approx(np.repeat([0.71, 0.5, 0.92, 0.61, 0.82], 252))
    assert [profile.held_out for profile in design.profiles] == [False, True, True]
    assert loads(steps).max() > 1
    assert (loads(sine).min(), loads(sine).max()) == pytest.approx((0.6, 0.9), abs=0.001)


def test_the_warm_up_length_of_an_exponential_approach():
    wip = 10 * (1 - np.exp(-np.arange(600) / 20))
    assert warm_up_length(wip[None]) == pytest.approx(20 * np.log(100), rel=0.06)
    with pytest.raises(InputError, match="does not settle"):
        warm_up_length(np.arange(600.0)[None])


def test_the_count_uses_one_replications_deviation_where_it_is_largest():
    wip = np.array([[4.0, 17], [5, 20], [6, 23]])
    assert replications_needed(wip, 0.007) == 460  # (3 / (0.007 * 20))² is 459.2


def test_the_pilots_set_the_length_and_the_count(nine_station):
    design = li2015_design(nine_station, precision=0.01, pilot=300)
    levels = loads(design.profiles[0])
    changes = np.flatnonzero(np.diff(levels)) + 1
    assert list(changes) == [changes[0] * step for step in (1, 2, 3, 4)]
    assert changes[0] / 2 > 12.9 / 2  # the warm-up outlasts the raw process time
    # Steady WIP has a deviation of 0.37 of its mean at 71% load, and of 0.49 at 92%.
    assert 0.3**2 < design.counts()[0] * 0.01**2 < 0.55**2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"load": (0.9, 0.5)}, "lower end first"),
        ({"load": (0.9, float("nan"))}, "a load is nan"),
        ({"load": (0.9, 1.3)}, "no fab settles"),
        ({"load": (0.5, 0.9), "printed": True}, "its own loads"),
        ({"precision": 0}, "precision is 0"),
        ({"release": "posson"}, "did you mean 'poisson'"),
    ],
)
def test_bad_options_are_refused(nine_station, options, message):
    with pytest.raises(InputError, match=message):
        li2015_design(nine_station, **options)


def test_several_products_are_refused():
    with pytest.raises(InputError, match="serves one product"):
        step_profiles(line(60, products="AB"), release="even")

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

from fabsim.engine.zones import step_zones
from fabsim.fab.capacity import analyse_capacity
from metamodel.flow.events import NO_EVENTS, STRAIN, make_events
from metamodel.flow.fluid import run_fluid
from metamodel.flow.network import lay_out
from tests.fabsim.fabs import make_fab
from tests.metamodel.flow.small_fabs import rough_line, two_products

ZONES = 4


def run(network, inflow, content=None, events=NO_EVENTS):
    """One path; `inflow` has shape (products, intervals)."""
    content = np.zeros(len(network.time)) if content is None else content
    arrays = (np.asarray(array, np.float32)[..., None].copy() for array in (content, inflow))
    return run_fluid(network, ZONES, *arrays, slice(None), events)


def outflow(fluid):
    return (fluid.inflow - np.diff(fluid.wip, axis=1))[..., 0]


@st.composite
def fabs(draw):
    names = "abcd"
    stations = {
        name: {"process": draw(st.floats(0.5, 3_000)), "machines": draw(st.integers(1, 9))}
        for name in names
    }
    route = st.lists(st.sampled_from(names), min_size=1, max_size=12)
    return make_fab(stations, {"A": draw(route), "B": draw(route)}, interval=120)


@given(fabs() | st.sampled_from([rough_line(), two_products()]))
def test_cells_add_up_to_the_routes(fab):
    network, layout = lay_out(fab, ZONES)
    capacity = analyse_capacity(fab)
    owner = np.repeat(np.arange(len(fab.products)), np.diff(network.first_cell))
    hours = np.bincount(owner, network.time) * fab.interval / 60
    assert hours == pytest.approx(list(capacity.raw_process_hours.values()), rel=1e-4, abs=0.05)
    load = np.zeros_like(capacity.load)
    np.add.at(load, (network.station, np.repeat(owner, np.diff(network.first_visit))), network.load)
    assert load == pytest.approx(capacity.load * fab.intervals_per_week, rel=1e-5)
    for end in layout.step_cells.T:
        assert network.zone[end].tolist() == np.concatenate(step_zones(fab, ZONES)).tolist()


@pytest.mark.parametrize("utilisation", [0.3, 0.9])
def test_settled_wip_obeys_littles_law(utilisation):
    network, _ = lay_out(make_fab({"a": 60, "b": 20}, ["a", "b", "a"], interval=120), ZONES)
    used = utilisation * np.array([1, 1 / 6])
    waits = (network.light * used + network.heavy * used**5) / (1 - used)
    fluid = run(network, np.full((1, 2_000), utilisation))
    assert fluid.wip[0, -1, 0] == pytest.approx(
        utilisation * (140 / 120 + waits @ [2, 1]), rel=0.01
    )


@pytest.mark.parametrize("minutes", [30, 500, 40_000])
def test_a_pulse_is_delayed_by_the_raw_time_on_average(minutes):
    fab = make_fab({"a": {"process": minutes, "machines": 10_000}}, ["a"], interval=120)
    network, _ = lay_out(fab, ZONES)
    leaving = outflow(run(network, np.eye(1, 1_000)))[0]
    assert leaving.sum() == pytest.approx(1, abs=1e-4)
    assert leaving @ np.arange(1_000) == pytest.approx(minutes / 120, rel=0.01)


def test_an_overloaded_re_entrant_line_gives_the_output_of_first_in_first_out():
    # Each pass gets the share r of what joins its queue, and the three passes fill the machine.
    fab = make_fab({"a": 40, "b": 10}, ["a", "b", "a", "b", "a"], interval=120)
    r = brentq(lambda r: 1.3 * (r + r**2 + r**3) - 3, 0, 1)
    leaving = outflow(run(lay_out(fab, ZONES)[0], np.full((1, 3_000), 1.3)))[0]
    assert leaving[1_000:].mean() == pytest.approx(1.3 * r**3, rel=0.01)


def test_a_shared_station_slows_both_products():
    fab = make_fab({"a": 60}, {"A": ["a"], "B": ["a"]}, interval=120)
    leaving = outflow(run(lay_out(fab, ZONES)[0], np.tile([[3.0], [1.0]], 2_000)))
    assert leaving[:, 1_000:].mean(axis=1) == pytest.approx([1.5, 0.5], rel=0.01)


def test_an_outage_takes_away_its_share_of_capacity():
    network, _ = lay_out(make_fab({"a": 60}, ["a"], interval=120), ZONES)
    outage = make_events([0, 600], STRAIN, 0, [4, 1])
    leaving = outflow(run(network, np.full((1, 1_200), 1.8), events=outage))[0]
    assert leaving[300:600].mean() == pytest.approx(0.5, rel=0.02)
    assert leaving[700:].mean() == pytest.approx(2.0, rel=0.02)


def test_paths_side_by_side_equal_paths_alone():
    network, _ = lay_out(two_products(), ZONES)
    rng = np.random.default_rng(0)
    inflow = rng.poisson(1.2, (2, 100, 70)).astype(np.float32)
    content = rng.poisson(0.5, (len(network.time), 70)).astype(np.float32)
    together = run_fluid(network, ZONES, content, inflow, slice(None))
    for path in (0, 33, 69):
        alone = run(network, inflow[..., path], content[:, path])
        assert np.array_equal(alone.zone_wip[..., 0], together.zone_wip[..., path])

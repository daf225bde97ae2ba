"""Capacity analysis against hand calculation and published figures."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from fabsim import InputError, Plan, Simulator, Start, analyse_capacity, load_fab
from fabsim.fab import routes
from tests.fabsim.fabs import SMALL_SMT2020, make_fab

WEEK = 10_080


def test_the_nine_station_fab_has_the_dissertations_figures(nine_station):
    capacity = analyse_capacity(nine_station)
    assert capacity.raw_process_hours == {"A": approx(12.9)}
    assert (capacity.capacity_per_week, capacity.bottleneck) == (126, "S4")
    assert capacity.utilisation(120)["S4"] == approx(0.952, abs=0.001)


def test_the_mix_decides_the_bottleneck():
    fab = make_fab({"a": 60, "b": 30}, {"A": ["a"], "B": ["b", "b", "b"]})
    assert analyse_capacity(fab).capacity_per_week == approx(WEEK / 45)
    for mix in ({"A": 3, "B": 1}, [0.75, 0.25]):
        capacity = analyse_capacity(fab, mix)
        assert (capacity.bottleneck, capacity.capacity_per_week) == ("a", approx(WEEK / 45))
        assert capacity.load @ [84, 28] == approx([0.5, 0.25])


@pytest.mark.parametrize("mix", [{"a": 1}, [1], [0, 0], [-1, 2], [np.nan, 1], "AB"])
def test_a_bad_mix_is_refused(mix):
    with pytest.raises(InputError, match="the mix"):
        analyse_capacity(make_fab({"a": 60}, {"A": ["a"], "B": ["a"]}), mix)


def test_a_fab_that_takes_no_time_has_no_capacity_to_find():
    with pytest.raises(InputError, match="no machine time"):
        analyse_capacity(make_fab({"a": 0}, ["a"]))


def test_batches_cascades_sampling_rework_and_downtime_by_hand():
    capacity = analyse_capacity(load_fab(SMALL_SMT2020))
    load = dict(zip(capacity.stations, capacity.load * WEEK, strict=True))
    loops = 1 / (1 - 0.5 * 0.2)  # passes through steps 3 and 4 of logic
    assert load["Furnace"] == approx([303 / 4 / 2, 203 / 4 / 2])
    assert load["Wet"] == approx([(25 * 1.5 + 240 * 25 / 2000) / 0.96, 0])
    assert load["Polish"] == approx([0, 45 / 0.96])
    assert load["Litho"] == approx([(loops + 1) * 53 / 3 / (1 - 0.05 - 0.05), 0])
    assert load["Gauge"] == approx([loops / 2 * 23, 0])
    assert capacity.own_rates == approx([84 + 3.5, 56])
    work = 303 + 41 + loops * (53 + 23 / 2) + 120 + 43 + 53
    moves = 1 + loops + loops / 2 + 1  # none to or from the delay
    assert capacity.raw_process_hours["logic"] * 60 == approx(work + 6 * moves)


STEPS = st.tuples(st.sampled_from([0.3, 1.0]), st.floats(0, 0.5), st.integers(0, 5), st.booleans())


@given(st.lists(STEPS, min_size=1, max_size=6))
def test_raw_process_time_equals_that_of_the_absorbing_markov_chain(steps):
    route = [
        {
            "station": "ab"[at],
            "sampling": sampling,
            "rework": {"probability": chance, "to_step": max(number - back, 1)},
        }
        for number, (sampling, chance, back, at) in enumerate(steps, 1)
    ]
    process, moves = [10, 3], np.array([[1, 5], [7, 0], [0, 0]])
    fab = make_fab(
        {name: {"process": process[i], "location": name} for i, name in enumerate("ab")},
        route,
        transports=[
            {"from": "ab"[i], "to": "ab"[j], "time": moves[i, j].item()}
            for i, j in np.ndindex(2, 2)
        ],
    )
    # A state is (next step, last location), and location 2 is outside the fab.
    chain = np.zeros((len(steps) + 1, 3) * 2)
    cost = np.zeros((len(steps) + 1, 3))
    for index, (sampling, chance, back, at) in enumerate(steps):
        for last in range(3):
            cost[index, last] = sampling * (process[at] + moves[last, int(at)])
            chain[index, last, index + 1, last] += 1 - sampling
            chain[index, last, index + 1, int(at)] += sampling * (1 - chance)
            chain[index, last, max(index - back, 0), int(at)] += sampling * chance
    time_left = np.linalg.solve(np.eye(cost.size) - chain.reshape(cost.size, -1), cost.ravel())
    assert routes.raw_process_minutes(fab, fab.products[0]) == approx(time_left[2])


def test_lvhm_has_the_raw_process_times_of_the_paper(lvhm_folder):
    days = np.array(list(analyse_capacity(load_fab(lvhm_folder)).raw_process_hours.values())) / 24
    calculated = [23.83, 25.48, 27.16, 15.99, 11.11, 14.20, 16.88, 17.58, 18.45, 19.02]
    table_ii = [23.76, 25.46, 27.18, 15.96, 10.99, 14.16, 16.85, 17.47, 18.27, 18.98]
    assert days == approx(calculated, abs=0.011)
    assert days == approx(table_ii, rel=0.012)


def test_hvlm_has_the_load_of_the_reference_run(hvlm_folder):
    """Compared as shares of total time, since the reference counts all maintenance as lost."""
    fab = load_fab(hvlm_folder)
    capacity = analyse_capacity(fab)
    assert (capacity.bottleneck, round(capacity.own_rates.sum())) == ("Litho_BE_110", 400)
    steps = [step for product in fab.products for step in product.route]
    overlapping = {step.station for step in steps if step.batch or routes.cascades(step)}
    used = capacity.load @ capacity.own_rates * capacity.availability + 1 - capacity.availability
    table = np.genfromtxt(hvlm_folder / "reference" / "machines.txt", None, names=True)
    plain = [row for row in table if row["name"] not in overlapping]
    assert len(plain) == 50
    for row in plain:
        reference = row["avail"] * row["util"] / 100 - row["setup"] + row["br"] + row["pm"]
        assert 100 * used[capacity.stations.index(row["name"])] == approx(reference, abs=0.5)


@pytest.mark.parametrize(
    ("station", "step", "minutes"),
    [
        ({}, {"lot_gap": 10}, 10),
        ({"slots": 2}, {"lot_gap": 10}, 30),
        ({"slots": 2}, {"lot_gap": 40}, 40),
        ({}, {"setup": "X"}, 60),
        ({}, {"setup": "X", "setup_always": True}, 90),
        ({"slots": 2}, {"lot_gap": 40, "setup": "X", "setup_always": True}, 70),
        (
            {"slots": 2, "overlap_setups": True},
            {"lot_gap": 40, "setup": "X", "setup_always": True},
            45,
        ),
    ],
)
def test_slots_and_setups_for_every_lot_give_the_capacity_that_is_simulated(station, step, minutes):
    stations, route = {"a": {"process": 60, **station}}, [{"station": "a", **step}]
    fab = make_fab(stations, route, setups=[{"to": "X", "time": 30}])
    assert analyse_capacity(fab).capacity_per_week == approx(WEEK / minutes)
    flooded = Simulator(fab).run(Plan({"A": [1_500, 1_500]}), Start(warm_up=0))
    assert flooded.departures[fab.intervals_per_week :].sum() == approx(WEEK / minutes, abs=1)


def test_a_list_of_lots_has_its_mean_rate():
    listed = [{"at": week * WEEK} for week in range(5) for _ in range(3)]
    fab = make_fab({"a": 60}, ["a"], streams=[{"name": "s", "product": "A", "listed": listed}])
    assert analyse_capacity(fab).own_rates == approx([3])

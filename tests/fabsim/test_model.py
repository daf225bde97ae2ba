"""The fab model: what it refuses, and that it is a well-behaved value."""

import copy
import math

import pytest

from fabsim import Fab, InputError, Snapshot, limits, load_fab
from fabsim.fab.capacity import check_snapshot
from fabsim.fab.distributions import Distribution
from fabsim.fab.stations import Station
from tests.fabsim.fabs import SMALL_SMT2020, make_fab


def refusal(build, *arguments, **fields):
    with pytest.raises(InputError) as caught:
        build(*arguments, **fields)
    assert "\n" not in str(caught.value)
    return str(caught.value)


def spread(kind, mean, std):
    return {"process": {"distribution": kind, "mean": mean, "std": std}}


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"process": -5}, "process.mean is -5: use a number of 0 or more"),
        ({"process": math.nan}, "is nan"),
        ({"process": math.inf}, "is inf"),
        ({"process": 1e300}, "or less"),
        ({"process": True}, "true is not a number"),
        ({"process": "5 min"}, "process: '5 min' is text"),
        ({"batch": 4}, "batch is 4: use a table"),
        ({"machines": 0}, "machines is 0"),
        ({"machines": 1.5}, "use a whole number"),
        ({"machnes": 2}, "unknown key 'machnes'; did you mean 'machines'?"),
        ({"process": {"distribution": "gamma", "mena": 1}}, "did you mean 'mean'?"),
        ({"process": {"mean": 1}}, "process.distribution is missing"),
        ({"process": {"distribution": "gamma", "mean": 1}}, "needs a std"),
        (spread("log-normal", 10, 1), "did you mean 'lognormal'?"),
        (spread("uniform", 10, 6), "at most 0.577 times the mean"),
        (spread("triangular", 10, 4.2), "at most 0.408 times the mean"),
        (spread("normal", 10, 6), "at most 0.5 times the mean"),
        (spread("weibull", 0, 1), "too wide"),
        (spread("exponential", 10, 3), "std equals its mean"),
        (spread("constant", 10, 3), "has no std"),
        ({"batch": {"min": 3, "max": 2}}, "min is 3, above max"),
        ({"time_to_failure": 100}, "give both or neither"),
        ({"first_failure": 100}, "first_failure needs"),
        ({"time_to_failure": 0, "time_to_repair": 5}, "no job would end"),
        ({"maintenance": [{"duration": 5}]}, "maintenance 1: give exactly one"),
        ({"maintenance": [{"duration": 0, "every": 0}]}, "every is 0"),
        ({"maintenance": [{"duration": 5, "every": 9, "first_wafers": 1}]}, "first goes with"),
        ({"maintenance": [{"duration": 5, "every": 10}] * 2}, "all of its time"),
        ({"dispatch": "critical ratio"}, "did you mean 'critical_ratio'?"),
        ({"slots": 3}, "slots is 3: use a number of 2 or less"),
        ({"dispatch": []}, "dispatch is empty"),
        ({"dispatch": ["fifo", "fifo"]}, "given 2 times"),
    ],
)
def test_a_bad_station_is_named_with_the_cause(fields, words):
    message = refusal(make_fab, {"etch": {"process": 10, **fields}}, ["etch"])
    assert "station 'etch'" in message
    assert words in message


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"station": "ecth"}, "unknown station 'ecth'; did you mean 'etch'?"),
        ({"station": "bare"}, "no process time"),
        ({"sampling": 56}, "sampling is 56"),
        ({"rework": {"probability": 1, "to_step": 1}}, "below 1"),
        ({"rework": {"probability": 0.9999, "to_step": 2}}, "hardly ever finish"),
        ({"rework": {"probability": 0.1, "to_step": 3}}, "from 1 to 2"),
        ({"dedicate_step": 1}, "use a later step"),
        ({"dedicate_step": 3}, "at another station"),
        ({"queue_limit": {"to_step": 4, "limit": 5}}, "the last is 3"),
        ({"wafer_gap": 1}, 'add per = "wafer"'),
        ({"lot_gap": 1, "per": "wafer"}, "use wafer_gap"),
        ({"setup_time": 1}, "add setup"),
        ({"setup_always": True}, "add setup"),
        ({"setup": "x", "setup_time": -1}, "setup_time is -1: use a number of 0 or more"),
        ({"setup": "x", "setup_time": {"mean": 1}}, "setup_time.distribution is missing"),
        ({"batch": {"max": 2}, "per": "wafer"}, "is done in batches"),
        ({"batch": {"max": 20, "unit": "wafers"}}, "never fits"),
        ({"batch": {"min": 30, "max": 40, "unit": "wafers"}}, "never add up"),
    ],
)
def test_a_bad_step_is_named_with_the_cause(fields, words):
    route = ["etch", {"station": "etch", **fields}, "wash"]
    message = refusal(make_fab, {"etch": 10, "wash": 5, "bare": {}}, route)
    assert "product 'A'" in message
    assert "step 2" in message
    assert words in message


STREAM = {"name": "s", "product": "A", "gap": 60}


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ({"interval": 100}, "divides a week"),
        ({"time_unit": "h"}, "give minutes"),
        ({"interval": 0}, "divides a week"),
        ({"interval": 5e-324}, "divides a week"),
        ({"streams": [STREAM, STREAM]}, "stream 's' is given 2 times"),
        ({"streams": [STREAM | {"product": "a"}]}, "did you mean 'A'?"),
        ({"streams": [STREAM | {"name": "B"}]}, "name of another product"),
        ({"streams": [STREAM | {"gap": 0}]}, "lengthen it"),
        ({"streams": [{"name": "s", "product": "A"}]}, "gap is missing"),
        ({"streams": [STREAM | {"listed": [{"at": 0}]}]}, "remove gap"),
        ({"streams": [STREAM | {"gap": None, "listed": [{"at": -1}]}]}, "listed 1, at is -1"),
        ({"setups": [{"to": "x", "time": 1}] * 2}, "given 2 times"),
        ({"transports": [{"from": "bay", "to": "bay", "time": 1}]}, "unknown location 'bay'"),
        ({"wip": {"lots": [{"lot": "x", "product": "A", "step": 2}]}}, "past the end"),
    ],
)
def test_parts_that_do_not_fit_together_are_refused(more, words):
    assert words in refusal(make_fab, {"etch": 10}, {"A": ["etch"], "B": ["etch"]}, **more)


def test_repeated_names_empty_routes_and_sizes_past_the_limits_are_refused():
    etch, product = {"name": "etch", "process": 1}, {"name": "A", "route": ["etch"]}
    assert "'etch' is given 2" in refusal(Fab, name="x", stations=[etch] * 2, products=[product])
    assert "'A' is given 2" in refusal(Fab, name="x", stations=[etch], products=[product] * 2)
    assert "at least 1" in refusal(make_fab, {"etch": 1}, [])
    assert "nothing is done" in refusal(make_fab, {"etch": 1}, [{"station": "etch", "sampling": 0}])
    assert "at most 10,000" in refusal(make_fab, {"etch": 1}, ["etch"] * (limits.MAX_STEPS + 1))
    many = {"process": 1, "machines": limits.MAX_MACHINES + 1}
    assert "the limit is 100,000" in refusal(make_fab, {"etch": many}, ["etch"])


LOT = {"lot": "x", "product": "A", "step": 1}
STOP = {"station": "etch", "remaining": 5}


@pytest.mark.parametrize(
    ("state", "words"),
    [
        ({"lots": [LOT, LOT]}, "lot 'x' is given 2 times"),
        ({"lots": [LOT | {"product": "B"}]}, "unknown product 'B'"),
        ({"lots": [LOT | {"step": 3}]}, "use a step from 1 to 2"),
        ({"lots": [LOT | {"wafers": 60}]}, "use at most 50"),
        ({"lots": [LOT | {"lot": name, "remaining": 1} for name in "xy"]}, "machines hold 1"),
        ({"down": [STOP | {"station": "ech"}]}, "did you mean 'etch'?"),
        ({"down": [STOP | {"machine": 2}]}, "from 1 to 1"),
        ({"down": [STOP, STOP]}, "given 2 times"),
    ],
)
def test_a_snapshot_must_be_a_state_of_the_fab(state, words):
    furnace = {"process": 10, "batch": {"max": 50, "unit": "wafers"}}
    fab = make_fab({"etch": 10, "furnace": furnace}, ["etch", "furnace"])
    assert words in refusal(check_snapshot, fab, Snapshot(**state))


def test_shorthands_stand_for_their_long_forms():
    assert Station(name="a", process=5).process == Distribution(distribution="constant", mean=5)
    assert Distribution(distribution="exponential", mean=7).std == 7
    assert Distribution(distribution="gamma", mean=7, std=0).distribution == "constant"
    rule = Station(name="a", dispatch="critical_ratio").dispatch
    assert rule == ("priority", "setup", "critical_ratio")


@pytest.mark.parametrize(
    ("minutes", "interval"), [(10, 60), (774, 120), (2200, 360), (40_000, 720)]
)
def test_the_default_interval_follows_the_raw_process_time(minutes, interval):
    assert make_fab({"a": minutes}, ["a"]).interval == interval


@pytest.mark.parametrize("source", ["nine-station", SMALL_SMT2020])
def test_a_fab_survives_json_and_copying(source):
    fab = load_fab(source)
    fingerprint = fab.fingerprint  # fills the caches, which must not count in comparisons
    for twin in (
        Fab.model_validate_json(fab.model_dump_json()),
        Fab.model_validate_json(fab.model_dump_json(by_alias=True, exclude_defaults=True)),
        Fab(**dict(fab)),
        copy.deepcopy(fab),
    ):
        assert twin == fab
        assert hash(twin) == hash(fab)
        assert twin.fingerprint == fingerprint
    assert "JSON" in refusal(Fab.model_validate_json, fab.model_dump_json()[:-9])


def test_a_changed_copy_is_validated_and_has_no_stale_cache(nine_station):
    before = nine_station.fingerprint
    stations = [station.model_copy(update={"machines": 3}) for station in nine_station.stations]
    changed = nine_station.model_copy(update={"stations": stations})
    assert changed.fingerprint != before
    assert changed.station_of(changed.products[0].route[0]).machines == 3
    assert nine_station.model_copy(update={"name": "other"}).fingerprint == before
    assert "unknown station" in refusal(nine_station.model_copy, update={"stations": stations[1:]})
    assert Distribution(distribution="exponential", mean=7).model_copy(update={"mean": 9}).std == 9


def test_a_field_added_later_leaves_the_fingerprint_alone(nine_station):
    class LaterFab(Fab):
        scrap: float = 0.0

    assert LaterFab(**dict(nine_station)).fingerprint == nine_station.fingerprint
    assert LaterFab(**dict(nine_station), scrap=0.1).fingerprint != nine_station.fingerprint


def test_regression_the_fingerprint_that_stored_models_rely_on(nine_station):
    assert nine_station.fingerprint.startswith("4c524ed5f03c1a86379a637f")

"""Fab files in TOML."""

import re
import warnings

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fabsim import Fab, FabplanWarning, InputError, analyse_capacity, load_fab
from tests.fabsim.fabs import NINE_STATION_FILE

EVERYTHING = """
time_unit = "h"
interval = 2

[[station]]
name = "furnace"
location = "bay"
process = { distribution = "lognormal", mean = 1.5, std = 0.25 }
batch = { min = 2, max = 4, max_wait = 3 }
time_to_failure = { distribution = "exponential", mean = 12 }
time_to_repair = 1
maintenance = [{ duration = 4, every = 168, first = 24 }, { duration = 2, every_wafers = 500 }]

[[station]]
name = "étch"
machines = 2
process = 0.5
load = 0.1
dispatch = "critical_ratio"
min_runs = [{ setup = "gas", lots = 3 }]

[[product]]
name = "A"
due_in = 48
route = [
    "furnace",
    { station = "étch", setup = "gas", dedicate_step = 3, queue_limit = { to_step = 3, limit = 2}},
    { station = "étch", sampling = 0.5, rework = { probability = 0.1, to_step = 2 } },
]

[[stream]]
name = "hot"
product = "A"
gap = 24
priority = 5

[[setup]]
to = "gas"
time = 0.25

[[transport]]
from = "bay"
to = "bay"
time = 0.05

[wip]
lots = [{ lot = "L1", product = "A", step = 2, age = 5, due = -1 }]
down = [{ station = "furnace", remaining = 2 }]
"""


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("toml") / "my-fab.toml"

    def load(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_fab(path)

    return load


@pytest.mark.filterwarnings("error")
def test_the_time_unit_scales_every_time_and_nothing_else(load):
    fab = load(EVERYTHING)
    furnace, etch = fab.stations
    route = fab.products[0].route
    assert (fab.name, fab.interval, fab.time_unit) == ("my-fab", 120, "h")
    assert Fab.model_validate_json(fab.model_dump_json()) == fab
    assert (furnace.process.mean, furnace.process.std, furnace.batch.max_wait) == (90, 15, 180)
    assert (furnace.time_to_failure.std, furnace.time_to_repair.mean) == (720, 60)
    weekly, counted = furnace.maintenance
    assert (weekly.every, weekly.first, counted.every_wafers) == (10_080, 1_440, 500)
    assert (etch.machines, etch.process.mean, etch.load) == (2, 30, 6)
    assert (route[1].queue_limit.limit, route[2].sampling) == (120, 0.5)
    assert (fab.streams[0].gap.mean, fab.setups[0].time) == (1_440, 15)
    assert (fab.transports[0].time.mean, fab.products[0].due_in) == (3, 2_880)
    assert (fab.wip.lots[0].age, fab.wip.lots[0].due, fab.wip.down[0].remaining) == (300, -60, 120)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_any_encoding_and_line_end_gives_the_same_fab(load, encoding, line_end):
    assert load(EVERYTHING.replace("\n", line_end).encode(encoding)) == load(EVERYTHING)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("time_unit", "timeunit", "did you mean 'time_unit'?"),
        ('"h"', '"weeks"', "time_unit is 'weeks'"),
        ('"h"', "[]", "time_unit is []"),
        ("[[stream]]", "[[steam]]", "did you mean 'stream'?"),
        ("[[stream]]", "[stream]", "[[name]], not [name]"),
        ("machines = 2", "machine = 2", "station 'étch': unknown key 'machine'; did you mean"),
        ("machines = 2", 'time_unit = "h"', "station 'étch': unknown key 'time_unit'"),
        ("mean = 1.5", "mean = -1.5", "station 'furnace', process.mean is -1.5"),
        ("mean = 1.5", "mean = nan", "process.mean is nan"),
        ('    "furnace",', '"Furnace",', "step 1: unknown station 'Furnace'; did you mean"),
        ("process = 0.5", "process = 0,5", "decimal point"),
        ("process = 0.5", "process = 30 min", "line 17"),
        ('"bay"', "“bay”", "straight quotes"),
        ("machines = 2", "machines = 2\nmachines = 3", "once for each key"),
        ("machines = 2", "machines = " + "9" * 5000, "not valid TOML"),
        ("machines = 2", "machines = 0x" + "f" * 5000, "machines is a huge number"),
        ("machines = 2", "machines = " + "[" * 5000, "not valid TOML"),
    ],
    ids=lambda value: value[:30],
)
def test_an_error_is_one_line_with_the_file_and_the_cause(load, old, new, words):
    with pytest.raises(InputError, match=rf"\A\S*my-fab.toml: .*{re.escape(words)}.*\Z"):
        load(EVERYTHING.replace(old, new, 1))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('    "furnace",', '"étch",', "no route visits 'furnace'"),
        ('{ setup = "gas", lots', '{ setup = "gsa", lots', "no step needs the setup 'gsa'"),
        ('[[setup]]\nto = "gas"\ntime = 0.25', "", "takes no time"),
        ('name = "furnace"', 'name = "furnace"\nslots = 2', "no effect at 'furnace'"),
        ("due_in = 48", "", "dispatches by due date"),
    ],
)
def test_what_has_no_effect_draws_a_warning(load, old, new, words):
    with pytest.warns(FabplanWarning, match=words):
        load(EVERYTHING.replace(old, new))


def test_sources_are_found_or_the_nearest_is_suggested(tmp_path, monkeypatch, nine_station):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "nine-station").mkdir()
    (tmp_path / "fab-7.toml").write_bytes(NINE_STATION_FILE.read_bytes())
    assert load_fab("nine-station") == load_fab("fab-7.toml") == nine_station
    for source, words in [
        ("ninestation", "did you mean 'nine-station'"),
        ("fab7.toml", "did you mean 'fab-7.toml'"),
        (tmp_path, "no part.txt"),
        ("x" * 5000, "cannot read"),
        ("a\0b", "no such fab"),
        (None, "give a TOML file"),
    ]:
        with pytest.raises(InputError, match=words):
            load_fab(source)


TOKENS = re.split(r'("[^"]*"|[\w.]+)', EVERYTHING)
ODD = ["0", "-1", "1e308", "1e-320", "inf", "true", '""', '"A"', "[]", "{}", "[[1]]", "2020-01-01"]
EDITS = st.tuples(
    st.sampled_from(range(1, len(TOKENS), 2)), st.sampled_from(ODD) | st.sampled_from(TOKENS[1::2])
)


@settings(max_examples=400)
@given(st.lists(EDITS, min_size=1, max_size=2), st.just(b"") | st.binary(max_size=3))
def test_a_damaged_file_gives_a_fab_or_our_error(load, edits, junk):
    tokens = list(TOKENS)
    for place, token in edits:
        tokens[place] = token
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", FabplanWarning)
        try:
            capacity = analyse_capacity(load("".join(tokens).encode() + junk))
        except InputError as error:
            assert len(str(error).splitlines()) == 1
        else:
            assert 0 < capacity.capacity_per_week < float("inf")

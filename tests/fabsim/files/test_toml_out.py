"""A fab that is written as TOML reads back as the same fab."""

import tomllib
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fabsim import Fab, load_fab
from fabsim.files.toml_out import fab_text

ROOT = Path(__file__).parents[3]
SOURCES = ["nine-station", ROOT / "experiments/data/mid-size.toml"]


@pytest.mark.filterwarnings("ignore::fabsim.errors.FabplanWarning")
@pytest.mark.parametrize("source", [*SOURCES, ROOT / "tests/fabsim/data/small-smt2020"])
def test_a_fab_keeps_its_fingerprint_and_its_wip(source, tmp_path):
    fab = load_fab(source)
    (tmp_path / "fab.toml").write_text(fab_text(fab), "utf-8")
    again = load_fab(tmp_path / "fab.toml")
    assert (again.name, again.fingerprint, again.wip) == (fab.name, fab.fingerprint, fab.wip)


@given(st.text(min_size=1, max_size=30) | st.just('x"\nmachines = 9 #\x7f'))
def test_any_name_stays_text_in_values_and_comments(name):
    station = {"name": name, "process": 1e-7}
    fab = Fab(name=name, station=[station], product=[{"name": "A", "route": [name]}])
    content = tomllib.loads(fab_text(fab, [name], {("station", name): name}))
    assert (content["name"], content["station"]) == (name, [station])

"""Regressions on fixed runs, which guard the stated version of the simulator's behaviour."""

from pathlib import Path

import pytest

import experiments
from fabsim import Design, Fab, Plan, Profile, Start, load_fab, run_campaign
from fabsim.campaign import manifest
from fabsim.engine import version
from fabsim.engine.version import EngineChange, behaviour_change, engine_version
from tests.fabsim.fabs import SMALL_SMT2020
from tests.stored import SMALL_SMT2020_FAB_V1

FABS = {  # with the lots a week of each product
    "nine-station": ("nine-station", 100),
    "two-product": (Path(experiments.__file__).parent / "data" / "two-product.toml", 30),
    "small-smt2020": (SMALL_SMT2020, 20),
}
# Never edit a version's row. Other results are a new version: see fabsim/engine/version.py.
DIGESTS = {
    "1": {
        "nine-station": "91f3555a07bf07dc",
        "two-product": "9448bb0e50c5166f",
        "small-smt2020": "7b5161a892693c74",
    },
    "2": {
        "nine-station": "91f3555a07bf07dc",
        "two-product": "32956d1383f7206c",
        "small-smt2020": "87ab9c23cb621bed",
    },
    "3": {
        "nine-station": "91f3555a07bf07dc",
        "two-product": "32956d1383f7206c",
        "small-smt2020": "c864261004772d8d",
    },
}


@pytest.fixture
def sums_of_version_1(monkeypatch):
    """Scrap and supply would enter the digests, which are older than their storing."""
    monkeypatch.setattr(manifest, "has_losses", lambda fab, design: False)


def fixed_runs(fab, lots, folder):
    plan = Plan({product: [lots, 0.6 * lots + 0.5] for product in fab.product_names})
    starts = Start(warm_up=0), Start(warm_up=0.5), Start()
    profiles = [Profile(plan, start, mode) for start in starts for mode in ("even", "poisson")]
    return run_campaign(fab, Design(profiles, 6, zones=2), folder, seed=5, jobs=1).digest[:16]


@pytest.mark.parametrize("name", FABS)
def test_results_change_only_with_the_version(name, tmp_path, sums_of_version_1):
    source, lots = FABS[name]
    assert fixed_runs(load_fab(source), lots, tmp_path) == DIGESTS[engine_version()][name]


def test_a_fab_without_the_keys_of_version_3_keeps_its_results(tmp_path, sums_of_version_1):
    fab = Fab.model_validate_json(SMALL_SMT2020_FAB_V1.read_text())
    assert fixed_runs(fab, FABS["small-smt2020"][1], tmp_path) == DIGESTS["2"]["small-smt2020"]
    assert behaviour_change("2", fab) is None


@pytest.mark.parametrize("name", FABS)
def test_a_fab_whose_results_changed_is_said_to_be_affected(name):
    fab = load_fab(FABS[name][0])
    for then, digests in DIGESTS.items():
        same = digests[name] == DIGESTS[engine_version()][name]
        assert same or behaviour_change(then, fab)


def test_only_later_changes_that_affect_the_fab_are_named(nine_station, monkeypatch):
    changes = (
        EngineChange(2, "batches wait", lambda fab: True),
        EngineChange(3, "products take turns", lambda fab: len(fab.products) > 1),
    )
    monkeypatch.setattr(version, "CHANGES", changes)
    for first in ("1", "53a5cad9d35a344a"):
        assert behaviour_change(first, nine_station) == (
            "version 1 of the simulator, and this is version 3, in which batches wait"
        )
    assert behaviour_change("2", nine_station) is behaviour_change("3", nine_station) is None
    assert behaviour_change("4", nine_station).startswith("version 4 ")

"""``fabplan compare`` and ``fabplan replan``, on a one-station fab and without a model."""

import csv
import json

import pytest

FAB = """
name = "line"
time_unit = "h"
interval = 24

[[station]]
name = "tool"
machines = 4
process = { distribution = "exponential", mean = 12 }

[[product]]
name = "A"
route = ["tool"]
"""
POLICY = '''print('loaded')
def chase(now):
    """Release the forecast."""
    return now.need[0] + now.safety * (now.week == 0)

def broken(now):
    return now.demand
'''


@pytest.fixture
def here(tmp_path, monkeypatch, fabplan):
    monkeypatch.chdir(tmp_path)
    for name, text in {
        "fab.toml": FAB,
        "mine.py": POLICY,
        "first.csv": "week,demand,std\nWW05,20,4\nWW06,30,4\nWW07,25,4\n",
        "second.csv": "week,demand,std\nWW06,36,4\nWW07,25,4\nWW08,25,4\n",
        "plan.csv": "week,lots\nWW05,25\nWW06,30\nWW07,25\n",
        "wip.csv": "lot,product,step\nL1,A,1\nL2,A,1\n",
    }.items():
        (tmp_path / name).write_text(text)
    return lambda words: fabplan(*words.split())


COMPARE = "compare fab.toml --demand first.csv --replications 10 --jobs 1"
REPLAN = "replan fab.toml --wip wip.csv --replications 10 --jobs 1"


def test_compare(here, tmp_path):
    words = f"{COMPARE} --policies fixed,mrp --plan plan.csv --policy mine.py:chase --out results"
    policies = here(f"{words} --json").json["policies"]
    assert list(policies) == ["fixed", "mrp", "chase"]
    for policy in policies.values():
        for key in ("mean_cost", "std_cost", "fill_rate", "bullwhip"):
            assert policy[key] > 0 and policy[f"{key}_halfwidth"] > 0
        assert policy["replications"] == 10
    gap = policies["chase"]["mean_cost"] - policies["fixed"]["mean_cost"]
    assert policies["chase"]["versus"]["fixed"]["cost"] == pytest.approx(gap)
    with (tmp_path / "results" / "policies.csv").open() as file:
        assert float(list(csv.DictReader(file))[2]["change_in_cost"]) == pytest.approx(gap)
    page = (tmp_path / "results" / "report.html").read_text()
    assert "Release the forecast." in page and "--policy mine.py:chase" in page


def test_compare_says_when_nothing_reaches_the_target(here):
    shown = here(f"{COMPARE} --policies mrp --max-release 10").out
    assert "mrp: It cannot reach 95%" in shown and "No policy reaches" in shown


def test_replanning_week_after_week(here, tmp_path):
    options = "--fill-rate 0.9 --demand-ar 0.4 --wip-cost A=5 --open-end"
    first = here(f"{REPLAN} --demand first.csv {options} --out one --json").json
    outcome = here(
        f"{REPLAN} --demand second.csv --previous one --stock -3 --stock-cost 7 --out two"
    )
    second = json.loads((tmp_path / "two" / "result.json").read_text())
    inputs = second["inputs"]
    assert (inputs["fill_rate"], inputs["forecast"]["ar"], inputs["open_end"]) == (0.9, 0.4, True)
    assert inputs["costs"] == {"wip": {"A": 5}, "stock": 7, "backlog": 0, "change": 0}
    planned, starts = first["releases"]["A"][1], second["starts"]["A"]
    assert starts > planned
    assert f"In week WW06, start {starts} lots of A." in outcome.out
    changes = (tmp_path / "two" / "changes.csv").read_text()
    assert "demand,A,WW06,30,36,6" in changes and f"releases,A,WW06,{planned},{starts}," in changes
    assert "Since last week" in (tmp_path / "two" / "report.html").read_text()
    assert "new folder" in here(f"{REPLAN} --demand second.csv --previous two --out two").error


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (f"{COMPARE} --policy mine.py", "use FILE.py:NAME"),
        (f"{COMPARE} --policy other.py:chase", "no such file"),
        (f"{COMPARE} --policy mine.py:chaise", "did you mean 'chase'"),
        (f"{COMPARE} --policy fab.toml:chase", "SyntaxError"),
        (f"{COMPARE} --policy mine.py:broken", "no attribute 'demand' (mine.py, line 7)"),
        (f"{COMPARE} --policies mrp,lean", "no built-in policy 'lean'"),
        (f"{REPLAN} --demand first.csv --previous nowhere", "no such file"),
        (f"{REPLAN} --demand first.csv --previous plan.csv", "not a result"),
        (f"{REPLAN} --demand first.csv --weeks-passed 1", "no previous result"),
        (f"{REPLAN} --demand first.csv --fill-rate 0", "fill rate is 0"),
        (f"{REPLAN} --demand first.csv --stock many", "--stock is 'many'"),
    ],
)
def test_bad_input(here, words, message):
    assert message in here(words).error

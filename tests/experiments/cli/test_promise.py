"""``fabplan promise``, from its files to its files."""

import csv
import json
from pathlib import Path

import pytest

FILES = {
    "fab.toml": 'name = "line"\n[[station]]\nname = "etch"\nprocess = 720\n'
    '[[product]]\nname = "A"\nroute = ["etch"]\n',
    "plan.csv": "week,lots\n2026-W10,7\n",
    "wip.csv": "As of 2026-03-02 00:00\nlot,product,step\nL1,A,1\n",
    "orders.csv": "order,product,due,qty\nsafe,A,2026-03-02,2\n=late,A,2026-03-03,4\n"
    "short,A,2026-03-31,9\n",
}
WORDS = "promise fab.toml --plan plan.csv --wip wip.csv --stock 1 --replications 9 --jobs 1"
COMMAND = [*WORDS.split(), "--orders", "orders.csv"]


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        Path(name).write_text(text)


def test_json_and_csv_give_the_dates(fabplan):
    """One lot is in stock, and the others are out on days 0.5, 1, 1.5, 2.5, 3.5 and so on."""
    result = fabplan(*COMMAND, "--json").json
    keys = "name", "median_days", "promise_days", "on_time_chance"
    assert [[entry[key] for key in keys] for entry in result["orders"] + result["lots"]] == [
        ["safe", 0.5, 0.5, 1],
        ["=late", 3.5, 3.5, 0],
        ["short", None, None, 0],
        ["L1", 0.5, 0.5, None],
    ]
    assert json.loads(Path("promises/result.json").read_text()) == result
    rows = csv.DictReader(Path("promises/order-dates.csv").read_text().splitlines())
    assert [(r["order"], r["due_date"], r["promise_date"], r["short_lots"]) for r in rows] == [
        ("safe", "2026-03-02", "2026-03-02 12:00", "0"),
        ("'=late", "2026-03-03", "2026-03-05 12:00", "0"),
        ("short", "2026-03-31", "", "6"),
    ]


def test_the_terminal_leads_with_what_is_at_risk_and_a_folder_can_be_reused(fabplan):
    done = fabplan(*COMMAND)
    assert "with 90% confidence: 2 of 3." in done.out
    assert done.out.index("=late") < done.out.index("short  ") < done.out.index("safe")
    assert "no date for 1 of 3 orders" in done.err
    assert "L1" in fabplan(*WORDS.split()).out


def test_an_input_is_never_replaced(fabplan):
    Path("orders.csv").rename("order-dates.csv")
    refused = fabplan(*WORDS.split(), "--orders", "order-dates.csv", "--out", ".")
    assert "would replace this input" in refused.error

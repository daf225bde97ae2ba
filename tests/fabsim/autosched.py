"""AutoSched's reports on the SMT2020 models, which come with their authors' files."""

import csv
from typing import NamedTuple

YEARS_2_TO_4 = "Period_3"  # the periods after the warm-up accumulate
_SPELLINGS = {"Engineering_": "E_", "SuperHotLot": "SuperHotLot_3"}


class StreamFigures(NamedTuple):
    cycle_time_days: float
    on_time: float


def _rows(path):
    with path.open(encoding="utf-16", newline="") as file:
        rows = csv.DictReader(file, delimiter="\t")
        return [row for row in rows if row["PERIOD"] == YEARS_2_TO_4]


def _days(text):
    hours, minutes, seconds = map(int, text.split(":"))
    return (hours + minutes / 60 + seconds / 3_600) / 24


def order_name(stream):
    """The reports' name for the lots of one of the fab's streams."""
    for ours, theirs in _SPELLINGS.items():
        stream = stream.replace(ours, theirs)
    return f"O_{stream}"


def orders(folder):
    """By order, leaving out the initial lots, which have all left by then."""
    return {
        row["ORDER"]: StreamFigures(_days(row["CYCLEAVG"]), float(row["ONTIME%"]) / 100)
        for row in _rows(folder / "order.rep")
        if row["CYCLEAVG"]
    }


def families(folder, column):
    return {row["STNFAM"]: float(row[column]) for row in _rows(folder / "stnfam.rep")}


def whole_fab(folder, column):
    (row,) = _rows(folder / "perf.rep")
    return float(row[column])

"""Small fabs for tests."""

import json
import shutil
from pathlib import Path

from fabsim import Fab

SMALL_SMT2020 = Path(__file__).parent / "data" / "small-smt2020"
NINE_STATION_FILE = Path(__file__).parents[2] / "fabsim" / "data" / "nine-station.toml"


def make_fab(stations, route, **more):
    """From ``{name: fields or process time}``, and a route or ``{product: route or fields}``."""
    routes = route if isinstance(route, dict) else {"A": route}
    return Fab(
        name="test",
        stations=[
            {"name": name, **(fields if isinstance(fields, dict) else {"process": fields})}
            for name, fields in stations.items()
        ],
        products=[
            {"name": name, **(fields if isinstance(fields, dict) else {"route": fields})}
            for name, fields in routes.items()
        ],
        **more,
    )


def exponential(mean):
    return {"distribution": "exponential", "mean": mean}


def rounded(text):
    """JSON to nine digits: the engines add the same numbers up in different orders."""
    return json.loads(text, parse_float=lambda number: f"{float(number):.9g}", parse_constant=str)


def edited_smt2020(tmp_path, *edits):
    """A copy of the small model with each (file, old, new) made once; ``|`` stands for a tab."""
    folder = Path(shutil.copytree(SMALL_SMT2020, tmp_path / SMALL_SMT2020.name))
    for name, old, new in edits:
        text, old = (folder / name).read_text(), old.replace("|", "\t")
        assert old in text
        (folder / name).write_text(text.replace(old, new.replace("|", "\t"), 1))
    return folder

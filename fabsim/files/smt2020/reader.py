"""A folder of SMT2020 tables as a `Fab`."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

from fabsim.errors import InputError, warn
from fabsim.fab.capacity import stream_rate
from fabsim.fab.model import Fab
from fabsim.fab.products import Product, ReleaseStream, Step
from fabsim.fab.stations import Transport
from fabsim.files.smt2020.lots import read_lots
from fabsim.files.smt2020.routes import read_routes
from fabsim.files.smt2020.tables import Folder, ModelRow, by_key
from fabsim.files.smt2020.tools import read_families, read_setups, read_stations

INTERVAL = 12 * 60

# Files that an intact model has; a copy that lacks one would run, but as another fab.
_EXPECTED = {
    "attach.txt": "tools never stop",
    "fromto.txt": "transport takes no time",
}
_NOTES = ("license", "licence", "readme", "source", ".")
_HARMLESS = (*_NOTES, "period", "report", "customactl", "state.txt", "userdef.txt")


def read_smt2020(path: Path) -> Fab:
    """Read either form of the testbed, and warn of whatever is ignored that would matter."""
    folder = Folder(path)
    part_columns = "PART! ROUTEFILE! ROUTE! PARTGRP PARTFAM"
    parts = by_key(folder.rows("part.txt", part_columns, required=True), "PART")
    families = read_families(folder)
    routes, numbers = read_routes(folder, parts, families)
    streams, lots = read_lots(folder, numbers)
    setups_used = defaultdict(set)
    for step in (step for route in routes.values() for step in route if step.setup):
        setups_used[step.station].add(str(step.setup))
    content = {
        "name": path.resolve().name[:200] or "smt2020",
        "interval": INTERVAL,
        "stations": read_stations(folder, families, setups_used),
        "products": [_product(parts[name], route, streams) for name, route in routes.items()],
        "streams": streams,
        "setups": read_setups(folder),
        "transports": _read_transports(folder, families),
        "wip": {"lots": lots} if lots else None,
    }
    try:
        fab = Fab.model_validate(content)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    for message in (*folder.ignored.values(), *_file_warnings(folder, fab)):
        warn(message)
    return fab


def _product(part: ModelRow, route: Sequence[Step], streams: Sequence[ReleaseStream]) -> Product:
    """Planned lots are like those of the part's largest stream."""
    name = part.text("PART")
    largest = max((s for s in streams if s.product == name), key=stream_rate, default=None)
    like = largest.model_dump(include={"wafers", "priority", "due_in"}) if largest else {}
    return part.build(Product, name=name, route=route, **like)


def _read_transports(folder: Folder, families: Mapping[str, ModelRow]) -> list[Transport]:
    locations = {row.get("STNFAMLOC") for row in families.values()}
    transports = []
    for row in folder.rows("fromto.txt", "FROMLOC! TOLOC! DDIST DTIME! DTIME2 DUNITS!"):
        if unknown := [end for end in ("FROMLOC", "TOLOC") if row.text(end) not in locations]:
            row.ignore(unknown[0], "no tool family stands there")
            continue
        time = row.time("DDIST", "DTIME", "DUNITS")
        ends = {"origin": row.text("FROMLOC"), "target": row.text("TOLOC")}
        transports.append(row.build(Transport, time=time, **ends))
    return transports


def _file_warnings(folder: Folder, fab: Fab) -> list[str]:
    missing = dict(_EXPECTED)
    if any(s.setup and s.setup_time is None for product in fab.products for s in product.route):
        missing["setup.txt"] = "setups without an STIME take no time"
    messages = [
        f"{folder.path}: no {name}, so {effect}"
        for name, effect in missing.items()
        if not folder.find(name)
    ]
    for file in folder.unread():
        name = file.name.casefold()
        if name.endswith((".txt", ".1l")) and not name.startswith(_HARMLESS):
            messages.append(f"{file} is ignored: it is none of the tables that make up the model")
    return messages

"""An SMT2020 model, as a folder of text files or as a workbook, read into a `Fab`."""

import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fabsim.errors import InputError, warn
from fabsim.fab.capacity import stream_rate
from fabsim.fab.model import Fab
from fabsim.fab.products import Product, ReleaseStream, Step
from fabsim.fab.stations import Transport
from fabsim.files.smt2020.lots import read_lots
from fabsim.files.smt2020.routes import read_routes
from fabsim.files.smt2020.rows import Doubts, ModelRow, ModelTables
from fabsim.files.smt2020.text_model import read_text_model
from fabsim.files.smt2020.tools import read_setups, read_stations

INTERVAL = 12 * 60


def read_smt2020(path: Path) -> Fab:
    """Read a folder, and warn of whatever is ignored that would matter."""
    doubts: Doubts = {}
    tables = read_text_model(path, doubts)
    return _build(
        path, tables, doubts, name=path.resolve().name[:200] or "smt2020", interval=INTERVAL
    )


def read_workbook_fab(path: Path) -> Fab:
    """Read a workbook. Its fab may be of any size, so the interval follows from its routes."""
    from fabsim.files.smt2020.workbook_model import read_workbook_model

    doubts: Doubts = {}
    return _build(path, read_workbook_model(path, doubts), doubts, name=path.stem[:200])


def _build(path: Path, tables: ModelTables, doubts: Doubts, **settings: Any) -> Fab:
    routes, numbers = read_routes(tables)
    streams, lots = read_lots(tables, numbers)
    steps = [step for route in routes.values() for step in route]
    content = {
        "stations": read_stations(tables, steps),
        "products": [
            _product(tables.parts[name], route, streams) for name, route in routes.items()
        ],
        "streams": streams,
        "setups": read_setups(tables.setups, steps),
        "transports": _read_transports(tables),
        "queue_time": "between_processing",
        "work_left": "own_size",
        "wip": {"lots": lots} if lots else None,
    }
    try:
        fab = Fab.model_validate(content | settings)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    for message in doubts.values():
        warn(message)
    return fab


def _product(part: ModelRow, route: Sequence[Step], streams: Sequence[ReleaseStream]) -> Product:
    """Planned lots are like those of the part's largest stream."""
    name = part.text("PART")
    own = [stream for stream in streams if stream.product == name]
    lists = all(stream.listed for stream in own)  # a short list has no rate to speak of
    largest = max(own, key=lambda s: len(s.listed) if lists else stream_rate(s), default=None)
    like: dict[str, Any]
    if largest is None:
        columns = {"wafers": "PIECES", "priority": "PRIOR"}
        like = {key: part.whole(column) for key, column in columns.items() if part.get(column)}
    elif largest.listed:
        allowances = [lot.due_in for lot in largest.listed if lot.due_in is not None]
        like = {
            "wafers": round(largest.mean_wafers(1)),
            "priority": statistics.mode(lot.priority for lot in largest.listed),
            "due_in": statistics.median_high(allowances) if allowances else None,
        }
    else:
        like = largest.model_dump(include={"wafers", "priority", "due_in"})
    return part.build(Product, name=name, route=route, **like)


def _read_transports(tables: ModelTables) -> list[Transport]:
    locations = {row.get("STNFAMLOC") for row in tables.families.values()}
    transports = []
    for row in tables.transports:
        if unknown := [end for end in ("FROMLOC", "TOLOC") if row.text(end) not in locations]:
            row.ignore(unknown[0], "no tool family stands there")
            continue
        time = row.time("DDIST", "DTIME", "DUNITS")
        ends = {"origin": row.text("FROMLOC"), "target": row.text("TOLOC")}
        transports.append(row.build(Transport, time=time, **ends))
    return transports

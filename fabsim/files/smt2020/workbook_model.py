"""The rows of a model in a workbook, rearranged as the text format's tables."""

import difflib
from collections import Counter, defaultdict
from dataclasses import replace
from pathlib import Path

from fabsim.errors import InputError
from fabsim.files.smt2020.rows import Doubts, ModelRow, ModelTables, by_key, grouped
from fabsim.files.smt2020.sheets import LOT_LIST, ROUTE, SHEETS, known_headings, read_sheet
from fabsim.files.tables import headers
from fabsim.files.tables.grid import Grid
from fabsim.files.tables.table import shown
from fabsim.files.tables.workbook import read_sheets, sheet_names
from fabsim.files.text import read_bytes

_ALL_SETUPS = "all"
_MIN_AGREEING = 5  # steps, for their ratio of cascading interval to process time to be the rule


def lists_lots(path: Path) -> bool:
    """Whether a file is a workbook with a sheet of lots listed one by one."""
    return headers.key(LOT_LIST) in map(headers.key, sheet_names(path))


def read_workbook_model(path: Path, doubts: Doubts) -> ModelTables:
    sheets = _read_sheets(path, doubts)
    routes = _routes(sheets[ROUTE])
    releases = sheets["Lotrelease"] + sheets[LOT_LIST]
    parts = _parts(routes, releases)
    for row in releases:
        row.cells["PART"] = parts[row.text("ROUTE")].text("PART")
    families = by_key([_family(row) for row in sheets["Toolgroups"]], "STNFAM")
    steps = [row for route in routes.values() for row in route]
    _check_steps(steps, families, sheets["Setups"])
    _check_intervals(path, steps, families, doubts)
    failures = _calendars(sheets["Breakdown"], "down", "DOWNCALNAME")
    maintenance = _calendars(sheets["PM"], "pm", "PMCALNAME")
    return ModelTables(
        parts={part.text("PART"): part for part in parts.values()},
        families=families,
        routes={part.text("PART"): routes[name] for name, part in parts.items()},
        setups=sheets["Setups"],
        setup_groups=_min_runs(sheets["Setups"], families),
        failures=failures,
        maintenance=maintenance,
        attachments=failures + maintenance,
        transports=sheets["Transport"],
        # A row of Lotrelease with neither dates nor an interval only describes a type of lot.
        orders=[
            row for row in sheets["Lotrelease"] if row.cells.keys() & {"START", "REPEAT", "DUE"}
        ]
        + sheets[LOT_LIST],
    )


def _read_sheets(path: Path, doubts: Doubts) -> dict[str, list[ModelRow]]:
    """The rows of each kind of sheet. Hiding a sheet does not take it out of the fab."""
    grids = read_sheets(read_bytes(path), str(path), hidden=True)
    kinds = {headers.key(name): name for name in SHEETS}
    sheets: dict[str, list[ModelRow]] = {name: [] for name in SHEETS}
    for grid in grids:
        key = headers.key(grid.sheet)
        if (kind := ROUTE if key.startswith("route") else kinds.get(key)) is None:
            if meant := _resembled(grid):
                doubts[grid.source, ""] = (
                    f"{grid.source} is ignored; if it belongs to the fab, call it "
                    f"{shown(meant + '...' * (meant == ROUTE))}"
                )
            continue
        rows = read_sheet(grid, kind, doubts)
        if kind == ROUTE and rows:
            rows[0].cells.setdefault("ROUTE", grid.sheet)
        sheets[kind] += rows
    for kind, name in (("Toolgroups", "'Toolgroups'"), (ROUTE, "'Route_...'")):
        if not sheets[kind]:
            has = ", ".join(shown(grid.sheet) for grid in grids[:8])
            ignored = "".join(f" ({doubt})" for (_, column), doubt in doubts.items() if not column)
            raise InputError(
                f"{path}: is an xlsx workbook, but has no rows in a sheet {name}, as a fab needs; "
                f"its sheets are {has}{ignored}; `fabplan examples` writes a fab's workbook to edit"
            )
    return sheets


def _resembled(grid: Grid) -> str | None:
    """The kind of sheet that one of another name looks like, by its headings or by that name."""
    shared = {
        kind: max((known_headings(row.cells, kind) for row in grid.rows[:5]), default=0)
        for kind in SHEETS
    }
    best = max(shared, key=shared.__getitem__)
    if shared[best] >= max(3, sum(column.required for column in SHEETS[best])):
        return best
    return next(iter(difflib.get_close_matches(grid.sheet, SHEETS, cutoff=0.8)), None)


def _routes(rows: list[ModelRow]) -> dict[str, list[ModelRow]]:
    routes = grouped([_step(row) for row in rows], "ROUTE")
    for first, *others in routes.values():
        if copied := next((row for row in others if row.source.place != first.source.place), None):
            raise copied.error("ROUTE", f"{first.source.place} has that route too; rename one")
    return routes


def _step(row: ModelRow) -> ModelRow:
    cells = dict(row.cells)
    if row.get("FORSTEP"):
        cells["SVESTN"] = "yes"
    if row.get("INTERVAL"):
        row.minutes("INTERVAL", "INTERVALUNITS")  # so that an error names the sheet's columns
        of = "PART" if row.get("PTPER") == "per_piece" else "BATCH"
        cells |= {f"{of}INTERVAL": cells["INTERVAL"], f"{of}INTUNITS": cells["INTERVALUNITS"]}
    return replace(row, cells=cells)


def _parts(routes: dict[str, list[ModelRow]], releases: list[ModelRow]) -> dict[str, ModelRow]:
    """A part for each route, in the order of their first releases.

    A product's first route takes the product's name. Any other is called after itself.
    """
    first: dict[str, ModelRow] = {}
    for row in releases:
        row.lookup("ROUTE", routes)
        earlier = first.setdefault(row.text("ROUTE"), row)
        if len({row.get("PARTFAM"), earlier.get("PARTFAM")} - {None}) > 1:
            raise row.error(
                "PARTFAM",
                f"this route belongs to {shown(earlier.text('PARTFAM'))}; give each product a "
                "route sheet of its own",
            )
    parts: dict[str, ModelRow] = {}
    products = {row.get("PARTFAM") for row in first.values()}
    taken: set[str | None] = {None}
    for route in dict.fromkeys([*first, *routes]):
        row = first.get(route, routes[route][0])
        short = route[len(ROUTE) :] if route.casefold().startswith(("route_", "route ")) else ""
        own = short if short and short not in taken | products else route
        name = row.get("PARTFAM") if row.get("PARTFAM") not in taken else own
        taken.add(name)
        parts[route] = replace(row, cells=row.cells | {"PART": str(name), "ROUTE": route})
    by_key(list(parts.values()), "PART")
    return parts


def _family(row: ModelRow) -> ModelRow:
    ranks = [rank for n in (1, 2, 3) if (rank := row.get(f"RANK{n}"))]
    row.cells["FWLRANK"] = ";".join(ranks or ["rank_HP", "rank_RSETUP", "rank_FIFO"])
    return row


def _min_runs(setups: list[ModelRow], families: dict[str, ModelRow]) -> list[ModelRow]:
    """No column ties a tool group to a group of setups, so its rule alone decides."""
    runs: dict[str, ModelRow] = {}
    for row in setups:
        if row.get("MINRUN"):
            cells = row.cells | {"SETUPGRP": _ALL_SETUPS, "SETUP": row.text("NEWSETUP")}
            earlier = runs.setdefault(row.text("NEWSETUP"), replace(row, cells=cells))
            if earlier.whole("MINRUN") != row.whole("MINRUN"):
                raise row.error("MINRUN", f"{earlier.label} has another for this setup; match them")
    avoiding = [row for row in families.values() if row.get("RULE") == "rule_LSSU"]
    for row in avoiding if runs else ():
        row.cells["SETUPGRP"] = _ALL_SETUPS
    for row in () if avoiding else runs.values():
        row.ignore("MINRUN", "no tool group's DISPATCHING is Setupavoidancerule")
    return list(runs.values())


def _calendars(rows: list[ModelRow], kind: str, key: str) -> list[ModelRow]:
    """A row is both a calendar and its attachment."""
    for row in rows:
        row.cells.update({key: row.label, "CALNAME": row.label, "CALTYPE": kind})
        for unit in ("MTBPMUNITS", "FOAUNITS"):
            if row.word(unit) in ("wafer", "wafers", "piece") and row.get("PMCALTYPE"):
                row.cells[unit] = "pieces"
    return rows


def _check_steps(
    steps: list[ModelRow], families: dict[str, ModelRow], setups: list[ModelRow]
) -> None:
    """Warn where a step and another sheet disagree. An interval alone makes a tool cascade."""
    timed = {row.get("NEWSETUP") for row in setups}
    for row in steps:
        family = row.lookup("STNFAM", families)
        if row.get("SETUP") and not row.get("STIME") and row.get("SETUP") not in timed:
            row.warn("SETUP", "it takes no time; give a SETUP TIME here or in the sheet Setups")
        if row.get("INTERVAL"):
            family.cells.setdefault("STNCAP", "2")
        if row.get("BATCHMX") and family.get("BATCHING") == "no":
            family.ignore("BATCHING", f"step {row.text('STEP')} has batch limits")
        if row.get("BATCHMX") and not family.get("BATCHPER"):
            raise family.error("BATCHPER", "say what the batch limits count: Wafer or Lot")


def _check_intervals(
    path: Path, steps: list[ModelRow], families: dict[str, ModelRow], doubts: Doubts
) -> None:
    """Warn of cascading intervals that break the rule of their area, such as 75% of the mean."""
    peers = defaultdict(list)
    for row in steps:
        if row.get("INTERVAL") and (mean := row.minutes("PTIME", "PTUNITS")):
            family = row.lookup("STNFAM", families)
            ratio = row.minutes("INTERVAL", "INTERVALUNITS") / mean
            peers[family.get("STNGRP") or family.line, row.get("PTPER")].append((row, ratio))
    odd = []
    for members in peers.values():
        usual, count = Counter(round(ratio, 5) for _, ratio in members).most_common(1)[0]
        if count >= _MIN_AGREEING and count > len(members) / 2:
            odd += [(row, ratio, usual) for row, ratio in members if abs(ratio - usual) > 1e-5]
    if not odd:
        return
    odd.sort(key=lambda entry: (entry[0].source.place, entry[0].line))
    rows = defaultdict(list)
    for row, _, _ in odd:
        rows[row.source.place.removeprefix(f"{path}, ")].append(str(row.line))
    where = "; ".join(
        f"{sheet}, row{'s' * (len(lines) > 1)} {', '.join(lines[:30])}{', ...' * (len(lines) > 30)}"
        for sheet, lines in rows.items()
    )
    row, ratio, usual = max(odd, key=lambda entry: abs(entry[1] - entry[2]))
    meant = row.number("INTERVAL") * usual / ratio if ratio else usual * row.number("PTIME")
    doubts[str(path), "INTERVAL"] = (
        f"{row.describe('INTERVAL')}, {ratio:.1%} of its MEAN, where most steps of its area have "
        f"{usual:.1%} ({meant:.6g} here). {len(odd)} cascading interval"
        f"{'s look' if len(odd) > 1 else ' looks'} corrupted in this way, and the fab uses what is "
        f"written; check {where}"
    )

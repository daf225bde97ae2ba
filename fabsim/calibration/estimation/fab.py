"""A whole fab from its history, up to a given time."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fabsim.calibration.estimation import closed_hours
from fabsim.calibration.estimation.moves import count_moves
from fabsim.calibration.estimation.releases import LotTerms, lot_terms, release_streams, wafer_yield
from fabsim.calibration.estimation.routes import RouteEstimates, estimate_routes
from fabsim.calibration.estimation.stations import FabContext, StationEstimates, estimate_station
from fabsim.calibration.estimation.statistics import rounded
from fabsim.calibration.estimation.transport import TransportEstimates, estimate_transport
from fabsim.calibration.estimation.wip import final_wip
from fabsim.calibration.findings import Findings
from fabsim.calibration.history import Flags, LotHistory
from fabsim.calibration.reading.tool_states import StateLog
from fabsim.fab.capacity import stream_rate
from fabsim.fab.model import Fab
from fabsim.fab.products import Product, Rework, Step, passes
from fabsim.fab.schema import MINUTES_PER_DAY, MINUTES_PER_WEEK
from fabsim.fab.snapshot import Snapshot

_MOST_PASSES = 20  # of a lot through a step


@dataclass(frozen=True, eq=False)
class FabEstimates:
    """A fab and its WIP, with what they were found from.

    Attributes:
        comments: For the fab file, by kind of table and name.
    """

    fab: Fab
    wip: Snapshot
    routes: RouteEstimates
    transport: TransportEstimates
    comments: dict[tuple[str, str], str]


def estimate_fab(
    history: LotHistory,
    log: StateLog,
    until: float,
    name: str,
    findings: Findings,
    advance: Callable[[float], None],
) -> FabEstimates:
    """Use only what was known at `until`. `advance` is told the share that is done."""
    routes = estimate_routes(count_moves(history, until), findings)
    terms, transport = lot_terms(routes, findings), estimate_transport(routes)
    closed = _closed_hours(history, until)
    context = FabContext(routes, transport, log, closed, terms.usual_wafers, findings)
    visited = np.unique(history.operation_station[routes.position >= 0]).tolist()
    stations: list[StationEstimates] = []
    for station in sorted(visited, key=history.stations.__getitem__):
        stations.append(estimate_station(context, station))
        advance(len(stations) / len(visited))
    steps = {operation: step for found in stations for operation, step in found.steps.items()}
    used = {found.station.location for found in stations}
    streams = [s for own in routes.steps for s in release_streams(routes, terms, own, findings)]
    fab = Fab.model_validate(
        {
            "name": name,
            "closed": closed_hours.as_text(closed),
            "stations": [found.station for found in stations],
            "products": [_product(routes, terms, own, steps, findings) for own in routes.steps],
            "streams": streams,
            "transports": [t for t in transport.transports if {t.origin, t.target} <= used],
        }
    )
    machines = {found.station.name: found.machines for found in stations}
    comments = {("station", found.station.name): found.comment for found in stations}
    comments |= {("stream", s.name): f"{stream_rate(s):,.4g} lots a week." for s in streams}
    comments |= {("product", history.products[p]): _summary(routes, terms, p) for p in routes.steps}
    _note_assumptions(routes, sum(found.hold_minutes for found in stations), findings)
    wip = final_wip(fab, routes, terms, log, machines, findings)
    return FabEstimates(fab, wip, routes, transport, comments)


def _closed_hours(history: LotHistory, until: float) -> Flags:
    starts = (history.track_in[rows[history.machine[rows] >= 0]] for rows in history.chunks(until))
    return closed_hours.find_closed(starts, (until - history.start) / MINUTES_PER_WEEK)


def _product(
    routes: RouteEstimates,
    terms: LotTerms,
    product: int,
    fields: dict[int, dict[str, object]],
    findings: Findings,
) -> Product:
    history, operations = routes.moves.history, routes.steps[product].tolist()
    name, names = history.products[product], Counter(history.step_names[o] for o in operations)
    route = []
    for operation in operations:
        step = dict(fields[operation], id=history.step_names[operation])
        if names[history.step_names[operation]] > 1:
            step["id"] = f"{step['id']} at {step['station']}"[:200]
            findings.assume("A step done at several stations is a sampled step at each, in", name)
        if routes.rework[operation]:
            chance, to_step = rounded(routes.rework[operation], 3), routes.rework_to[operation] + 1
            step["rework"] = Rework(probability=chance, to_step=int(to_step))
        step["sampling"] = rounded(routes.sampling[operation], 3)
        step["scrap"] = rounded(routes.scrap[operation], 3)
        route.append(Step.model_validate(step))
    while max(passes(route)) > _MOST_PASSES:
        findings.assume("Rework is cut down, or lots would hardly ever finish, in", name)
        route = [_less_rework(step) for step in route]
    if good := wafer_yield(routes, terms, product):
        findings.assume("Wafers that leave a lot, by splits too, are lost yield in", name)
    else:
        findings.assume("No loss of wafers shows, so add any yield by hand for", name)
    wafers, priority = int(terms.usual_wafers[product]), int(terms.usual_priority[product])
    return Product.model_validate(
        {"name": name, "route": route, "wafers": wafers, "priority": priority, "yield": good}
    )


def _less_rework(step: Step) -> Step:
    if step.rework is None:
        return step
    chance = rounded(0.9 * step.rework.probability, 3)
    return step.model_copy(
        update={"rework": Rework(probability=chance, to_step=step.rework.to_step)}
    )


def _summary(routes: RouteEstimates, terms: LotTerms, product: int) -> str:
    own = terms.product == product
    released, finished, left = (
        (own & flags).sum() for flags in (routes.released, routes.finished, routes.in_process)
    )
    return (
        f"{own.sum():,} lots seen: {released:,} released, {finished:,} finished, "
        f"{left:,} still in process."
    )


def _note_assumptions(routes: RouteEstimates, hold_minutes: float, findings: Findings) -> None:
    history = routes.moves.history
    findings.assume("A lot is released at its first track-in, since no wait before that shows")
    if not history.lot_scrapped.any():
        findings.assume(
            "No lot is marked as scrapped, so scrap at a last step is missed: add it by hand"
        )
    findings.assume("A station's machines are alike, and after priority and setup serve in turn")
    if routes.scrap.any():
        findings.assume("A lot that stops for good while later ones go on is scrapped, not held")
    if not history.machine_names:
        findings.assume("The history names no machines: a station has the most ever busy at once")
    days = hold_minutes / MINUTES_PER_DAY / max(routes.finished.sum(), 1)
    if days >= 0.005:
        findings.assume(f"Holds are left out, which takes {days:.2f} days off the mean cycle time")

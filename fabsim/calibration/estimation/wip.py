"""The lots in process and the machines that are down when the window ends."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from fabsim.calibration.estimation.releases import LotTerms
from fabsim.calibration.estimation.routes import RouteEstimates
from fabsim.calibration.findings import Findings
from fabsim.calibration.reading.tool_states import StateLog
from fabsim.fab.model import Fab
from fabsim.fab.products import Product
from fabsim.fab.routes import cascades, lot_minutes, lots_per_batch
from fabsim.fab.snapshot import DownMachine, Snapshot, WipLot


def final_wip(
    fab: Fab,
    routes: RouteEstimates,
    terms: LotTerms,
    log: StateLog,
    machines: Mapping[str, Sequence[int]],
    findings: Findings,
) -> Snapshot:
    """The state at the end of the window of `routes`, from nothing that happened after it.

    Args:
        machines: By station, the history's codes of its machines.
    """
    history, moves, now = routes.moves.history, routes.moves, routes.moves.until
    products = {product.name: product for product in fab.products}
    recent = history.track_in[moves.last_row] > now - np.quantile(moves.longest_after, 0.9)
    unplaced = int((recent & ~np.isin(terms.product, list(routes.steps))).sum())
    chosen = np.flatnonzero(routes.in_process)
    lots: list[WipLot] = []
    taken: Counter[str] = Counter()
    for lot in chosen[np.argsort(np.fmin(history.track_out[moves.last_row[chosen]], now))]:
        row, product = moves.last_row[lot], products[history.products[terms.product[lot]]]
        operation, wafers = history.operation[row], round(history.wafers[row]) or product.wafers
        running = history.track_out[row] > now and routes.position[operation] >= 0
        index = int((routes.position if running else routes.following)[operation])
        if index == len(product.route):
            unplaced += 1
            continue
        age, priority = now - history.track_in[moves.first_row[lot]], int(terms.priority[lot])
        worked = now - history.track_in[row]
        lots.append(
            WipLot(
                lot=history.lot_names[history.lot[row]],
                product=product.name,
                step=index + 1,
                age=round(age, 2) if routes.released[lot] else None,
                remaining=_remaining(fab, product, index, worked, taken) if running else None,
                priority=priority if priority != product.priority else None,
                wafers=wafers if wafers != product.wafers else None,
            )
        )
    findings.count("unplaced_lots", unplaced)
    if not taken:
        findings.assume(
            "The history has no open rows (a track-in without a track-out), so in the WIP every "
            "lot waits for its next step"
        )
    down = _down_machines(log, machines, now)
    return Snapshot(lots=tuple(lots), down=down, time=history.clock.moment(now))


def _remaining(
    fab: Fab, product: Product, index: int, worked: float, taken: Counter[str]
) -> float | None:
    """The usual time that is left; None if the station's machines cannot hold one more lot."""
    step = product.route[index]
    room = fab.station_of(step).machines * lots_per_batch(fab.batch_of(step), product.wafers)
    if taken[step.station] >= room and not cascades(step):
        return None
    taken[step.station] += 1
    return round(max(lot_minutes(fab, step, product.wafers) - worked, 0.0), 2)


def _down_machines(
    log: StateLog, machines: Mapping[str, Sequence[int]], now: float
) -> tuple[DownMachine, ...]:
    """Each stays down for as long as the station's earlier outages of its kind and age went on."""
    places = {code: (s, k) for s, codes in machines.items() for k, code in enumerate(codes, 1)}
    past = defaultdict(list)
    for machine, start, end, planned in zip(
        log.machine.tolist(), log.start, log.end, log.planned.tolist(), strict=True
    ):
        if machine in places and end < now:
            past[places[machine][0], planned].append(end - start)
    down = []
    for outage in np.flatnonzero((log.start <= now) & (log.end >= now)).tolist():
        if place := places.get(int(log.machine[outage])):
            age = now - log.start[outage]
            left = [t - age for t in past[place[0], bool(log.planned[outage])] if t > age]
            remaining = round(float(np.mean(left)) if left else age, 2)
            down.append(DownMachine(station=place[0], machine=place[1], remaining=remaining))
    return tuple({(stop.station, stop.machine): stop for stop in down}.values())

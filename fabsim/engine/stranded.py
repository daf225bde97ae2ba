"""Finding the lots that end a run stuck short of a batch."""

from collections import defaultdict
from collections.abc import Collection, Hashable

from fabsim.engine.clock import MINUTE
from fabsim.engine.interface import Engine, LotInProcess
from fabsim.engine.records import StrandedBatch
from fabsim.engine.rules import batch_group, needs_partners
from fabsim.fab.model import Fab
from fabsim.fab.schema import MINUTES_PER_DAY


def find_stranded(
    fab: Fab, engine: Engine, now: int, held_for_good: Collection[int]
) -> tuple[StrandedBatch, ...]:
    """Short batches that have waited a day at an idle machine, and that only releases can fill."""
    waits = zip(fab.stations, engine.waits_beside_idle_machines(), strict=True)
    idle = {station.name for station, wait in waits if wait >= MINUTES_PER_DAY * MINUTE}
    if not idle:
        return ()
    short: dict[Hashable, list[LotInProcess]] = defaultdict(list)
    rearmost: dict[int, int] = {}  # by product, the first step that a moving lot has yet to reach
    for lot in engine.lots():
        step = fab.products[lot.product].route[lot.step]
        if lot.arrived is not None and step.station in idle and needs_partners(fab, step):
            short[batch_group(fab, lot.product, lot.step)].append(lot)
        elif lot.number not in held_for_good:
            ahead = lot.step + (lot.remaining is not None)
            rearmost[lot.product] = min(rearmost.get(lot.product, ahead), ahead)
    stranded = []
    for group, members in short.items():
        oldest = min(members, key=lambda lot: (lot.arrived, lot.number))
        waited = (now - (oldest.arrived or 0)) / MINUTE
        if waited >= MINUTES_PER_DAY and not _is_fed(fab, group, rearmost):
            stranded.append(_describe(fab, members, oldest, waited))
    return tuple(sorted(stranded, key=lambda batch: (-batch.waited, batch.product, batch.step)))


def _is_fed(fab: Fab, group: Hashable, rearmost: dict[int, int]) -> bool:
    return any(
        batch_group(fab, product, index) == group
        for product, first in rearmost.items()
        for index in range(first, len(fab.products[product].route))
    )


def _describe(
    fab: Fab, members: list[LotInProcess], oldest: LotInProcess, waited: float
) -> StrandedBatch:
    product = fab.products[oldest.product]
    step = product.route[oldest.step]
    batch = fab.batch_of(step)
    assert batch is not None
    size = sum(lot.wafers for lot in members) if batch.unit == "wafers" else len(members)
    reason = f"the batch has {size} of the {batch.min} {batch.unit} that it needs"
    if size >= batch.min:
        reason = f"no idle machine may take the {batch.min} {batch.unit} that the batch needs"
    return StrandedBatch(step.station, product.name, oldest.step + 1, len(members), waited, reason)

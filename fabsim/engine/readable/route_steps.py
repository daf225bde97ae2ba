"""A step of a route, with what the SimPy engine looks up about it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from fabsim.engine import rules
from fabsim.engine.distributions import Law, law_of
from fabsim.fab.model import Fab
from fabsim.fab.products import Step
from fabsim.fab.stations import Batch

if TYPE_CHECKING:
    from fabsim.engine.readable.station import Station


@dataclass(frozen=True, eq=False)
class Stop:
    """Step `index`, from 0, of a product's route.

    Attributes:
        group: The stops whose lots may share a batch with this one's: one list for them all.
        gate: The index of the first step, from this one on, at which a lot can be held for ever.
    """

    product: int
    index: int
    step: Step
    station: Station
    process: Law
    batch: Batch | None
    group: list[Stop]
    needs_partners: bool
    gate: int | None
    work_left: float


def lay_routes(fab: Fab, stations: Mapping[str, Station]) -> list[list[Stop]]:
    """Each product's stops."""
    groups: dict[Hashable, list[Stop]] = defaultdict(list)
    routes: list[list[Stop]] = []
    for number, product in enumerate(fab.products):
        gates, work_left = rules.next_gates(fab, product), rules.work_left(fab, product)
        routes.append([])
        for index, step in enumerate(product.route):
            stop = Stop(
                product=number,
                index=index,
                step=step,
                station=stations[step.station],
                process=law_of(fab.process_of(step)),
                batch=fab.batch_of(step),
                group=groups[rules.batch_group(fab, number, index) or (number, index)],
                needs_partners=rules.needs_partners(fab, step),
                gate=gates[index],
                work_left=work_left[index],
            )
            stop.group.append(stop)
            routes[-1].append(stop)
    return routes

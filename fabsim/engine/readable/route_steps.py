"""A step of a route, with what the SimPy engine looks up about it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from fabsim.engine import rules
from fabsim.engine.distributions import TimeDistribution, distribution_of
from fabsim.fab.model import Fab
from fabsim.fab.products import Step
from fabsim.fab.stations import Batch

if TYPE_CHECKING:
    from fabsim.engine.readable.station import StationQueue


@dataclass(frozen=True, eq=False)
class RouteStep:
    """Step `index`, from 0, of a product's route.

    Attributes:
        group: The steps whose lots may share a batch with this one's: one list for them all.
        gate: The index of the first step, from this one on, at which a lot can wait for ever.
        work_left: See `rules.work_left`.
    """

    product: int
    index: int
    step: Step
    station: StationQueue
    process: TimeDistribution
    mean_time: float
    batch: Batch | None
    mixes: bool
    group: list[RouteStep]
    needs_partners: bool
    gate: int | None
    work_left: tuple[float, float]


def lay_routes(fab: Fab, stations: Mapping[str, StationQueue]) -> list[list[RouteStep]]:
    """Each product's steps."""
    groups: dict[Hashable, list[RouteStep]] = defaultdict(list)
    routes: list[list[RouteStep]] = []
    for number, product in enumerate(fab.products):
        gates, work_left = rules.next_gates(fab, product), rules.work_left(fab, product)
        routes.append([])
        for index, step in enumerate(product.route):
            visit = RouteStep(
                product=number,
                index=index,
                step=step,
                station=stations[step.station],
                process=distribution_of(fab.process_of(step)),
                mean_time=fab.process_of(step).mean,
                batch=fab.batch_of(step),
                mixes=rules.mixes_steps(fab, step),
                group=groups[rules.batch_group(fab, number, index) or (number, index)],
                needs_partners=rules.needs_partners(fab, step),
                gate=gates[index],
                work_left=work_left[index],
            )
            visit.group.append(visit)
            routes[-1].append(visit)
    return routes

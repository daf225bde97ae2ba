"""The plain description of a fab that the peers' models are built from.

The peers cover what M/M/1 and the nine-station fab need and nothing more: one product, Poisson
releases, FIFO, and batches or failures on single machines only.
"""

import math
from dataclasses import dataclass

from scipy.optimize import brentq

from fabsim.fab.distributions import Distribution
from fabsim.fab.model import Fab
from fabsim.fab.schema import MINUTES_PER_WEEK


@dataclass(frozen=True)
class PeerStation:
    """A station. Times are in minutes.

    Attributes:
        mean: Of the process time.
        sigma: Of its logarithm if it is lognormal; 0 if it is exponential.
        up_mean: Of the exponential up time; infinite if the station never fails.
        repair_shape, repair_scale: Of the Weibull repair time.
    """

    machines: int
    mean: float
    sigma: float
    batch_min: int
    batch_max: int
    up_mean: float
    repair_shape: float
    repair_scale: float

    @property
    def mu(self) -> float:
        """The mean of the logarithm of a lognormal process time."""
        return math.log(self.mean) - self.sigma**2 / 2


@dataclass(frozen=True)
class Line:
    """Stations, a route through them, the mean minutes between releases, and the horizon."""

    stations: tuple[PeerStation, ...]
    route: tuple[int, ...]
    gap: float
    horizon: float


@dataclass(frozen=True)
class ReplicationTotals:
    """What one replication did: steps finished, and the time average of WIP in lots."""

    lot_steps: int
    mean_wip: float


def describe(fab: Fab, lots_per_week: float, weeks: int) -> Line:
    """`fab` as a `Line` that starts empty and runs for `weeks`."""
    stations = []
    for station in fab.stations:
        process, batch = station.process, station.batch
        assert process is not None
        lognormal = process.distribution == "lognormal"
        shape, scale = _weibull(station.time_to_repair) if station.time_to_repair else (1.0, 0.0)
        stations.append(
            PeerStation(
                machines=station.machines,
                mean=process.mean,
                sigma=math.sqrt(math.log1p((process.std / process.mean) ** 2))
                if lognormal
                else 0.0,
                batch_min=batch.min if batch else 1,
                batch_max=batch.max if batch else 1,
                up_mean=station.time_to_failure.mean if station.time_to_failure else math.inf,
                repair_shape=shape,
                repair_scale=scale,
            )
        )
    names = [station.name for station in fab.stations]
    route = tuple(names.index(step.station) for step in fab.products[0].route)
    return Line(tuple(stations), route, MINUTES_PER_WEEK / lots_per_week, weeks * MINUTES_PER_WEEK)


def _weibull(time: Distribution) -> tuple[float, float]:
    """Shape and scale. Found here, not by the engines' code, so that the peers can check it."""
    target = 1 + (time.std / time.mean) ** 2
    shape = brentq(lambda k: math.gamma(1 + 2 / k) / math.gamma(1 + 1 / k) ** 2 - target, 0.2, 50)
    return shape, time.mean / math.gamma(1 + 1 / shape)

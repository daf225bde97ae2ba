"""Transport times, from the lots that found their next machine idle and so did not queue."""

from dataclasses import dataclass

import numpy as np

from fabsim.calibration.estimation.jobs import station_jobs
from fabsim.calibration.estimation.routes import RouteEstimates
from fabsim.calibration.estimation.statistics import fit_time, quantiles, upper_fence
from fabsim.calibration.history import TOLERANCE, Floats, Ints
from fabsim.fab.stations import Transport

_ROWS = 10_000  # of each station
_MIN_SAMPLE = 20
_MAX_AREAS = 6


@dataclass(frozen=True, eq=False)
class TransportEstimates:
    """Stations fall into areas, within which transports in and out take about as long.

    Attributes:
        area: By station, from 0.
        mean: Minutes by pair of areas.
        longest: The highest 99th percentile of any pair. Areas are only approximate, so no less
            makes sure that a lot has arrived.
    """

    area: Ints
    mean: Floats
    longest: float
    transports: tuple[Transport, ...]

    def location(self, station: int) -> str | None:
        return _name(self.area[station]) if self.transports else None


def estimate_transport(routes: RouteEstimates) -> TransportEstimates:
    stations = len(routes.moves.history.stations)
    origin, target, times = _unqueued_moves(routes, stations)
    area = _areas(origin, target, times, stations)
    count = int(area.max()) + 1
    mean, longest, transports = np.zeros((count, count)), 0.0, []
    for pair in np.ndindex(count, count):
        leaves, enters = area[origin] == pair[0], area[target] == pair[1]
        choices = (leaves & enters, enters, np.ones_like(enters))
        sample = next((times[c] for c in choices if c.sum() >= _MIN_SAMPLE), np.zeros(1))
        quartile, median = np.quantile(sample, [[0.25], [0.5]])
        sample = sample[sample <= np.minimum(upper_fence(quartile, median), 10 * median)]
        if median > TOLERANCE:
            mean[pair], longest = sample.mean(), max(longest, float(np.quantile(sample, 0.99)))
            ends = {"from": _name(pair[0]), "to": _name(pair[1])}
            transports.append(Transport.model_validate({**ends, "time": fit_time(sample)}))
    return TransportEstimates(area, mean, longest, tuple(transports))


def _name(area: int) -> str:
    return f"area {area + 1}"


def _unqueued_moves(routes: RouteEstimates, stations: int) -> tuple[Ints, Ints, Floats]:
    """Moves to a machine that was free before the lot set out, whatever the way then took."""
    origins, targets, times = [np.empty(0, np.int64)], [np.empty(0, np.int64)], [np.empty(0)]
    for station in range(stations):
        jobs = station_jobs(routes, station, _ROWS)
        if not jobs.is_batching:
            free = jobs.previous_end[jobs.visit_job] <= jobs.visit_left
            origins.append(jobs.visit_origin[free])
            targets.append(np.full(free.sum(), station))
            times.append((jobs.start[jobs.visit_job] - jobs.visit_left)[free].clip(0))
    return np.concatenate(origins), np.concatenate(targets), np.concatenate(times)


def _areas(origin: Ints, target: Ints, times: Floats, stations: int) -> Ints:
    """Group stations by the longer of their median times in and out, to a factor of two."""
    usual = np.median(times) if len(times) else 0.0
    longer = np.full(stations, np.nan)
    for station in (origin, target):
        median = quantiles(station, times, stations, 0.5)[0]
        known = np.bincount(station, minlength=stations) >= _MIN_SAMPLE
        longer = np.fmax(longer, np.where(known, median, np.nan))
    classes = np.nan_to_num(np.round(np.log2((longer + 1) / (usual + 1))))
    _, group, sizes = np.unique(classes, return_inverse=True, return_counts=True)
    area: Ints = np.argsort(np.argsort(-sizes, kind="stable"))[group]
    return np.where(area < _MAX_AREAS, area, 0)

"""The fluid's times, waits and capacities, by least squares on its free run."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fabsim.campaign.design import Design
from fabsim.fab.capacity import Capacity, analyse_capacity
from fabsim.fab.model import Fab
from fabsim.runtime.threads import map_threads
from metamodel.flow.fit.training import Block, PathSeries, make_blocks
from metamodel.flow.network import CellLayout, Floats, FluidNet, lay_out, rank_stations

_OWN_STATIONS = 20  # the busiest; the others share their factors
_OWN_ZONES = 72
_SERIES = (64, 256)
_WORK = 6e9  # visits to stations, in one round
_ROWS = (8, 50)  # instants of a series that are compared
_JACOBIAN = 30_000_000  # entries: factors times products, zones, series and rows
_INDEPENDENT_ROWS = 15  # about so many of them, over all zones, for the weight of the prior
_INNER_ZONES = 0.3  # the weight of a boundary between zones beside that of the route's end
_MOST_GAIN = 3.0
_NUDGE = 0.02  # of a prior deviation
_ROUNDS, _USUAL_ROUNDS = 12, 4  # each with a Jacobian by finite differences
_STEPS_A_ROUND = 6
_VISIT_SECONDS = 5e-10


@dataclass(frozen=True)
class _Factor:
    """A fitted factor on the entries `where` of one of the network's arrays.

    Attributes:
        deviation: The prior standard deviation of its logarithm.
    """

    field: str
    where: NDArray[np.bool_] | slice
    deviation: float


def fit_fluid(
    network: FluidNet,
    layout: CellLayout,
    capacity: Capacity,
    series: list[PathSeries],
    count: int,
    jobs: int,
    report: Callable[[float], None] = lambda share: None,
) -> tuple[FluidNet, float]:
    """The network fitted to `count` of the series, and its waits' factor under Poisson releases."""
    factors = _factors(network, layout, capacity)
    chosen = _mostly_even(series, count)
    entries = len(factors) * len(layout.lead) * layout.zones * len(chosen)
    rows = int(np.clip(_JACOBIAN // entries, *_ROWS))
    targets = [_WipTarget(block, layout, rows) for block in make_blocks(chosen)]

    def errors(values: NDArray[np.float64]) -> Floats:
        trial = _apply(network, factors, values)
        return np.concatenate([target.errors(*trial) for target in targets])

    information = len(chosen) * _INDEPENDENT_ROWS * np.sqrt(len(layout.lead))
    values = _minimise(errors, len(factors) + 1, information, jobs, report)
    return _apply(network, factors, values)


def fluid_seconds(fab: Fab, design: Design) -> float:
    """Roughly the CPU time of `fit_fluid`, on the reference machine of `pace.slowness`."""
    return _USUAL_ROUNDS * series_count(fab, design) * _visits(fab, design) * _VISIT_SECONDS


def series_count(fab: Fab, design: Design) -> int:
    """How many series the work allows."""
    return _SERIES[0] * int(np.clip(_WORK / _visits(fab, design), *_SERIES) // _SERIES[0])


def _visits(fab: Fab, design: Design) -> float:
    """To stations, for one series in one round."""
    network, layout = lay_out(fab, max(design.zones, 2))
    visits = len(_factors(network, layout, analyse_capacity(fab))) * len(network.station)
    weeks = np.mean([profile.plan.weeks for profile in design.profiles])
    return float(visits * fab.intervals_per_week * weeks)


def _mostly_even(series: list[PathSeries], count: int) -> list[PathSeries]:
    """About `count` of them. The means of even ones have less noise."""
    even, poisson = ([one for one in series if one.poisson == mode] for mode in (False, True))
    even = even[:count]
    return even + poisson[: max(count // 8, count - len(even))]


def _factors(network: FluidNet, layout: CellLayout, capacity: Capacity) -> list[_Factor]:
    everywhere = slice(None)
    fields = ("light", "heavy", "gain", "batch")
    factors = [_Factor(field, everywhere, 1.0) for field in fields]
    factors += [_Factor("load", everywhere, 0.03), _Factor("time", everywhere, 0.2)]
    stations = np.arange(len(network.light))
    for rank, station in enumerate(rank_stations(capacity)[:_OWN_STATIONS]):
        factors += [_Factor(field, stations == station, 1.0) for field in ("light", "heavy")]
        factors.append(_Factor("load", network.station == station, 0.05))
        if rank < 2:
            factors.append(_Factor("gain", stations == station, 1.0))
    products = len(layout.lead)
    owner = np.repeat(np.arange(products), np.diff(network.first_cell))
    places = owner * layout.zones + network.zone if products * layout.zones <= _OWN_ZONES else owner
    factors += [_Factor("time", places == place, 0.2) for place in np.unique(places)]
    batching = places if products <= 2 else owner
    factors += [
        _Factor("batch", batching == place, 0.7) for place in np.unique(batching[network.batch > 0])
    ]
    return factors


def _apply(
    network: FluidNet, factors: list[_Factor], values: NDArray[np.float64]
) -> tuple[FluidNet, float]:
    """`values` are in prior deviations; the last is that of the Poisson waits."""
    values = values.clip(-8, 8)
    arrays = {factor.field: getattr(network, factor.field).copy() for factor in factors}
    for factor, value in zip(factors, values[:-1], strict=True):
        arrays[factor.field][factor.where] *= np.float32(np.exp(factor.deviation * value))
    arrays["gain"] /= 1 + arrays["gain"] / _MOST_GAIN  # more would let the waits oscillate
    return network._replace(**arrays), float(np.exp(0.5 * values[-1]))


class _WipTarget:
    """One block's mean WIP up to the end of each zone, and how much each entry counts."""

    def __init__(self, block: Block, layout: CellLayout, rows: int) -> None:
        self.rows = slice(min(2, block.instants - 1), None, (block.instants // rows) | 1)
        self.run = block.runner(layout.zones, self.rows)
        total = block.mean[:, None, self.rows]
        by_zone = [one.zones for one in block.series if one.zones is not None]
        self.wip = total
        if len(by_zone) == len(block.series):
            upstream = block.stack(by_zone)[:, :-1, self.rows].cumsum(axis=1)
            self.wip = np.concatenate([upstream, total], axis=1)
        self.wip = self.wip + block.ahead[:, None, self.rows]
        typical = np.stack([one.mean.mean(axis=1) for one in block.series], axis=-1)
        variance = (typical + layout.noise_scale[:, None] ** 2) * (1 / block.counts + 1 / 8)
        self.weight = np.broadcast_to(
            block.usable[self.rows] / np.sqrt(variance)[:, None, None], self.wip.shape
        ).astype(np.float32)
        self.weight[:, :-1] *= _INNER_ZONES

    def errors(self, network: FluidNet, poisson_waits: float) -> Floats:
        fluid = self.run(network, poisson_waits)
        upstream = fluid.zone_wip.cumsum(axis=1)[:, -self.wip.shape[1] :]
        return np.ravel((upstream - self.wip) * self.weight)


def _minimise(
    errors: Callable[[NDArray[np.float64]], Floats],
    size: int,
    information: float,
    jobs: int,
    report: Callable[[float], None],
) -> NDArray[np.float64]:
    """Levenberg and Marquardt's method with a standard normal prior on each value.

    The errors count as `information` independent observations of unknown variance, which SciPy's
    solvers cannot express; they would also factorise the whole tall Jacobian. That is dear to
    measure, so each serves for several steps s, after which it gets Broyden's update
    J += s (change in errors − s J) / (s · s).
    """

    def loss(values: NDArray[np.float64], found: Floats) -> float:
        return float(information * np.log(found @ found + 1e-9) + values @ values)

    values = np.zeros(size)
    found = errors(values)
    damping = information / 30
    jacobian = np.empty((size, len(found)), np.float32)
    for number in range(_ROUNDS):
        nudged = map_threads(errors, values + _NUDGE * np.eye(size), jobs=jobs)
        for done, (row, moved) in enumerate(zip(jacobian, nudged, strict=True)):
            row[:] = (moved - found) / _NUDGE
            report(1 - 0.6 ** (number + done / size))
        before = best = loss(values, found)
        for step in range(_STEPS_A_ROUND):
            precision = information / (float(found @ found) + 1e-9)
            curvature = precision * (jacobian @ jacobian.T).astype(np.float64) + np.eye(size)
            slope = precision * (jacobian @ found) + values
            here, found_here, loss_here = values, found, best
            # A trial costs far less than the Jacobian, so a new one gets a wide range of dampings.
            for tried in damping * 4.0 ** (np.arange(-1, 2) if step else np.arange(-3, 4)):
                trial = here - np.linalg.solve(curvature + tried * np.eye(size), slope)
                trial_found = errors(trial)
                if (trial_loss := loss(trial, trial_found)) < best:
                    best, values, found = trial_loss, trial, trial_found
                    damping = damping if step else tried
            if loss_here - best < 0.003 * information:
                break
            move = (values - here).astype(np.float32)
            unforeseen = (found - found_here - move @ jacobian) / (move @ move)
            for row, part in zip(jacobian, move, strict=True):
                row += part * unforeseen
        if before - best < 0.01 * information:
            break
    return values

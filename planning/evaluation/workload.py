"""Rough running times, from a problem's size alone.

They set default numbers of replications. A clock would do that better, but then the same seed
would no longer give the same result on every machine.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

from fabsim.fab.model import Fab
from fabsim.sampling import Sampler, has_capability
from planning.problem.forecast import Forecast

_WARM_UP_WEEKS = 4
_STEP_SECONDS = 4.5e-8
# Large fabs have long queues and event calendars that miss the processor's cache.
_STEP_SECONDS_PER_STATION = 2.2e-9
_INTERVAL_SECONDS = 1.2e-7
_METAMODEL_SPEED_UP = 1_500
_CHUNK_SECONDS = 0.1
_CHUNK_VALUES = 1_000_000
_DEMAND_VALUES = 8_000_000


@dataclass(frozen=True)
class Workload:
    """One replication's CPU seconds, and the numbers that its path and a draw of demand hold."""

    seconds: float
    path_values: int
    demand_values: int

    def replications_in(self, seconds: float, low: int, high: int) -> int:
        return min(max(round(seconds / self.seconds), low), high)

    def draws(self, wanted: int, replications: int = 1) -> int:
        """`wanted` draws of demand for each replication, or as many as memory allows."""
        return max(min(wanted, _DEMAND_VALUES // (replications * self.demand_values)), 1)

    def chunk(self, draws: int) -> int:
        """Replications to a task: enough to be worth a thread, few enough to bound memory."""
        room = _CHUNK_VALUES // (self.path_values + draws * self.demand_values)
        return self.replications_in(_CHUNK_SECONDS, 1, max(room, 1))


class Workloads(NamedTuple):
    """Of a replication that releases about what the forecast asks for."""

    metamodel: Workload
    simulator: Workload


def workloads(fab: Fab, forecast: Forecast) -> Workloads:
    least = _least(len(fab.products), fab.intervals_per_week, forecast)
    simulated = _simulator_seconds(fab, forecast)
    return Workloads(
        replace(least, seconds=max(simulated / _METAMODEL_SPEED_UP, least.seconds)),
        replace(least, seconds=max(simulated, 2 * least.seconds)),
    )


def workload(sampler: Sampler, forecast: Forecast) -> Workload:
    """Of one sampler. A user's own, which need not say what its fab is, counts as a metamodel."""
    fab = getattr(sampler, "fab", None)
    if fab is None:
        return _least(len(sampler.products), sampler.intervals_per_week, forecast)
    both = workloads(fab, forecast)
    return both.simulator if has_capability(sampler, "discrete_event") else both.metamodel


def _least(products: int, intervals_per_week: int, forecast: Forecast) -> Workload:
    """The work of just writing a path."""
    values = forecast.weeks * intervals_per_week * products
    deliveries = forecast.mean.size * forecast.deliveries_per_week
    return Workload(values * _INTERVAL_SECONDS, values, deliveries)


def _simulator_seconds(fab: Fab, forecast: Forecast) -> float:
    steps = {product.name: len(product.route) for product in fab.products}
    rates = dict(zip(forecast.products, forecast.mean.mean(0).tolist(), strict=True))
    weekly = sum(lots * steps[name] for name, lots in rates.items())
    # Whatever the demand, the lots at hand must be worked off.
    at_hand = sum(steps[lot.product] - lot.step for lot in fab.wip.lots) if fab.wip else 0
    lot_steps = weekly * (forecast.weeks + (0 if fab.wip else _WARM_UP_WEEKS))
    per_step = _STEP_SECONDS + _STEP_SECONDS_PER_STATION * len(fab.stations)
    return max(lot_steps, at_hand) * per_step

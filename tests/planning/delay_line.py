"""A fab without queues, in which every lot takes the same time: its best plans are known."""

from dataclasses import dataclass, field

import numpy as np

from fabsim import Fab, Paths
from fabsim.engine.start import warm_up_lots
from tests.fabsim.fabs import make_fab


def delay_fab(days, products=("A",), capacity=200):
    """One station with so many machines that it makes `capacity` lots a week; daily intervals."""
    machines = round(capacity * days / 7)
    process = {"distribution": "constant", "mean": days * 1440}
    stations = {"line": {"machines": machines, "process": process}}
    return make_fab(stations, {name: ["line"] for name in products}, interval=1440)


@dataclass
class DelayLine:
    """A fluid metamodel of it, which may be wrong about the `days` and add noise of its own."""

    fab: Fab
    days: int
    noise: float = 0.0
    diverges_above: float = np.inf
    name: str = "delay"
    intervals_per_week: int = 7
    calls: list = field(default_factory=list)

    @property
    def products(self):
        return self.fab.product_names

    def sample(self, plan, start, *, seed, replications, first=0):
        self.calls.append(replications)
        rates = plan.per_interval(self.products, 7)
        before = np.tile(warm_up_lots(self.fab, start) / 7, (self.days, 1))
        departures = np.tile(np.vstack([before, rates])[: len(rates)], (replications, 1, 1))
        if self.noise:
            for r in range(replications):
                rng = np.random.default_rng([seed, first + r])
                departures[r] += self.noise * rng.normal(size=rates.shape)
        if plan.lots.max() > self.diverges_above:
            departures[:] = np.nan
        change = np.pad((rates - departures).cumsum(1), ((0, 0), (1, 0), (0, 0)))
        return Paths((before.sum(0) + change).astype(np.float32), departures.astype(np.float32))

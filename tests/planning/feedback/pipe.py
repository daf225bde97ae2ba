import numpy as np

from fabsim import Paths
from tests.planning.delay_line import DelayLine


class Pipe(DelayLine):
    """The delay line from a snapshot too, whose lots finish on the days that it says."""

    def sample(self, plan, start, *, seed, replications, first=0):
        if start.wip is None:
            return super().sample(plan, start, seed=seed, replications=replications)
        rates = plan.per_interval(self.products, 7)
        days = [int((lot.remaining or 1440 * self.days) / 1440 - 1e-9) for lot in start.wip.lots]
        before = np.bincount(days, minlength=self.days)[:, None]
        out = np.vstack([before, rates])[: len(rates)]
        wip = len(days) + np.pad((rates - out).cumsum(0), ((1, 0), (0, 0)))
        return Paths(*(np.tile(each, (replications, 1, 1)) for each in (wip, out)))

"""The terminal condition for policies with feedback, which keep it on average over their runs.

With z the inventory position after a week's releases less the mean demand over the coming lead
time, each terminal week must have

    E[z] ≥ min(max(z0 − lost, S), 2.5 σ)

as in `planning.problem.terminal`, but σ and S are those of the policy's own last stock. Arrays have
the shape (weeks, products).
"""

import numpy as np

from planning.feedback.context import PolicyContext
from planning.problem.accounting import Outcomes
from planning.problem.forecast import normal_loss
from planning.problem.terminal import USEFUL_SAFETY, safety_stock
from planning.problem.values import Lots

_NUDGE = 1e-4


class TerminalFloor:
    """The condition as floors on a policy's mean cumulative releases.

    `orders` and `position` have a first axis of replications, and `outcomes` are those of the same
    runs. The methods may be given other releases, as long as these meet the same paths.
    """

    def __init__(self, context: PolicyContext, orders: Lots, position: Lots) -> None:
        problem, terminal, weeks = context.problem, context.space.terminal, context.terminal
        self._context, self._before = context, np.zeros(weeks.shape)
        self._needed = self._kept = np.full(weeks.shape, -np.inf)
        if terminal is None:
            return
        good, forecast = problem.line_yield, problem.forecast
        change = good * orders.mean(0) - forecast.mean
        expected = context.pilot.supply + problem.accounts.stock + change.cumsum(0) - change
        # These runs' demand is not quite the forecast, and their stock may have been added to.
        luck = (position.mean(0) - expected) / good
        needed = terminal.needed - np.vstack([luck[:1], luck])
        self._needed = np.where(weeks, needed[1:], -np.inf)

        self._before[:-1] = np.diff(1.0 * weeks, axis=0)
        keeping = needed[1:] - np.take_along_axis(needed, terminal.first_week[None], 0)
        # `lost`: what the limits cut off, on average, from orders that follow one week's error.
        error = np.maximum(forecast.spread()[0] / good, 1e-6)
        spare = (release_capacity(context) * weeks).cumsum(0) - keeping
        self._kept = keeping - error * normal_loss(spare / error)

    def below_safety(self, orders: Lots, outcomes: Outcomes) -> Lots:
        """By product, the most that a terminal week's z is below S, in lots to release."""
        least = self._needed + self._safety(_last_stock(outcomes).std(0))
        return np.asarray((least - orders.mean(0).cumsum(0)).max(0))

    def lacking(self, orders: Lots, outcomes: Outcomes) -> Lots:
        """The floors less the mean cumulative releases; far below 0 outside the terminal weeks."""
        released = orders.mean(0).cumsum(0)
        return self._lacking(released, self._earlier(released), _last_stock(outcomes).std(0))

    def slopes(self, orders: Lots, outcomes: Outcomes, prices: Lots) -> tuple[Lots, Lots]:
        """Of Σ `prices` · `lacking`: in the mean cumulative releases, and in each run's last stock.

        A higher z0 is more to be kept, and feedback lowers S. The second is times the runs' count.
        """
        released, stock = orders.mean(0).cumsum(0), _last_stock(outcomes)
        earlier, noise = self._earlier(released), stock.std(0)
        by_earlier, by_noise = (
            (prices * (self._lacking(released, *more) - self._lacking(released, earlier, noise)))
            for more in ((earlier + _NUDGE, noise), (earlier, noise + _NUDGE))
        )
        deviations = (stock - stock.mean(0)) / np.maximum(noise, 1e-9)
        return (
            self._before * by_earlier.sum(0) / _NUDGE - prices,
            deviations * by_noise.sum(0) / _NUDGE,
        )

    def _earlier(self, released: Lots) -> Lots:
        return np.asarray((self._before * released).sum(0))

    def _safety(self, noise: Lots) -> Lots:
        problem = self._context.problem
        delivery = self._context.pilot.following / problem.forecast.deliveries_per_week
        return safety_stock(noise, delivery, problem.fill_rate) / problem.line_yield

    def _lacking(self, released: Lots, earlier: Lots, noise: Lots) -> Lots:
        most = self._needed + USEFUL_SAFETY * noise / self._context.problem.line_yield
        floor = np.clip(earlier + self._kept, self._needed + self._safety(noise), most)
        return np.asarray(np.maximum(floor - released, -1e9))


def _last_stock(outcomes: Outcomes) -> Lots:
    return np.asarray(outcomes.stock + (outcomes.output - outcomes.mean_demand).sum(1))


def release_capacity(context: PolicyContext) -> Lots:
    """The most whole lots that each week may release, in the mix of its need."""
    weekly = map(context.problem.limits.at, range(len(context.need)))
    mixes = context.need / context.problem.line_yield
    return np.array([at.whole(at.largest(mix)) for at, mix in zip(weekly, mixes, strict=True)])


def least_surplus(context: PolicyContext, margin: Lots | float) -> Lots:
    """The z that each week must reach, so that the limits allow `margin` in the terminal weeks.

    This is how a policy that knows nothing of the horizon's end builds ahead for it, as late as
    it can. It is −∞ with an open end.
    """
    excess = context.need - context.problem.line_yield * release_capacity(context)
    least = np.where(context.terminal, margin, -np.inf)
    for week in reversed(range(len(least) - 1)):
        least[week] = np.maximum(least[week], least[week + 1] + excess[week + 1])
    return least

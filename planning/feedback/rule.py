"""The replanning rule, and the search for its weekly safety levels."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import Bounds, minimize

from fabsim.sampling import has_capability
from planning.feedback.context import PolicyContext
from planning.feedback.policy import Observation
from planning.feedback.surrogate import Surrogate, carry_over
from planning.policies import mrp
from planning.problem.accounting import DAYS_PER_WEEK
from planning.problem.values import Lots
from planning.search.context import Stream

_ROUNDS = 3  # each samples the metamodel again, under the mean releases of the last
_UPDATES = 3  # of the price of a shortage, in a round
_ITERATIONS = 15
_CONTROL_BATCHES = 5
# A lot short is priced at no more than this many weeks in stock, over the share that may be
# short. A target that is out of reach would otherwise call for unbounded stock.
_HIGHEST_PRICE = 5.0
# The surrogate's lots all take the same time, so over a long lead time it would aim releases at
# single weeks more sharply than a fab can. Bends in the levels are charged by the lead time.
_BEND_WEIGHT, _SHORT_LEAD_WEEKS = 0.5, 0.5


@dataclass(frozen=True, eq=False)
class ReplanRule:
    """Order up to a level for each week, plus what the last forecast error foretells.

    Attributes:
        levels: The surplus to aim at, shape (weeks, products). It covers only the noise until
            the next correction, and rises before weeks that capacity cannot serve.
        carry_over: Lots of demand to expect for each lot of the last error.
        fill_rate, releases: What the metamodel expects of the rule.
    """

    levels: Lots
    carry_over: Lots
    fill_rate: float
    releases: Lots

    def __call__(self, now: Observation) -> Lots:
        return np.asarray(mrp(now) + self.levels[now.week] + self.carry_over * now.error)


def calibrate(context: PolicyContext) -> ReplanRule:
    """The levels of least cost at the fill rate, by an augmented Lagrangian on the surrogate."""
    space = context.space
    nominal = space.plans((space.needed + context.noise / 2)[None])[0]
    search = _Search(context, nominal.cumsum(0) - space.needed)
    for _ in range(_ROUNDS):
        surrogate = Surrogate(context, nominal)
        for _ in range(_UPDATES):
            search.descend(surrogate)
        score = surrogate.score(search.levels)
        nominal = score.orders
    return ReplanRule(search.levels, carry_over(context), 1 - score.unfilled, nominal)


def foreseen_fill_rates(context: PolicyContext, rule: ReplanRule) -> Lots:
    """The rule's fill rate on the metamodel, for far more tuning replications than are simulated.

    The first of them have the simulated ones' demand, so they show how lucky those were.
    """
    batches = 1 if has_capability(context.metamodel, "discrete_event") else _CONTROL_BATCHES
    surrogates = (Surrogate(context, rule.releases, Stream.TUNING, n) for n in range(batches))
    return np.concatenate([each.score(rule.levels).fill_rates for each in surrogates])


class _Search:
    """Costs count in weeks that one lot is held, and levels in units of noise.

    A closing week's variable is what it adds to the level before the closing weeks, and is not
    negative: the surplus may not be run down at the end of the horizon. It is zero where the
    week's lots finish after the horizon.
    """

    def __init__(self, context: PolicyContext, levels: Lots) -> None:
        problem = context.problem
        forecast = problem.forecast
        rates = np.mean(problem.costs.tables(forecast.weeks, forecast.products), axis=(1, 2))
        self._week_held = DAYS_PER_WEEK * float(rates.max()) or 1.0
        self._lots = max(float(forecast.mean.sum()), 1)
        self._allowed = 1 - problem.fill_rate
        self._price, self._highest = 2.0, _HIGHEST_PRICE / max(self._allowed, 1e-4)
        self._unit = np.maximum(context.noise, 0.5)
        self._products = np.arange(len(self._unit))
        self._anchors = np.maximum((~context.terminal).sum(0) - 1, 0)
        self._tied = np.arange(forecast.weeks)[:, None] > self._anchors
        useless = np.arange(forecast.weeks)[:, None] + context.lead_weeks >= forecast.weeks
        self._bounds = Bounds(
            np.where(self._tied, 0, -np.inf).ravel(),
            np.where(self._tied & useless, 0, np.inf).ravel(),
        )
        late = np.maximum(context.lead_weeks - _SHORT_LEAD_WEEKS, 0)
        self._bend_weights = _BEND_WEIGHT * late / np.maximum(forecast.mean.mean(0), 1)
        self._bending = np.diff(np.eye(forecast.weeks), 2, axis=0)
        self._point = np.where(self._tied, 0, np.maximum(levels, 0) / self._unit)

    @property
    def levels(self) -> Lots:
        return self._levels(self._point)

    def _levels(self, point: Lots) -> Lots:
        return np.asarray((point + self._tied * point[self._anchors, self._products]) * self._unit)

    def _penalty(self, unfilled: float) -> tuple[float, float]:
        """The charge for shortage, and its slope, the price, which stays within its bounds."""
        excess = (unfilled - self._allowed) * self._lots
        stiffness = 4 * max(self._price, 1) / (max(self._allowed, 1e-3) * self._lots)
        price = float(np.clip(self._price + stiffness * excess, 0, self._highest))
        return price * excess - (price - self._price) ** 2 / (2 * stiffness), price

    def descend(self, surrogate: Surrogate) -> None:
        def objective(flat: Lots) -> tuple[float, Lots]:
            levels = self._levels(flat.reshape(self._point.shape))
            score, bends = surrogate.score(levels), self._bending @ levels
            charge, price = self._penalty(score.unfilled)
            slope = score.cost_slope / self._week_held + price * self._lots * score.unfilled_slope
            charge += float((self._bend_weights * bends**2).sum())
            slope += 2 * self._bending.T @ (self._bend_weights * bends)
            slope[self._anchors, self._products] += (slope * self._tied).sum(0)
            return score.cost / self._week_held + charge, (slope * self._unit).ravel()

        found = minimize(
            objective,
            self._point.ravel(),
            jac=True,
            method="L-BFGS-B",
            bounds=self._bounds,
            options={"maxiter": _ITERATIONS, "maxfun": 2 * _ITERATIONS, "ftol": 1e-5},
        )
        self._point = found.x.reshape(self._point.shape)
        self._price = self._penalty(surrogate.score(self.levels).unfilled)[1]

"""The plans that are allowed, and the moves between them.

Moves are made on *cumulative* releases. Stock depends on those, so raising one week's value moves
lots a week earlier and changes the stock of one week only: the coordinates are nearly independent,
which weekly releases are not.
"""

import numpy as np

from planning.problem.terminal import USEFUL_SAFETY, TerminalCondition, demand_ahead, safety_stock
from planning.problem.values import Lots
from planning.search.context import SolverContext
from planning.search.pilot import PilotEstimates

_GOLDEN_RATIO = 0.618034
# Of the mean lead time. Hardly a lot is quicker, even in a fab that is being emptied.
_QUICKEST_SHARE = 0.75


class PlanSpace:
    """Whole lots, within the release limits and the terminal condition.

    Attributes:
        needed: The cumulative releases that just cover mean demand a lead time later.
        noise: The standard deviation of the stock at each week's end, in good lots.
        scale: That of the stock which each week's releases go into, in lots to release: the unit
            of safety stock and of moves.
        terminal: None if the end is open.
        idle: With an open end, the weeks whose lots would finish after it.
    """

    def __init__(self, context: SolverContext, pilot: PilotEstimates) -> None:
        problem = context.problem
        forecast, good = problem.forecast, problem.line_yield
        self.shape, self.limits, self.lead_weeks = (
            forecast.mean.shape,
            problem.limits,
            pilot.lead_weeks,
        )
        at_hand = pilot.supply + problem.accounts.stock
        following = pilot.following * (not problem.open_end)
        self.needed = (demand_ahead(forecast, pilot.lead_weeks, following)[1:] - at_hand) / good

        noise = np.maximum(pilot.noise, np.maximum(0.02 * forecast.mean.mean(0), 0.5))
        noise = np.maximum.accumulate(noise) * (forecast.mean + forecast.std).any(0) / good
        self.noise, self.scale = noise * good, ahead(noise, pilot.lead_weeks)
        quickest = np.maximum(pilot.raw_weeks, _QUICKEST_SHARE * pilot.lead_weeks)
        begins = np.maximum(np.arange(forecast.weeks), problem.accounts.elapsed)[:, None]
        self.idle = (begins + quickest > forecast.weeks - 1e-6) & problem.open_end
        self.terminal: TerminalCondition | None = None
        if not problem.open_end:
            lead, delivery = pilot.terminal_lead_weeks, following / forecast.deliveries_per_week
            self.terminal = TerminalCondition(
                needed=(demand_ahead(forecast, lead, following) - at_hand) / good,
                first_week=np.maximum(np.floor(forecast.weeks - lead), 0).astype(np.int64),
                least_safety=safety_stock(pilot.noise[-1], delivery, problem.fill_rate) / good,
                most_safety=USEFUL_SAFETY * noise[-1],
            )

    def plans(self, cumulative: Lots) -> Lots:
        """The allowed plans nearest to these cumulative releases, shape (plans, weeks, products).

        What does not fit into its week is released earlier, or failing that later.
        """
        wanted = np.maximum(cumulative, 0)
        if self.terminal is not None:
            wanted = np.maximum(wanted, np.ceil(self.terminal.least() - 1e-6))
        wanted = np.maximum.accumulate(wanted, axis=1)
        for week in range(self.shape[0] - 1, 0, -1):
            wanted[:, week - 1] += self._excess(wanted[:, week] - wanted[:, week - 1], week)

        released = np.zeros_like(wanted)
        so_far = np.zeros_like(wanted[:, 0])
        for week in range(self.shape[0]):
            if self.terminal is not None and week in self.terminal.first_week:
                floor = np.ceil(self.terminal.floor(released) - 1e-6)
                wanted = np.where(
                    self.terminal.first_week == week, np.maximum(wanted, floor), wanted
                )
            so_far = so_far + self.limits.at(week).whole(
                (wanted[:, week] - so_far) * ~self.idle[week]
            )
            released[:, week] = so_far
        return np.diff(released, axis=1, prepend=0)

    def _excess(self, lots: Lots, week: int) -> Lots:
        """What does not fit of one week's `lots`, shape (plans, products)."""
        limits, busy = self.limits.at(week), lots * ~self.idle[week]
        fitting = limits.clip(busy)
        # A week within one lot of its limit cannot use the last fraction of a lot that it allows.
        one_more = busy * (1 + 1 / np.maximum(busy.sum(1, keepdims=True), 1))
        if (full := (limits.clip(one_more) < one_more - 1e-6).any(1)).any():
            fitting[full] = limits.whole(busy[full])
        return np.maximum(lots - fitting, 0)

    def with_safety(self, plan: Lots, levels: Lots) -> Lots:
        """`plan` with each of these levels of extra safety stock, in units of `scale`.

        A level is a number, or a row with one for each product.
        """
        # Unevenly rounded, the weeks gain their next lot one by one instead of all at once.
        stagger = 0.9 * (np.arange(plan.size).reshape(plan.shape) * _GOLDEN_RATIO % 1 - 0.5)
        # Nor does rounding start a stray lot after a product's last release.
        last = np.minimum(np.arange(len(plan))[:, None], len(plan) - 1 - (plan[::-1] > 0).argmax(0))
        stagger = np.take_along_axis(stagger, last, 0)
        return self.plans(
            plan.cumsum(0) + stagger + levels.reshape(len(levels), 1, -1) * self.scale
        )

    def moves(self, count: int, size: float, rng: np.random.Generator) -> Lots:
        """Up to `count` different changes to cumulative releases, `size` times `scale` high.

        Each concerns one product. A hat brings lots forward from the weeks after its peak to the
        weeks before; a step adds lots to one week.
        """
        weeks, products = self.shape
        kinds = [(0, 1)] + [
            (2**k, max(2**k // 2, 1)) for k in range(max(weeks - 1, 1).bit_length())
        ]
        listed = np.array(
            [
                (product, width, peak, stride)
                for product in np.flatnonzero(self.scale.any(0))
                for width, stride in kinds
                for peak in range(stride // 2, weeks, stride)
            ],
            dtype=np.int64,
        ).reshape(-1, 4)
        if len(listed) > count:
            # Wide hats are few, but each does more.
            chance = np.sqrt(listed[:, 3])
            listed = rng.choice(listed, count, replace=False, p=chance / chance.sum())
        moves = np.zeros((len(listed), weeks, products))
        for move, (product, width, peak, _) in zip(moves, listed, strict=True):
            offset = np.arange(weeks) - peak
            shape = np.maximum(1 - np.abs(offset) / width, 0) if width else offset >= 0
            move[:, product] = shape * max(size * self.scale[peak, product], 1)
        return moves


def ahead(by_week: Lots, lead_weeks: Lots) -> Lots:
    """Each product's weekly values a lead time later; past the horizon, the last week's."""
    weeks = np.arange(len(by_week))
    columns = zip(by_week.T, lead_weeks, strict=True)
    return np.stack([np.interp(weeks + lead, weeks, values) for values, lead in columns], -1)

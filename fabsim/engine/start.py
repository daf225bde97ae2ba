"""The state at time zero, made explicit in the same way for every sampler."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fabsim.engine.zones import expected_minutes
from fabsim.errors import InputError
from fabsim.fab.capacity import analyse_capacity, stream_lots
from fabsim.fab.model import Fab
from fabsim.fab.schema import MINUTES_PER_WEEK
from fabsim.sampling import Plan, Start

MAX_DEFAULT_WARM_UP = 0.95
MAX_WARM_UP_WEEKS = 520
_RAW_TIMES_TO_SETTLE = 12


def warm_up_weeks(fab: Fab) -> int:
    """Weeks from empty to settled: 12 times the longest raw process time, and at least 4."""
    longest = max(expected_minutes(fab, product).sum() for product in fab.products)
    weeks = min(_RAW_TIMES_TO_SETTLE * longest / MINUTES_PER_WEEK, MAX_WARM_UP_WEEKS)
    return max(4, math.ceil(weeks))


def first_week_lots(fab: Fab, plan: Plan | None) -> NDArray[np.float64]:
    """Each product's expected releases in week 1: the plan's, or else its own streams'."""
    lots = dict.fromkeys(fab.product_names, 0.0)
    for stream in fab.streams:
        if stream.gap is None:
            lots[stream.product] += stream_lots(stream, 1)
        elif stream.start < MINUTES_PER_WEEK:
            releases = MINUTES_PER_WEEK / max(stream.gap.mean, 1e-9)
            most = math.inf if stream.count is None else stream.count
            lots[stream.product] += stream.lots * min(releases, most)
    if plan is not None:
        lots.update(zip(plan.products, plan.lots[: plan.periods_per_week].sum(axis=0), strict=True))
    return np.array([lots[name] for name in fab.product_names])


def resolve_start(fab: Fab, start: Start, first_week_lots: ArrayLike) -> Start:
    """The same start with either `wip`, or `warm_up` and a `mix` that adds up to 1.

    The default is the fab's own WIP, or else a fab settled at the utilisation (at most 0.95) and
    the mix of `first_week_lots`, which holds lots a week for each of the fab's products.
    """
    if start.wip is not None:
        return start
    if start.warm_up is None and fab.wip is not None:
        return replace(start, wip=fab.wip, mix=None)
    lots = np.asarray(first_week_lots, dtype=np.float64).reshape(len(fab.products))
    warm_up = start.warm_up
    if warm_up is None:
        warm_up = min(float((analyse_capacity(fab).load @ lots).max()), MAX_DEFAULT_WARM_UP)
    mix = lots if start.mix is None else np.array(start.mix, dtype=np.float64)
    if start.mix is not None and (len(mix) != len(lots) or not 0 < mix.sum() < math.inf):
        raise InputError(
            f"the warm-up's mix is {start.mix}: give one share for each of the fab's "
            f"{len(lots)} products, not all zero"
        )
    if not mix.any():
        mix = np.ones_like(lots)
    if abs(mix.sum() - 1) > 1e-12:  # so that resolving twice changes nothing
        mix = mix / mix.sum()
    return replace(start, warm_up=warm_up, mix=tuple(mix.tolist()))


def warm_up_lots(fab: Fab, start: Start) -> NDArray[np.float64]:
    """Lots a week, by product, during the warm-up of a resolved start; zeros if it has none."""
    if not start.warm_up or start.mix is None:
        return np.zeros(len(fab.products))
    mix: NDArray[np.float64] = np.array(start.mix)
    load_per_lot = float((analyse_capacity(fab).load @ mix).max())
    return mix * (start.warm_up / load_per_lot if load_per_lot > 0 else 0.0)

"""The policy interface: what is known at the start of a week in, that week's releases out."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

from numpy.typing import ArrayLike

from planning.problem.release_limits import ReleaseLimits
from planning.problem.values import Lots


@dataclass(frozen=True, eq=False, kw_only=True, slots=True)
class Observation:
    """What a planner knows at the start of a week. Arrays have a last axis of `products`.

    Attributes:
        week: 0 for the first week of the forecast.
        wip: Lots in process.
        stock: Finished lots; negative for a backlog.
        forecast: Expected demand, with a row for this week and each later one.
        past_demand, past_forecast: A row for each earlier week.
        error: The latest delivery less its forecast.
        lead_weeks: From release to finish, at the forecast's mean rates.
        need: `forecast` a lead time later, which is what each week's releases must cover. Demand
            is taken to go on after the horizon.
        surplus: The inventory position (`wip` + `stock`), less the forecast for the coming lead
            time. A base-stock policy orders it up to ``need[0] + safety``.
        safety: Lots of safety stock, which `compare` tunes until the fill rate is met. A policy
            that ignores it is scored as it is.
        limits: What may be released. The policy's answer is brought within them.
        memory: Empty at the start of each run, for whatever the policy wants to keep.
    """

    week: int
    products: tuple[str, ...]
    wip: Lots
    stock: Lots
    forecast: Lots
    past_demand: Lots
    past_forecast: Lots
    error: Lots
    lead_weeks: Lots
    need: Lots
    surplus: Lots
    safety: Lots
    limits: ReleaseLimits
    memory: dict[str, Any]


Policy: TypeAlias = Callable[[Observation], ArrayLike | Mapping[str, float]]
"""Returns the lots to release this week: in the order of `products`, or by name."""

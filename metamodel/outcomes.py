"""Paths reduced to the two things that a planner pays for: WIP held, and lots out by each week."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fabsim.errors import InputError
from fabsim.sampling import Plan, Sampler, Start

_BATCH_CELLS = 2_000_000


@dataclass(frozen=True, eq=False)
class WipAndOutput:
    """In lots, for R replications of W weeks and P products.

    Attributes:
        wip: The mean over time, shape (R, P). The cost of WIP is in proportion to it.
        output: The total by the end of each week, shape (R, W, P). With the demand, it settles
            the stock and the fill rate.
    """

    wip: NDArray[np.float64]
    output: NDArray[np.float64]

    @classmethod
    def of(
        cls, wip: NDArray[Any], departures: NDArray[Any], intervals_per_week: int
    ) -> "WipAndOutput":
        """From arrays shaped as in `Paths`."""
        count, intervals, products = departures.shape
        weeks = departures.reshape(
            count, intervals // intervals_per_week, intervals_per_week, products
        )
        return cls(
            wip[:, 1:].mean(axis=1, dtype=np.float64),
            weeks.sum(axis=2, dtype=np.float64).cumsum(axis=1),
        )

    @classmethod
    def join(cls, parts: list["WipAndOutput"]) -> "WipAndOutput":
        return cls(
            np.concatenate([part.wip for part in parts]),
            np.concatenate([part.output for part in parts]),
        )


def sample_outcomes(
    sampler: Sampler, plan: Plan, start: Start, seed: int, numbers: range
) -> WipAndOutput:
    """The outcomes of the replications with these `numbers`, a few paths in memory at a time."""
    week = sampler.intervals_per_week
    size = max(1, _BATCH_CELLS // (plan.weeks * week * len(sampler.products)))
    parts = []
    for first in numbers[::size]:
        count = min(size, numbers.stop - first)
        paths = sampler.sample(plan, start, seed=seed, replications=count, first=first)
        parts.append(WipAndOutput.of(paths.wip, paths.good, week))
    outcomes = WipAndOutput.join(parts)
    if not (np.isfinite(outcomes.wip).all() and np.isfinite(outcomes.output).all()):
        raise InputError(f"the paths of {sampler.name} are not finite; use another method")
    return outcomes

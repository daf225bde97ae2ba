"""What it costs to hold a lot."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from planning.problem.values import ByWeekAndProduct, checked_numbers, weekly_table

MAX_COST = 1e12


@dataclass(frozen=True, kw_only=True)
class Costs:
    """Holding costs per lot and day, in any currency: w and h of Li (2015), (6.6).

    Each is a number, one number a week, or either of those by product:
    ``Costs(wip=12, stock={"A": 24, "B": [30, 30, 45]})``.

    Attributes:
        wip: Of a lot in process.
        stock: Of a finished lot that waits for its demand. A backlog costs nothing; it counts
            against the fill rate.
    """

    wip: ByWeekAndProduct = 12.0
    stock: ByWeekAndProduct = 24.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "wip", _checked("the WIP cost", self.wip))
        object.__setattr__(self, "stock", _checked("the stock cost", self.stock))

    def tables(
        self, weeks: int, products: Sequence[str]
    ) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The WIP and the stock cost, each of shape (weeks, products)."""
        return (
            weekly_table("the WIP cost", self.wip, weeks, products, MAX_COST),
            weekly_table("the stock cost", self.stock, weeks, products, MAX_COST),
        )

    def as_dict(self) -> dict[str, Any]:
        return {"wip": self.wip, "stock": self.stock}


def _checked(name: str, cost: ByWeekAndProduct) -> Any:
    """A copy as plain numbers and lists."""
    if isinstance(cost, Mapping):
        return {
            product: checked_numbers(f"{name} of {product!r}", value, 0, MAX_COST).tolist()
            for product, value in cost.items()
        }
    return checked_numbers(name, cost, 0, MAX_COST).tolist()

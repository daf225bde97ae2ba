"""The terms of the cost. Each is a rate on a quantity that the accounts measure."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from planning.problem.values import ByWeekAndProduct, checked_numbers, weekly_table

MAX_COST = 1e12


def _term(default: float, label: str, quantity: Callable[[Any], NDArray[np.float64]]) -> Any:
    """`quantity` maps `Outcomes` to shape (replications, draws or 1, weeks, products)."""
    return field(default=default, metadata={"label": label, "quantity": quantity})


@dataclass(frozen=True, kw_only=True)
class Costs:
    """Cost rates, in any currency. A future costs Σ rate[week, product] · quantity[week, product].

    Each is a number, one number a week, or either of those by product:
    ``Costs(wip=12, stock={"A": 24, "B": [30, 30, 45]})``.

    Attributes:
        wip: Per lot in process and day: w of Li (2015), eq. 6.6.
        stock: Per finished lot and day that it waits for its demand: h there.
        backlog: Per lot of demand and day that it is late.
        change: Per lot by which a week's releases differ from the week before's.
    """

    wip: ByWeekAndProduct = _term(12.0, "WIP", lambda outcomes: outcomes.wip_days)
    stock: ByWeekAndProduct = _term(24.0, "stock", lambda outcomes: outcomes.stock_days)
    backlog: ByWeekAndProduct = _term(0.0, "backlog", lambda outcomes: outcomes.backlog_days)
    change: ByWeekAndProduct = _term(0.0, "change", lambda outcomes: outcomes.release_changes)

    def __post_init__(self) -> None:
        for name, label in LABELS.items():
            object.__setattr__(self, name, _checked(f"the {label} cost", getattr(self, name)))

    def rates(self, weeks: int, products: Sequence[str]) -> dict[str, NDArray[np.float64]]:
        """Each term's rates, shape (weeks, products)."""
        return {
            name: weekly_table(f"the {label} cost", getattr(self, name), weeks, products, MAX_COST)
            for name, label in LABELS.items()
        }

    def tables(
        self, weeks: int, products: Sequence[str]
    ) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The `rates` of WIP and of stock."""
        rates = self.rates(weeks, products)
        return rates["wip"], rates["stock"]

    def after(self, weeks: int) -> "Costs":
        """The same rates without the first `weeks`."""
        return self.during(slice(weeks, None))

    def during(self, weeks: slice) -> "Costs":
        """The same rates for those `weeks` alone."""

        def rest(rate: Any) -> Any:
            if isinstance(rate, dict):
                return {product: rest(each) for product, each in rate.items()}
            return rate[weeks] if isinstance(rate, list) else rate

        return Costs(**rest(self.as_dict()))

    def as_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in LABELS}


LABELS = {term.name: term.metadata["label"] for term in fields(Costs)}
QUANTITIES = {term.name: term.metadata["quantity"] for term in fields(Costs)}


def _checked(name: str, cost: ByWeekAndProduct) -> Any:
    """A copy as plain numbers and lists."""
    if isinstance(cost, Mapping):
        return {
            product: checked_numbers(f"{name} of {product!r}", value, 0, MAX_COST).tolist()
            for product, value in cost.items()
        }
    return checked_numbers(name, cost, 0, MAX_COST).tolist()

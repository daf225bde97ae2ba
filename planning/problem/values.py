"""Checks of values that may be given once, by week or by product."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fabsim.errors import InputError, suggest

Lots = NDArray[np.float64]
ByProduct = float | Mapping[str, float]
ByWeekAndProduct = ArrayLike | Mapping[str, ArrayLike]


def check_products(name: str, given: Iterable[str], known: Sequence[str]) -> None:
    """Refuse a product of `given` that is not `known`."""
    for product in given:
        if product not in known:
            remedy = suggest(str(product), known)
            raise InputError(f"{name} has unknown product {product!r}; {remedy}")


def checked_numbers(name: str, values: ArrayLike, low: float, high: float) -> NDArray[np.float64]:
    """A copy of one number, or of one number a week, each from `low` to `high`."""
    try:
        numbers = np.array(values, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} is {str(values)[:60]!r}: use numbers") from None
    if numbers.ndim > 1:
        raise InputError(f"{name} is a table: use a number, or one number a week")
    bad = np.flatnonzero(~((numbers >= low) & (numbers <= high)))
    if bad.size:
        week = f" in week {bad[0] + 1}" if numbers.ndim else ""
        raise InputError(
            f"{name} is {numbers.flat[bad[0]]:g}{week}: use a number from {low:,.0f} to {high:,.0f}"
        )
    return numbers


def checked_number(name: str, value: float, low: float, high: float) -> float:
    """One number from `low` to `high`."""
    number = checked_numbers(name, value, low, high)
    if number.ndim:
        raise InputError(f"{name} is a list: use one number, or one for each product by name")
    return float(number)


def weekly_table(
    name: str, values: ByWeekAndProduct, weeks: int, products: Sequence[str], high: float
) -> NDArray[np.float64]:
    """Spread a number, one number a week, or either by product, to shape (weeks, products)."""
    table = np.empty((weeks, len(products)))
    for column, product in enumerate(products):
        if not isinstance(values, Mapping):
            numbers = checked_numbers(name, values, 0, high)
        elif product in values:
            numbers = checked_numbers(f"{name} of {product!r}", values[product], 0, high)
        else:
            raise InputError(f"{name} is missing for product {product!r}: give one for each")
        if numbers.ndim and len(numbers) != weeks:
            raise InputError(
                f"{name} has {len(numbers)} weeks, but the forecast has {weeks}: give one "
                "number, or one for each week"
            )
        table[:, column] = numbers
    return table

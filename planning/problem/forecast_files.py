"""Demand forecasts and demand histories as files."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fabsim.errors import InputError, suggest
from fabsim.fab.model import Fab, require_fab
from fabsim.files.weeks.weekly import Period, read_lots, read_weekly
from planning.problem.forecast import Forecast


def read_forecast(
    path: str | Path,
    fab: Fab,
    *,
    deliveries_per_week: int = 1,
    ar: float = 0.0,
    arch: float = 0.0,
    garch: float = 0.0,
    blank_is_zero: bool = False,
    period: Period | None = None,
) -> Forecast:
    """Read ``week,demand`` and an optional ``std`` from a CSV, TSV, xlsx or Parquet file.

    Several products take a ``product`` column, or a column each. Order lines, days and rows by
    customer are added up to weeks, and months are spread over their days.

    Args:
        path: The file; ``book.xlsx#name`` picks a sheet.
        fab: Gives the products' names, and their lot sizes for a table in wafers.
        deliveries_per_week, ar, arch, garch: As in `Forecast`.
        blank_is_zero: Take empty cells and absent rows as 0, rather than refuse them.
        period: "week" or "month": what ``2026-03`` is, where the header does not say.

    Returns:
        The forecast, in lots a week. A `std` in percent is that share of its row's demand.
    """
    require_fab(fab)
    wafers = {product.name: product.wafers for product in fab.products}
    table = read_lots(
        path, ["demand", "std"], wafers, "forecast", blank_is_zero=blank_is_zero, period=period
    )
    return Forecast(
        table.column("demand"),
        std=table.column("std") if "std" in table.values else None,
        labels=table.labels,
        deliveries_per_week=deliveries_per_week,
        ar=ar,
        arch=arch,
        garch=garch,
    )


def read_history(path: str | Path, product: str | None = None) -> NDArray[np.float64]:
    """Read one product's past demand by week or by day, earliest first.

    Args:
        path: A table ``week,demand``, ``day,demand``, or ``demand`` alone.
        product: Which to take, if the table has several.

    Returns:
        Lots, shape (periods,).
    """
    table = read_weekly(path, ["demand"], kind="demand history", need_weeks=False)
    if not table.by_product or (product is None and len(table.products) == 1):
        return table.values["demand"][:, 0]
    if product not in table.products:
        problem = "has several products" if product is None else f"has no product {product!r}"
        raise InputError(f"{path}: {problem}; {suggest(product or '', table.products)}")
    return table.values["demand"][:, table.products.index(product)]

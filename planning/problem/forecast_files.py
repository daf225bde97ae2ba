"""Demand forecasts and demand histories as files."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fabsim.errors import InputError, suggest
from fabsim.fab.model import Fab, require_fab
from fabsim.files.weeks.weekly import read_lots, read_weekly
from planning.problem.forecast import Forecast


def read_forecast(
    path: str | Path,
    fab: Fab,
    *,
    deliveries_per_week: int = 1,
    ar: float = 0.0,
    arch: float = 0.0,
    garch: float = 0.0,
) -> Forecast:
    """Read ``week,demand`` and an optional ``std`` from a CSV, TSV or xlsx file.

    Several products take a ``product`` column, or a column each. The options are `Forecast`'s.
    """
    require_fab(fab)
    table = read_lots(path, ["demand", "std"], {p.name: p.wafers for p in fab.products}, "forecast")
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

    The table is ``week,demand``, ``day,demand``, or ``demand`` alone.
    """
    table = read_weekly(path, ["demand"], kind="demand history", need_weeks=False)
    if not table.by_product or (product is None and len(table.products) == 1):
        return table.values["demand"][:, 0]
    if product not in table.products:
        problem = "has several products" if product is None else f"has no product {product!r}"
        raise InputError(f"{path}: {problem}; {suggest(product or '', table.products)}")
    return table.values["demand"][:, table.products.index(product)]

"""Release plans as files."""

from pathlib import Path

from fabsim.errors import InputError
from fabsim.fab.model import Fab, require_fab
from fabsim.files.csv_out import write_csv
from fabsim.files.weeks.weekly import Period, read_lots
from fabsim.sampling import Plan


def read_plan(
    path: str | Path, fab: Fab, *, blank_is_zero: bool = False, period: Period | None = None
) -> Plan:
    """Read the lots to start each week, ``week,lots``, from a CSV, TSV, xlsx or Parquet file.

    Several products take a ``product`` column, or a column each.

    Args:
        path: The file; ``book.xlsx#name`` picks a sheet.
        fab: Gives the products' names, and their lot sizes for a table in wafers.
        blank_is_zero: Take empty cells and absent rows as 0, rather than refuse them.
        period: "week" or "month": what ``2026-03`` is, where the header does not say.

    Returns:
        The plan, in lots a week, with the file's own week labels.
    """
    require_fab(fab)
    wafers = {product.name: product.wafers for product in fab.products}
    table = read_lots(path, ["lots"], wafers, "plan", blank_is_zero=blank_is_zero, period=period)
    return Plan(table.column("lots"), labels=table.labels)


def write_plan(path: str | Path, plan: Plan) -> None:
    """Write a plan as CSV, atomically, with the columns ``week,product,lots``.

    Args:
        path: The file, which is replaced if it exists.
        plan: A plan of whole weeks. `read_plan` reads it back as it was.
    """
    write_csv(path, *plan_table(plan))


def plan_table(plan: Plan) -> tuple[list[str], list[tuple[str, str, float]]]:
    """The header and the rows of a plan's file."""
    if plan.periods_per_week != 1:
        raise InputError(
            f"the plan has {plan.periods_per_week} periods a week, but a file holds whole weeks"
        )
    rows = [
        (label, product, lots)
        for label, week in zip(plan.labels, plan.lots.tolist(), strict=True)
        for product, lots in zip(plan.products, week, strict=True)
    ]
    return ["week", "product", "lots"], rows

"""Warnings of values that a snapshot may hold, but that are most likely in another unit."""

from collections.abc import Iterator, Sequence
from itertools import accumulate

from fabsim.fab.distributions import mean_of
from fabsim.fab.model import Fab
from fabsim.fab.products import Product
from fabsim.fab.routes import lot_minutes
from fabsim.fab.schema import MINUTES_PER_DAY
from fabsim.fab.snapshot import WipLot
from fabsim.files.tables import headers
from fabsim.files.tables.columns import NamedColumns
from fabsim.files.tables.grid import TableRow
from fabsim.files.tables.table import shown

_FIVE_YEARS = 5 * 365 * MINUTES_PER_DAY


def warn_of_doubts(
    columns: NamedColumns,
    rows: Sequence[TableRow],
    lots: Sequence[WipLot],
    fab: Fab,
    *,
    age_unit_assumed: bool,
) -> None:
    """Warn once of each kind, at its first row. `rows` are those of `lots`."""
    products = {product.name: product for product in fab.products}
    done = {
        name: [0.0, *accumulate(s.sampling * lot_minutes(fab, s, 1) for s in products[name].route)]
        for name in {lot.product for lot in lots if age_unit_assumed}
    }
    found: dict[tuple[str, str], list[tuple[TableRow, str]]] = {}
    for row, lot in zip(rows, lots, strict=True):
        least_age = done[lot.product][lot.step - 1] if done else 0.0
        for name, doubt, detail in _doubts(fab, products[lot.product], lot, least_age):
            found.setdefault((name, doubt), []).append((row, detail))
    for (name, doubt), cases in found.items():
        if doubt == "young" and 2 * len(cases) <= len(lots):  # a few may have been split off
            continue
        cell = columns.cell(cases[0][0], name)
        cell = cell if cell.text else columns.cell(cases[0][0], "released")
        more = f" (and {len(cases) - 1:,} more like it)" * (len(cases) > 1)
        columns.table.warn(cell, f"{shown(cell.text)} {cases[0][1]}{more}; check its unit")
    counts_lots = headers.key(columns.header("wafers")) in ("qty", "quantity")
    if counts_lots and {lot.wafers for lot in lots} == {1} and fab.products[0].wafers > 1:
        columns.table.warn(
            columns.cell(rows[0], "wafers"),
            "every lot is read as 1 wafer; delete the column if it counts lots",
        )


def _doubts(
    fab: Fab, product: Product, lot: WipLot, least_age: float
) -> Iterator[tuple[str, str, str]]:
    """The column, the kind of doubt, and what is odd."""
    step, wafers = product.route[lot.step - 1], lot.wafers or product.wafers
    if wafers > (most := max(fab.lot_sizes[product.name])):
        yield "wafers", "large", f"is more than the {most} wafers of a full lot"
    if lot.remaining:
        usual = lot_minutes(fab, step, wafers)
        spread = fab.process_of(step).std * (wafers if step.per == "wafer" else 1)
        setups = [step.setup_time or 0.0, *(s.time for s in fab.setups if s.target == step.setup)]
        if lot.remaining > 3 * usual + 8 * spread + max(map(mean_of, setups)):
            yield (
                "remaining",
                "long",
                f"is {lot.remaining:,.0f} min, at a step that takes {usual:,.0f}",
            )
    for name, minutes in (("age", lot.age), ("due", lot.due)):
        if minutes and abs(minutes) > _FIVE_YEARS:
            yield (
                name,
                "far",
                f"is {abs(minutes) / MINUTES_PER_DAY / 365:.0f} years from the snapshot",
            )
    if lot.age is not None and lot.age < least_age / 5:
        yield (
            "age",
            "young",
            f"is {lot.age:,.0f} min, but the steps before it take {least_age:,.0f}",
        )

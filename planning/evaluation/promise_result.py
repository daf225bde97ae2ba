"""The dates of orders and of lots in process, and their files."""

import math
from dataclasses import asdict, dataclass, field, fields
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fabsim.files.csv_out import write_csv
from planning.result_folder import RESULT_FILE, check_out, write_json

ORDERS_FILE = "order-dates.csv"
LOTS_FILE = "lot-dates.csv"


@dataclass(frozen=True, kw_only=True)
class PromisedDates:
    """When something is out, in days from time zero. None means that there is no such date.

    Attributes:
        lots: Its quantity. For a lot in process, its wafers over the product's lot size.
        median_days, promise_days: It is out by then in half of all futures, and in the share
            `Promises.confidence`. A future in which it is never out counts against both.
        on_time_chance: The share of replications in which it is out by `due_days`.
        at_risk: Whether it has a due date that cannot be promised.
    """

    name: str
    product: str
    lots: float
    due_days: float | None
    median_days: float | None
    promise_days: float | None
    on_time_chance: float | None
    at_risk: bool


@dataclass(frozen=True, kw_only=True)
class OrderDates(PromisedDates):
    """An order is out when the last of its quantity is.

    Attributes:
        covered_chance: That stock, WIP and the plan ever supply all of it.
        short_lots: The mean part of it that they never supply.
    """

    covered_chance: float
    short_lots: float


@dataclass(frozen=True, kw_only=True)
class LotDates(PromisedDates):
    """A lot of the snapshot.

    Attributes:
        step: Where it is, from 1.
        hold: ``held``, ``held for good``, or empty.
        scrap_chance: That it is scrapped on the rest of its route.
        promise_days_unless_scrapped: As `promise_days`, of the futures in which it is not.
    """

    step: int
    hold: str
    scrap_chance: float
    promise_days_unless_scrapped: float | None


@dataclass(frozen=True, eq=False, kw_only=True)
class Promises:
    """The result of `promise_dates`.

    Attributes:
        orders, lots: In the order in which they were given.
        time_zero: On the fab's clock; None if neither the snapshot nor the plan has dates.
        labels: The plan's weeks that are not over. The last ends at `plan_end_days`.
        stock: Finished lots at time zero, by product.
        notes: What was also raised as a warning.
        order_days, lot_days: When each was out in each replication, or infinity; shapes
            (replications, orders) and (replications, lots).
    """

    fab: str
    confidence: float
    orders: tuple[OrderDates, ...]
    lots: tuple[LotDates, ...]
    time_zero: datetime | None
    labels: tuple[str, ...]
    plan_end_days: float
    stock: dict[str, float]
    release: str
    afterwards: str
    replications: int
    seed: int
    notes: tuple[str, ...]
    order_days: NDArray[np.float64] = field(repr=False)
    lot_days: NDArray[np.float64] = field(repr=False)

    @property
    def at_risk(self) -> tuple[OrderDates, ...]:
        """The orders whose due dates cannot be promised, least likely and earliest first."""
        risky = (order for order in self.orders if order.at_risk)
        return tuple(sorted(risky, key=lambda order: (order.on_time_chance, order.due_days)))

    @property
    def confidence_error(self) -> float:
        """The standard deviation, over seeds, of the chance with which one promised date holds."""
        return math.sqrt(self.confidence * (1 - self.confidence) / (self.replications + 2))

    def date(self, days: float | None) -> datetime | None:
        """`days` on the fab's clock, rounded up to the minute; None if either is unknown."""
        if days is None or self.time_zero is None:
            return None
        moment = self.time_zero + timedelta(days=days, seconds=59.999)
        return moment.replace(second=0, microsecond=0)

    def when(self, days: float | None) -> str:
        """`days` as text: a time, or ``day 12.5`` rounded up. A day alone means its end."""
        if days is None:
            return "no date"
        if (moment := self.date(days)) is None:
            return f"day {math.ceil(round(10 * days, 6)) / 10:,.1f}"
        if days and not (moment.hour or moment.minute):
            return f"{moment - timedelta(days=1):%Y-%m-%d}"
        return f"{moment:%Y-%m-%d %H:%M}"

    def as_dict(self) -> dict[str, Any]:
        """What ``fabplan promise --json`` prints."""
        plain = ("fab", "confidence", "confidence_error", "replications", "seed", "release")
        return {
            **{name: getattr(self, name) for name in (*plain, "afterwards", "plan_end_days")},
            "time_zero": self.time_zero and self.time_zero.isoformat(),
            "weeks": list(self.labels),
            "stock": self.stock,
            "orders_at_risk": len(self.at_risk),
            "orders": list(map(self._entry, self.orders)),
            "lots": list(map(self._entry, self.lots)),
            "notes": list(self.notes),
        }

    def _entry(self, dates: PromisedDates) -> dict[str, Any]:
        entry = asdict(dates)
        for kind in ("due", "median", "promise"):
            days = entry[f"{kind}_days"]
            entry[f"{kind}_date"] = self.date(days) and self.when(days)
        return entry

    def write(self, folder: str | Path) -> tuple[Path, Path, Path]:
        """Write order-dates.csv, lot-dates.csv and result.json, and return their paths."""
        folder, result = Path(folder), self.as_dict()
        check_out(folder, "promise")
        dated = ["due_date", "median_date", "promise_date"] * (self.time_zero is not None)
        for file, key, kind in ((ORDERS_FILE, "order", OrderDates), (LOTS_FILE, "lot", LotDates)):
            _, product, lots, *others = (each.name for each in fields(kind))
            columns = [product, lots, *dated, *others]
            rows = ([entry[name] for name in ("name", *columns)] for entry in result[f"{key}s"])
            write_csv(folder / file, [key, *columns], rows)
        write_json(folder / RESULT_FILE, result)
        return folder / ORDERS_FILE, folder / LOTS_FILE, folder / RESULT_FILE

"""The open orders of a result folder, and which of them a scenario puts at risk."""

import hashlib
import os
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel

import planning
from experiments.report.promises import order_table, verdicts
from experiments.web.files import Upload, unused_path, write_upload
from experiments.web.scenario import FieldErrors, Scenario
from fabsim.errors import InputError
from fabsim.sampling import Progress
from planning import PlanningProblem

ORDERS = "orders"

_MOST_ROWS = 200


class OrdersAtRisk(BaseModel):
    """The simulator's verdict on a list of orders, and the table of those at risk, worst first.

    Attributes:
        orders: The `OpenOrders.digest` of that list.
    """

    orders: str
    count: int
    verdict: str
    header: list[str]
    rows: list[list[str]]


class OpenOrders:
    """A table of orders, read for one problem's weeks and snapshot."""

    def __init__(self, path: Path, problem: PlanningProblem) -> None:
        labels, snapshot = problem.forecast.labels, problem.start.wip
        self.path = path
        self.orders = planning.read_orders(path, problem.fab, labels, snapshot=snapshot)
        if not self.orders:
            raise InputError(f"{path}: has no open order; give a table that has some")
        self.digest = hashlib.sha256(repr(self.orders).encode()).hexdigest()

    def at_risk(
        self, problem: PlanningProblem, scenario: Scenario, progress: Progress, **effort: Any
    ) -> OrdersAtRisk:
        """Simulate the scenario's starts. `effort` is the replications and the jobs."""
        result = planning.promise_dates(
            problem.fab,
            problem.plan(np.array(scenario.starts)),
            self.orders,
            start=problem.start,
            stock=problem.stock_by_product,
            release=problem.release,
            seed=problem.seed,
            progress=progress,
            **effort,
        )
        table, count = order_table(result, result.at_risk[:_MOST_ROWS]), len(result.at_risk)
        shown = f" The worst {_MOST_ROWS} are shown." * (count > _MOST_ROWS)
        return OrdersAtRisk(
            orders=self.digest,
            count=count,
            verdict=f"{verdicts(result)[0]} From {result.replications:,} simulator runs.{shown}",
            header=list(table.header),
            rows=[list(map(str, row)) for row in table.rows],
        )


def store_orders(parent: Path, upload: Upload, problem: PlanningProblem) -> OpenOrders:
    """Check an uploaded table, and keep it in a new folder under `parent`."""
    parent.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".upload-", dir=parent) as scratch:
        path = write_upload(Path(scratch) / ORDERS, upload)
        try:
            orders = OpenOrders(path, problem)
        except InputError as error:
            raise FieldErrors({ORDERS: str(error).replace(f"{path.parent}{os.sep}", "")}) from None
        orders.path = path.parent.rename(unused_path(parent, "upload")) / path.name
    return orders


def last_upload(parent: Path) -> Path | None:
    """The table that `store_orders` kept last."""
    return max(parent.glob("upload*/*"), key=lambda path: path.lstat().st_mtime_ns, default=None)

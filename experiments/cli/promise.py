"""``fabplan promise``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from cyclopts import Parameter

import fabsim
import planning
from experiments.cli.arguments import by_product
from experiments.cli.options import (
    DEFAULT_START,
    DEFAULT_TABLES,
    AsJson,
    FabSource,
    Jobs,
    ReleaseMode,
    Replications,
    Seed,
    StartOptions,
    TableOptions,
)
from experiments.cli.output import note, progress_bar, say, say_json, say_table
from experiments.cli.planning_options import check_folder, command_options
from fabsim import limits

if TYPE_CHECKING:
    from planning import Promises


def promise(
    fab: FabSource,
    *,
    plan: Path,
    orders: Path | None = None,
    stock: Annotated[str, Parameter(allow_leading_hyphen=True)] = "0",
    confidence: float = 0.9,
    release: ReleaseMode = "even",
    afterwards: Literal["mean", "last", "nothing"] = "mean",
    start: StartOptions = DEFAULT_START,
    tables: TableOptions = DEFAULT_TABLES,
    replications: Replications = None,
    seed: Seed = 0,
    jobs: Jobs = None,
    out: Path = Path("promises"),
    top: int = 15,
    json: AsJson = False,
) -> None:
    """Say when orders and today's lots will be out, and which dates can be promised.

    Args:
        plan: The releases: a table of week and lots.
        orders: A table of order, product, due and qty. Without it, only lots in process get dates.
        stock: Finished lots at the start, negative for a backlog; or by product, as in A=12,B=-3.
        confidence: The chance with which a promised date is to hold.
        afterwards: What is released each week after the plan's end: its mean, its last week, or
            nothing. Those lots load the fab, but supply no order.
        out: The folder for order-dates.csv, lot-dates.csv, result.json and report.html.
        top: How many orders, or else lots, to list.
    """
    command = ["fabplan", "promise", fab, *command_options(promise, locals())]
    from experiments.report.promises import write_promise_report
    from planning.evaluation.promise_result import LOTS_FILE, ORDERS_FILE
    from planning.result_folder import REPORT_FILE

    limits.check_count("--top", top, 1, limits.MAX_LOTS_IN_PROCESS)
    check_folder(out, (ORDERS_FILE, LOTS_FILE), plan, orders, start.wip, start.calendar)
    model = fabsim.load_fab(fab)
    releases = fabsim.read_plan(plan, model, **tables.keywords())
    begin = start.read(model, releases.labels)
    snapshot = begin.wip or (model.wip if begin.warm_up is None else None)
    book = planning.read_orders(orders, model, releases.labels, snapshot=snapshot) if orders else ()
    with progress_bar("Simulating") as progress:
        result = planning.promise_dates(
            model,
            releases,
            book,
            start=begin,
            stock=by_product("--stock", stock),
            confidence=confidence,
            release=release,
            afterwards=afterwards,
            replications=replications,
            seed=seed,
            jobs=jobs,
            progress=progress,
        )
    files = [*result.write(out), write_promise_report(result, out / REPORT_FILE, command=command)]
    if json:
        say_json(result.as_dict())
    else:
        _print(result, top)
    note(f"Wrote {', '.join(path.name for path in files)} in {out}")


def _print(result: "Promises", top: int) -> None:
    from experiments.report.promises import lot_table, order_table, verdicts, worst_first

    say(f"{result.fab}: dates from {result.replications:,} replications.")
    say("\n".join(verdicts(result)) + "\n")
    if result.orders:
        table = order_table(result, worst_first(result.orders)[:top])
    else:
        table = lot_table(result, worst_first(result.lots)[:top])
    say_table(table.header, table.rows, text_columns=[1])
    if (count := len(result.orders or result.lots)) > top:
        say(f"... and {count - top:,} more; --top {count} lists all.")

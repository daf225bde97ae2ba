"""``fabplan control replenish``."""

import math
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Literal

from cyclopts import Parameter

from experiments.cli.control.options import Out, Product, refuse_unused
from experiments.cli.options import AsJson, Seed
from experiments.cli.output import note, say, say_json, say_table
from fabsim.errors import warn
from planning import control


@Parameter(name="*", group="DDGPC")
@dataclass(frozen=True, kw_only=True)
class DdgpcOptions:
    """Predictive smoothing of the rule's orders.

    Attributes:
        ddgpc: Show the rule under DDGPC beside the rule alone. The other options imply this one.
        horizon: The periods that it predicts; 3 by default.
        moves: The periods in which it plans a change; the horizon by default.
        move_weight: The cost of a change; 6 by default.
        true_tp: The lead time that the rule really runs with, if DDGPC has it wrong.
    """

    ddgpc: bool = False
    horizon: int | None = None
    moves: int | None = None
    move_weight: float | None = None
    true_tp: int | None = None


_NO_DDGPC = DdgpcOptions()
_LABELS = {
    "variance_ratio": "Variance ratio (bullwhip)",
    "history_variance_ratio": "Variance ratio on the history",
    "area": "Area under the gain",
    "squared_area": "Area under its square",
    "largest_pole": "Largest pole",
    "recovery": "Periods until stock recovers",
}


def replenish(
    *,
    alpha: float = 0.854,
    tn: float = 6.1707,
    tw: float = 4.5889,
    tp: int = 1,
    periods: int = 100,
    history: Path | None = None,
    product: Product = None,
    tune: Literal["bullwhip", "recovery"] | None = None,
    generations: int = 60,
    smoothing: DdgpcOptions = _NO_DDGPC,
    seed: Seed = 0,
    out: Out = None,
    json: AsJson = False,
) -> None:
    """A smoothing replenishment rule: its bullwhip, its tuning and DDGPC.

    Args:
        alpha: The weight of the latest demand in the forecast.
        tn: Periods over which to close a gap in net stock.
        tw: Periods over which to close a gap in WIP.
        tp: The production lead time, in periods.
        periods: The last period of the step response.
        history: A table of demand by period, to run the rule on.
        tune: Find alpha, tn and tw by a genetic algorithm, for orders that follow a step in
            demand closely (bullwhip), or also for stock that recovers soon (recovery).
        generations: Of the genetic algorithm.
    """
    from planning.control.replenishment import describe_orders
    from planning.problem.forecast_files import read_history

    if history is None:
        refuse_unused("--history", product=product)
    demand = None if history is None else read_history(history, product)
    rule = control.Replenishment(alpha=alpha, tn=tn, tw=tw, tp=tp)
    result: dict[str, Any] = {}
    if tune:
        tuning = control.tune_replenishment(
            tp=tp, objective=tune, periods=periods, generations=generations, seed=seed
        )
        rule, result["cost"] = tuning.rule, tuning.cost
    steps, transfers = {"rule": rule.step_response(periods)}, {"rule": rule.transfer}
    runs = {} if demand is None else {"rule": rule.simulate(demand)}
    if smoothing != _NO_DDGPC:
        design = {key: getattr(smoothing, key) for key in ("horizon", "moves", "move_weight")}
        ddgpc = control.Ddgpc(rule, **{k: v for k, v in design.items() if v is not None})
        steps["ddgpc"] = ddgpc.step_response(periods, true_tp=smoothing.true_tp)
        transfers["ddgpc"] = ddgpc.transfer(smoothing.true_tp)
        if demand is not None:
            runs["ddgpc"] = ddgpc.simulate(demand, true_tp=smoothing.true_tp)
    if any(run.orders.min() < 0 for run in runs.values()):
        warn("some orders are negative: the rule is linear, and takes them as returns")
    figures = {
        name: describe_orders(transfers[name], steps[name], runs.get(name)) for name in steps
    }
    rows = _rows(figures)
    if out is not None:
        from experiments.report import controllers as report

        plots = report.order_figures(runs, "the history") if runs else []
        plots += [*report.order_figures(steps, "a unit step"), report.order_gain_figure(transfers)]
        columns = report.order_columns(runs or steps)
        files = report.write_controller_report(out, "Replenishment", plots, rows, columns)
        note(f"Wrote {' and '.join(map(str, files))}")
    if json:
        stability = {"stable": rule.stable, "meets_theorem_1": rule.meets_theorem_1}
        say_json(asdict(rule) | stability | result | figures.pop("rule") | figures)
    else:
        theorem = "as Theorem 1 shows" if rule.meets_theorem_1 else "though it fails Theorem 1"
        settings = ", ".join(f"{name} = {value:.6g}" for name, value in asdict(rule).items())
        say(f"The rule with {settings} is stable, {theorem}.\n")
        say_table(rows[0], rows[1:])


def _rows(figures: dict[str, dict[str, Any]]) -> list[tuple[str, ...]]:
    def cell(value: float | None) -> str:
        if value is None:
            return "not in this run"
        return "-" if math.isnan(value) else f"{value:.6g}"

    rows = [("Quantity", *figures)]
    for key, label in _LABELS.items():
        if key in figures["rule"]:
            rows.append((label, *(cell(column[key]) for column in figures.values())))
    first = (" ".join(f"{o:.3f}" for o in c["step_orders"][:4]) for c in figures.values())
    return [*rows, ("First orders after a unit step", *first)]

"""``fabplan control imc``."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from cyclopts import Parameter

from experiments.cli.control.options import Numbers, Out, Product, numbers, refuse_unused
from experiments.cli.options import AsJson, Seed
from experiments.cli.output import note, say_json, say_table
from fabsim.errors import InputError, warn
from planning import control

if TYPE_CHECKING:
    from planning.control import Imc, ImcCase


@Parameter(name="*", group="Demand")
@dataclass(frozen=True, kw_only=True)
class CaseOptions:
    """The demand: a step at the forecast horizon, or a history.

    Attributes:
        forecasts: The step that the first forecast and each revision announce; 1000 by default.
        actual: The step that comes; none by default.
        errors: For Monte Carlo: the largest error of each forecast, as in 200,150,100,50.
        replications: Monte Carlo runs; 200 by default.
        days: The last day of the run.
        history: A table of demand by period, in place of the step.
        history_forecast: A like table of what was forecast for those periods.
        stock: The net stock at the start.
        target: The stock to keep.
        min_starts: A day's least starts. After a step they count from the rate before it; with a
            history they count from 0, which is then the default.
        max_starts: A day's most starts.
        true_lead_time: The days that lots really take, if the controller has it wrong.
    """

    forecasts: Numbers = None
    actual: float | None = None
    errors: Numbers = None
    replications: int | None = None
    days: int | None = None
    history: Path | None = None
    history_forecast: Path | None = None
    product: Product = None
    stock: float = 0.0
    target: float = 0.0
    min_starts: float | None = None
    max_starts: float = math.inf
    true_lead_time: int | None = None

    def read(self, imc: "Imc", seed: int) -> "ImcCase":
        if self.errors is None:
            refuse_unused("--errors", replications=self.replications)
        case = self._step(imc, seed) if self.history is None else self._history(imc, self.history)
        return replace(
            case,
            stock=self.stock,
            target=self.target,
            min_starts=case.min_starts if self.min_starts is None else self.min_starts,
            max_starts=self.max_starts,
            true_lead_time=self.true_lead_time,
        )

    def _step(self, imc: "Imc", seed: int) -> "ImcCase":
        refuse_unused("--history", history_forecast=self.history_forecast, product=self.product)
        forecasts = self.forecasts or ",".join(["1000"] * len(imc.feedforwards))
        return control.ImcCase.step(
            imc,
            numbers("--forecasts", forecasts),
            self.actual or 0.0,
            errors=None if self.errors is None else numbers("--errors", self.errors),
            replications=200 if self.replications is None else self.replications,
            seed=seed,
            days=self.days,
        )

    def _history(self, imc: "Imc", path: Path) -> "ImcCase":
        from planning.problem.forecast_files import read_history

        unused = {name: getattr(self, name) for name in ("forecasts", "actual", "errors", "days")}
        refuse_unused("a step in demand, not --history", **unused, revisions=imc.revisions or None)
        told = self.history_forecast
        forecast = None if told is None else read_history(told, self.product)
        return control.ImcCase.history(imc, read_history(path, self.product), forecast)


@Parameter(name="*", group="Tuning")
@dataclass(frozen=True, kw_only=True)
class TuningOptions:
    """The cost of a run, and the search for the lambdas that make it least.

    Attributes:
        tune: Search from the given lambdas, and report on those found.
        iterations: Of the search.
        gain: The size of its steps.
        stock_weight: Of the squared gaps between stock and target.
        starts_weight: Of the squared changes in starts.
        score_from: The first day on which the stock counts; the paper has 50.
    """

    tune: Literal["spsa", "fdsa"] | None = None
    iterations: int = 100
    gain: float = 10.0
    stock_weight: float = 1.0
    starts_weight: float = 100.0
    score_from: int = 0


_STEP, _NO_TUNING = CaseOptions(), TuningOptions()
_LABELS = {
    "lambda_f": "lambda_f",
    "lambda_d": "lambda_d",
    "peak_gain_stock": "Peak gain of stock to forecast error",
    "peak_frequency_stock": "... at radians a day",
    "peak_gain_starts": "Peak gain of starts to forecast error",
    "peak_frequency_starts": "... at radians a day",
    "largest_pole": "Largest pole of the feedback loop",
    "min_stock": "Lowest net stock",
    "max_stock": "Highest net stock",
    "min_starts": "Lowest starts",
    "max_starts": "Highest starts",
    "cost_before_tuning": "Cost before tuning",
    "cost": "Cost",
    "cost_halfwidth": "... ± (95%)",
}


def imc(
    *,
    lead_time: float = 10,
    forecast_horizon: float = 20,
    lambda_f: float = 5,
    lambda_d: float = 5,
    lambda_r: float = 5,
    order_f: int = 2,
    order_d: int = 3,
    order_r: int = 1,
    revisions: str | None = None,
    case: CaseOptions = _STEP,
    tuning: TuningOptions = _NO_TUNING,
    seed: Seed = 0,
    out: Out = None,
    json: AsJson = False,
) -> None:
    """Internal model control of one inventory: analysis, simulation and tuning.

    Args:
        lead_time: Days from a start to its arrival in stock.
        forecast_horizon: Days from the first forecast to the demand that it announces.
        lambda_f: Days over which starts respond to the first forecast.
        lambda_d: The same for demand that was not forecast.
        lambda_r: The same for the stock target.
        order_f: The order of the forecast's filter, 2 or more.
        order_d: The order of the feedback's filter, 3 or more.
        order_r: The order of the target's filter.
        revisions: Later forecasts as DAY:LAMBDA, as in 20:4,30:3,40:2.
    """
    given = control.Imc(
        lead_time=lead_time,
        forecast_horizon=forecast_horizon,
        lambda_f=lambda_f,
        lambda_d=lambda_d,
        lambda_r=lambda_r,
        order_f=order_f,
        order_d=order_d,
        order_r=order_r,
        revisions=_revisions(revisions),
    )
    daily = given.in_whole_days()
    if daily != given:
        warn("the simulation and the poles round times to whole days; the peak gains do not")
    demand = case.read(daily, seed)
    cost = control.ImcCost(
        stock_weight=tuning.stock_weight,
        starts_weight=tuning.starts_weight,
        first_day=tuning.score_from,
    )
    search = tuning.tune and control.tune_imc(
        daily,
        demand,
        cost=cost,
        method=tuning.tune,
        iterations=tuning.iterations,
        gain=tuning.gain,
        seed=seed,
    )
    analysis = control.analyse_imc(
        given.with_lambdas(search.imc.lambdas) if search else given, demand, cost=cost
    )
    result = analysis.as_dict() | ({"cost_before_tuning": cost(daily, demand)} if search else {})
    rows = _rows(result)
    if out is not None:
        from experiments.report import controllers as report

        figures = report.imc_run_figures(analysis.run)
        figures += report.imc_gain_figures({"gain": analysis.imc})
        figures += report.imc_tuning_figures({str(tuning.tune): search}) if search else []
        columns = report.imc_columns(analysis.run)
        files = report.write_controller_report(out, "IMC", figures, rows, columns)
        note(f"Wrote {' and '.join(map(str, files))}")
    if json:
        say_json(result)
    else:
        say_table(rows[0], rows[1:])


def _revisions(text: str | None) -> list[Any]:
    pairs = [part.split(":") for part in text.split(",")] if text else []
    if any(len(pair) != 2 for pair in pairs):
        raise InputError(f"--revisions is {str(text)[:80]!r}: use DAY:LAMBDA, as in 20:4,30:3")
    return [tuple(numbers("--revisions", ",".join(pair))) for pair in pairs]


def _rows(result: dict[str, Any]) -> list[tuple[str, str]]:
    rows = [
        (label, "unbounded" if math.isinf(result[key]) else f"{result[key]:,.6g}")
        for key, label in _LABELS.items()
        if not math.isnan(result.get(key, math.nan))
    ]
    rows[1:1] = [
        (f"lambda of the revision on day {revision['day']:g}", f"{revision['lambda_f']:.6g}")
        for revision in result["revisions"]
    ]
    stable = "{} to {}".format(*result["stable_lead_times"])
    return [("Quantity", "Value"), *rows, ("Stable at true lead times of", stable)]

"""Schwartz, Rivera and Kempf: IMC under forecast error, its revisions and its tuning.

The paper gives neither the filters' orders, nor the weights of its cost, nor the gains of its
searches, nor the revised forecasts. They are our choice here.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.optimize import minimize

from experiments.report import controllers as report
from experiments.studies.findings import Finding, claim, derived, value, write_findings
from experiments.studies.study import Study
from fabsim.sampling import Progress
from planning.control.arrays import Floats
from planning.control.imc import Imc, Revision
from planning.control.imc_analysis import forecast_error_gains, peak_gains, tolerated_lead_times
from planning.control.imc_simulation import ImcCase, ImcRun, simulate_imc
from planning.control.imc_tuning import LAMBDA_RANGE, ImcCost, ImcTuning, tune_imc

TITLE = "Schwartz, Rivera and Kempf: control-relevant forecasting"

_SLOW = Imc(lead_time=10, forecast_horizon=20, lambda_f=5, lambda_d=5)
_FAST = replace(_SLOW, lambda_d=1)
_REVISED = Imc(
    lead_time=40,
    forecast_horizon=50,
    lambda_d=1,
    revisions=[Revision(20, 4), Revision(30, 3), Revision(40, 2)],
)
_ERRORS = np.array([200, 150, 100, 50])
_COST = ImcCost(first_day=50)


def run(
    out: Path,
    *,
    seed: int = 0,
    jobs: int | None = None,
    replications: int | None = None,
    progress: Progress | None = None,
) -> Study:
    """`replications` are the Monte Carlo runs of Figure 7."""
    runs = 200 if replications is None else replications
    revised = ImcCase.step(_REVISED, [1000] * 4, 1000, errors=_ERRORS, replications=runs, seed=seed)
    error = ImcCase.step(_SLOW, 1000, 0)
    response, revisions = simulate_imc(_SLOW, error), simulate_imc(_REVISED, revised)
    first = _SLOW.with_lambdas([8, 8])
    tunings = {
        "SPSA": tune_imc(first, error, cost=_COST, seed=seed),
        "FDSA": tune_imc(first, error, cost=_COST, method="fdsa"),
    }
    five = tune_imc(_REVISED, revised, cost=replace(_COST, starts_weight=10), seed=seed)
    findings = [*_responses(response, revisions), *_gains(), *_searches(error, tunings), *_optima()]
    figures = [
        *report.imc_run_figures(_three_responses(), "Figure 3. "),
        *report.imc_run_figures(response, "Figure 4, a forecast that never comes. "),
        *report.imc_gain_figures({"lambda_d = 5": _SLOW, "lambda_d = 1": _FAST}),
        *report.imc_run_figures(revisions, "Figure 7, revised forecasts. "),
        *report.imc_tuning_figures(tunings),
        *report.imc_tuning_figures({"SPSA": five}),
    ]
    return write_findings(out, "schwartz", TITLE, findings, figures)


def _three_responses() -> ImcRun:
    """A step in the target, a forecast step on day 120, and one on day 200 that is not."""
    imc = replace(_SLOW, lambda_r=9, lambda_f=3, lambda_d=3)
    day = np.arange(300)
    demand = 1000.0 * (day >= 120) + 500.0 * (day >= 200)
    changes = np.where(day >= 100, 1000.0, 0.0)[None, None]
    return simulate_imc(imc, ImcCase(demand=demand, changes=changes, target=2000))


def _responses(response: ImcRun, revisions: ImcRun) -> Iterator[Finding]:
    for figure, result in (("4", response), ("7", revisions)):
        moved = np.flatnonzero(result.starts[0])[0]
        yield value(f"Figure {figure}: days to the first change in starts", 10, moved, 0)
    exact = simulate_imc(replace(_SLOW, lambda_f=0), ImcCase.step(_SLOW, 1000, 1000))
    worst = np.abs(exact.stock).max()
    yield value("Largest stock error: exact forecast, lambda_f = 0", 0, worst, 1e-9)
    yield derived("Figure 4: highest stock", response.stock.max())
    yield derived("Figure 4: lowest starts", response.starts.min())
    for lambda_d in (5, 8):
        low, high = tolerated_lead_times(replace(_SLOW, lambda_d=lambda_d))
        yield derived(f"True lead times that lambda_d = {lambda_d} tolerates", high - low + 1)


def _gains() -> Iterator[Finding]:
    names = ("stock", "starts")
    edges = forecast_error_gains(_SLOW, [1e-3, 1e2])
    for name, slow, fast, ends in zip(
        names, peak_gains(_SLOW), peak_gains(_FAST), edges, strict=True
    ):
        yield derived(f"Peak gain of {name}, lambda_d = 5", slow.gain)
        yield derived(f"Peak gain of {name}, lambda_d = 1", fast.gain)
        yield claim(
            f"Gain of {name} at 0.001 and 100 radians a day",
            "attenuated",
            f"{ends[0]:.3g} and {ends[1]:.3g}",
            ends.max() < 1,
        )
        yield claim(
            f"Frequency of the peak in {name} as lambda_d falls",
            "rises",
            f"{slow.frequency:.4f} to {fast.frequency:.4f}",
            fast.frequency > slow.frequency,
        )
    omega = np.linspace(1e-3, 5, 50_000)
    lower = omega[forecast_error_gains(_FAST, omega)[1] < forecast_error_gains(_SLOW, omega)[1]]
    where = f"above {lower.max():.4f} only" if len(lower) else "all"
    yield claim("Frequencies at which lambda_d = 1 amplifies starts", "all", where, not len(lower))


def _optimum(imc: Imc, case: ImcCase, cost: ImcCost) -> tuple[list[float], float]:
    def log_cost(lambdas: Floats) -> float:
        return math.log(cost(imc.with_lambdas(lambdas.tolist()), case))

    best = minimize(
        log_cost,
        [8.0] * len(imc.lambdas),
        bounds=[LAMBDA_RANGE] * len(imc.lambdas),
        options={"ftol": 1e-14, "gtol": 1e-9},
        method="L-BFGS-B",
    )
    return best.x.tolist(), math.exp(best.fun)


def _searches(case: ImcCase, tunings: dict[str, ImcTuning]) -> Iterator[Finding]:
    (lambda_f, lambda_d), least = _optimum(_SLOW, case, _COST)
    yield derived("Figure 8: best lambda_f", lambda_f)
    yield derived("Figure 8: best lambda_d", lambda_d)
    for (name, tuning), printed in zip(tunings.items(), (2, 4), strict=True):
        each = tuning.evaluations / (len(tuning.costs) - 1)
        yield value(f"{name}: simulations an iteration", printed, each, 0)
        yield value(
            f"{name}: cost over the least, 25 iterations", 1, tuning.costs[25] / least, 0.01
        )
        yield derived(f"{name}: cost over the least, 100 iterations", tuning.costs[-1] / least)


def _optima() -> Iterator[Finding]:
    # These eight runs have the mean and covariance of the uniform errors, so the quadratic
    # cost's mean over them is its exact expectation.
    errors = np.vstack([np.eye(4), -np.eye(4)]) * _ERRORS * math.sqrt(4 / 3)
    for name, step in (("error alone", 0), ("with the real step", 1000)):
        case = ImcCase.step(_REVISED, step + errors, step, days=100)
        best, _ = _optimum(_REVISED, case, replace(_COST, starts_weight=10))
        yield value(f"Figure 9, {name}: best lambda_f", 9, best[0], 0.05)
        yield value(f"Figure 9, {name}: best lambda_d", 4, best[-1], 0.05)
        yield claim(
            f"Figure 9, {name}: the four forecasts' lambdas",
            "falling",
            ", ".join(f"{lambda_f:.2f}" for lambda_f in best[:-1]),
            bool((np.diff(best[:-1]) <= 1e-6).all()),
        )

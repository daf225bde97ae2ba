"""The cost of an IMC tuning, its analysis on one case, and its search by SPSA or FDSA."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any, Literal

import numpy as np

from fabsim import limits
from fabsim.errors import InputError, suggest, warn
from fabsim.estimates import Estimate, estimate
from planning.control.arrays import MAX_VALUE, Floats
from planning.control.imc import Imc
from planning.control.imc_analysis import (
    Peak,
    check_stable,
    largest_pole,
    peak_gains,
    tolerated_lead_times,
)
from planning.control.imc_simulation import (
    ImcCase,
    ImcRun,
    run_daily,
    run_transfer_functions,
    simulate_imc,
)

Method = Literal["spsa", "fdsa"]

LAMBDA_RANGE = (0.5, 30.0)
MAX_ITERATIONS = 10_000
_PERTURBATION = 0.3
_LONGEST_STEP = 5.0


@dataclass(frozen=True, kw_only=True)
class ImcCost:
    """The tuning cost ``Γ·Σ (stock − target)² + Ψ·Σ (change in starts)²``, averaged over runs.

    It is equation 10 of Schwartz et al. ``cost(imc, case)`` runs the case and gives its value.

    Attributes:
        stock_weight, starts_weight: Γ and Ψ.
        first_day: The stock counts from this day on. The paper has day 50, which misses
            most of the response to a short forecast horizon.
    """

    stock_weight: float = 1.0
    starts_weight: float = 100.0
    first_day: int = 0

    def __post_init__(self) -> None:
        limits.check_number("the stock weight", self.stock_weight, 0, MAX_VALUE)
        limits.check_number("the starts weight", self.starts_weight, 0, MAX_VALUE)

    def sums(self, run: ImcRun) -> tuple[Floats, Floats]:
        """The two sums without their weights, for each run."""
        limits.check_count("the first day scored", self.first_day, 0, int(run.days[-1]))
        errors = run.stock[:, run.days >= self.first_day] - run.case.target
        moves = np.diff(run.starts, prepend=run.case.rate)
        return (errors**2).sum(1), (moves**2).sum(1)

    def by_run(self, run: ImcRun) -> Floats:
        """The cost of each of the runs in `run`, shape (runs,)."""
        stock, starts = self.sums(run)
        return self.stock_weight * stock + self.starts_weight * starts

    def __call__(self, imc: Imc, case: ImcCase) -> float:
        run = run_transfer_functions if case.is_linear(imc) else run_daily
        return float(self.by_run(run(imc, case)).mean())


@dataclass(frozen=True, eq=False)
class ImcTuning:
    """The best controller found and its cost, and the search that led to it.

    Attributes:
        path: `Imc.lambdas` at the start and after each iteration.
        costs: The cost at each point of `path`.
        evaluations: Simulations spent on gradients.
    """

    imc: Imc
    cost: float
    path: Floats
    costs: Floats
    evaluations: int


def tune_imc(
    imc: Imc,
    case: ImcCase,
    *,
    cost: ImcCost | None = None,
    method: Method = "spsa",
    iterations: int = 100,
    gain: float = 10.0,
    seed: int = 0,
) -> ImcTuning:
    """Tune each feedforward's λ and λ_d by stochastic approximation (Schwartz et al., eq. 11, 12).

    Iteration k takes ``λ ← λ − a_k·ĝ``, with ``a_k = gain / (k + 1 + iterations/10)^0.602`` and
    ĝ a central-difference gradient of the logarithm of the cost.

    Args:
        imc: The tuning to start from.
        case: What it is scored on. Under a wrong lead time, the search keeps to stable tunings.
        cost: By default ``ImcCost()``.
        method: ``spsa`` perturbs all the λ at once (two runs an iteration), ``fdsa`` each in turn.
        iterations: The number of steps.
        gain: The scale of a step. It does not depend on the size of the demand.
        seed: Of SPSA's perturbations.

    Returns:
        The best tuning on the search's path, its cost, and that path.
    """
    if method not in ("spsa", "fdsa"):
        raise InputError(f"the method is {method!r}; {suggest(str(method), ('spsa', 'fdsa'))}")
    limits.check_count("iterations", iterations, 1, MAX_ITERATIONS)
    limits.check_number("the gain", gain, 1e-6, 1e6)
    generator = np.random.default_rng(limits.check_count("seed", seed, 0, limits.MAX_SEED))
    score = cost or ImcCost()
    low = np.full(len(imc.lambdas), LAMBDA_RANGE[0])
    high = max(LAMBDA_RANGE[1], *imc.lambdas)
    if case.true_lead_time is not None:
        check_stable(imc, case.true_lead_time)
        low[-1] = max(low[-1], _lowest_stable(imc, case.true_lead_time) + _PERTURBATION)

    def cost_at(lambdas: Floats) -> float:
        return score(imc.with_lambdas(np.minimum(lambdas, high).tolist()), case)

    def log_cost(lambdas: Floats) -> float:
        return math.log(max(cost_at(lambdas), 1e-300))

    path = [np.clip(imc.lambdas, low, high)]
    for k in range(iterations):
        width = _PERTURBATION / (k + 1) ** 0.101
        if method == "spsa":
            signs = generator.choice([-1.0, 1.0], len(low))
            slope = _slope_along(log_cost, path[-1], signs, width) / signs
        else:
            slope = np.array([_slope_along(log_cost, path[-1], e, width) for e in np.eye(len(low))])
        step = gain / (k + 1 + iterations / 10) ** 0.602 * slope
        path.append(np.clip(path[-1] - np.clip(step, -_LONGEST_STEP, _LONGEST_STEP), low, high))
    costs = np.array([cost_at(point) for point in path])
    best = int(costs.argmin())
    evaluations = 2 * iterations * (1 if method == "spsa" else len(low))
    tuned = imc.with_lambdas(path[best].tolist())
    return ImcTuning(tuned, float(costs[best]), np.array(path), costs, evaluations)


def _slope_along(
    function: Callable[[Floats], float], point: Floats, direction: Floats, width: float
) -> float:
    return (function(point + width * direction) - function(point - width * direction)) / (2 * width)


def _lowest_stable(imc: Imc, true_lead_time: int) -> float:
    """The λ_d below that of the stable `imc` at which the loop turns unstable."""
    unstable, stable = 0.0, imc.lambda_d
    for _ in range(12):
        middle = (unstable + stable) / 2
        if largest_pole(imc.with_lambdas([*imc.lambdas[:-1], middle]), true_lead_time) < 1:
            stable = middle
        else:
            unstable = middle
    return stable


@dataclass(frozen=True, eq=False, kw_only=True)
class ImcAnalysis:
    """A tuning's continuous peak gains, its stability, and its run day by day.

    Attributes:
        largest_pole: At the case's true lead time.
        stable_lead_times: The least and the most that lots may really take, within ten days.
    """

    imc: Imc
    stock_peak: Peak
    starts_peak: Peak
    largest_pole: float
    stable_lead_times: tuple[int, int]
    run: ImcRun
    cost: Estimate

    def as_dict(self) -> dict[str, Any]:
        result = asdict(self.imc) | {"revisions": [r._asdict() for r in self.imc.revisions]}
        for name, peak, paths in (
            ("stock", self.stock_peak, self.run.stock),
            ("starts", self.starts_peak, self.run.starts),
        ):
            result[f"peak_gain_{name}"] = peak.gain
            result[f"peak_frequency_{name}"] = peak.frequency
            result[f"min_{name}"], result[f"max_{name}"] = float(paths.min()), float(paths.max())
        return result | {
            "largest_pole": self.largest_pole,
            "stable_lead_times": list(self.stable_lead_times),
            **self.cost.as_dict("cost"),
            "replications": len(self.run.stock),
            "first_day": self.run.case.first_day,
            "stock": self.run.stock.mean(0).tolist(),
            "starts": self.run.starts.mean(0).tolist(),
        }


def analyse_imc(imc: Imc, case: ImcCase, *, cost: ImcCost | None = None) -> ImcAnalysis:
    """Analyse a tuning, and run it with its times rounded to whole days.

    Args:
        imc: The tuning.
        case: The demand and forecasts to run it on.
        cost: By default ``ImcCost()``.

    Returns:
        Its peak gains, largest pole, range of stable lead times, run and estimated cost.
    """
    daily = imc.in_whole_days()
    run = simulate_imc(daily, case)
    stock_peak, starts_peak = peak_gains(imc)
    if starts_peak.gain == float("inf"):
        warn("with a lambda of 0, starts amplify fast forecast errors without bound")
    true = round(daily.lead_time) if case.true_lead_time is None else case.true_lead_time
    return ImcAnalysis(
        imc=imc,
        stock_peak=stock_peak,
        starts_peak=starts_peak,
        largest_pole=largest_pole(daily, true),
        stable_lead_times=tolerated_lead_times(daily),
        run=run,
        cost=estimate((cost or ImcCost()).by_run(run)),
    )

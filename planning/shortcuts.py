"""One-call forms of the solvers: each makes a `PlanningProblem` of its arguments and solves it."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import planning
from fabsim.errors import InputError
from fabsim.fab.model import Fab
from fabsim.sampling import Plan, Progress, Release, Sampler, Start
from planning.evaluation.monte_carlo import estimate_plan, is_sampler_of
from planning.problem.accounting import Accounts
from planning.problem.costs import Costs
from planning.problem.forecast import Forecast
from planning.problem.problem import problem_from
from planning.problem.values import ByProduct

if TYPE_CHECKING:
    from metamodel.model import Model


def evaluate(
    sampler: Sampler,
    plan: Plan,
    forecast: Forecast,
    *,
    start: Start | None = None,
    costs: Costs | None = None,
    stock: ByProduct = 0,
    replications: int | None = None,
    precision: float | None = None,
    demand_draws: int | None = None,
    control_variates: bool = False,
    seed: int = 0,
    jobs: int | None = None,
    progress: Progress | None = None,
) -> "planning.Evaluation":
    """Estimate the mean cost of `plan`, its spread and its fill rate.

    Args:
        sampler: A `Simulator`, a ``model.sampler()``, or a sampler without a fab.
        forecast, start, costs, stock, seed: As in `PlanningProblem`.
        plan, replications, precision, demand_draws, control_variates, jobs, progress: As in
            `evaluate_plan`.

    Returns:
        What `evaluate_plan` does.
    """
    given = locals()
    options = _pick(given, "replications precision demand_draws control_variates jobs progress")
    if not hasattr(sampler, "sample"):
        raise InputError("evaluate needs a sampler: give Simulator(fab) or model.sampler()")
    fab = getattr(sampler, "fab", None)
    if isinstance(fab, Fab) and is_sampler_of(fab, sampler):
        problem = problem_from(given | {"fab": fab, "release": getattr(sampler, "release", None)})
        return planning.evaluate_plan(problem, plan, sampler, **options)
    accounts = Accounts(sampler.products, sampler.intervals_per_week, forecast, costs, stock)
    return estimate_plan(sampler, plan, start or Start(), accounts, seed=seed, **options)


def optimize(
    fab: Fab,
    forecast: Forecast,
    model: "Model | Sampler | None" = None,
    *,
    fill_rate: float = 0.95,
    each_product: bool = False,
    release: Release = "even",
    method: str | None = None,
    start: Start | None = None,
    costs: Costs | None = None,
    stock: ByProduct = 0,
    min_release: ByProduct = 0,
    max_release: ByProduct | None = None,
    open_end: bool = False,
    spread: bool = False,
    population: int | None = None,
    generations: int | None = None,
    finalists: int | None = None,
    replications: int | None = None,
    seed: int = 0,
    jobs: int | None = None,
    folder: str | Path | None = None,
    restart: bool = False,
    progress: Progress | None = None,
    announce: Callable[[str], None] | None = None,
) -> "planning.Optimization":
    """Find the cheapest plan that meets `fill_rate`, and the front of cost against fill rate.

    Args:
        model, method, jobs, folder, restart, progress, announce: As in `solve`.
        population, generations, finalists, replications: As in `Budget`.
        fab, forecast, and the rest: As in `PlanningProblem`.

    Returns:
        What `solve` does.
    """
    given = locals()
    budget = planning.Budget(**_pick(given, "population generations finalists replications"))
    options = _pick(given, "method jobs folder restart progress announce")
    return planning.solve(problem_from(given), model, budget=budget, **options)


def replan(
    fab: Fab,
    forecast: Forecast,
    model: "Model | Sampler | None" = None,
    *,
    previous: "str | Path | planning.Optimization | planning.Replanning | None" = None,
    weeks_passed: int | None = None,
    start: Start | None = None,
    stock: ByProduct | None = None,
    fill_rate: float | None = None,
    release: Release | None = None,
    costs: Costs | None = None,
    min_release: ByProduct | None = None,
    max_release: ByProduct | None = None,
    open_end: bool | None = None,
    method: str | None = None,
    replications: int | None = None,
    seed: int = 0,
    jobs: int | None = None,
    progress: Progress | None = None,
) -> "planning.Replanning":
    """Decide this week's releases from today's WIP and stock.

    Args:
        model, previous, weeks_passed, method, replications, jobs, progress: As in `replan_week`.
        fab, forecast, and the rest: As in `PlanningProblem`. The fill rate, release mode, costs,
            limits and terminal condition are those of `previous` unless they are given.

    Returns:
        What `replan_week` does.
    """
    given = dict(locals())
    from planning.feedback.previous import read_previous

    last = None if previous is None else read_previous(previous)
    options = _pick(given, "weeks_passed method replications jobs progress")
    problem = problem_from(last.carry_over(given) if last else given)
    return planning.replan_week(problem, model, previous=last, **options)


def compare(
    fab: Fab,
    forecast: Forecast,
    model: "Model | Sampler | None" = None,
    *,
    policies: Sequence[str] = ("fixed", "replan", "mrp", "imc", "mpc", "replenish", "ddgpc"),
    own: "Mapping[str, planning.Policy] | None" = None,
    plan: Plan | None = None,
    fill_rate: float = 0.95,
    release: Release = "even",
    method: str | None = None,
    start: Start | None = None,
    costs: Costs | None = None,
    stock: ByProduct = 0,
    min_release: ByProduct = 0,
    max_release: ByProduct | None = None,
    open_end: bool = False,
    replications: int | None = None,
    seed: int = 0,
    jobs: int | None = None,
    progress: Progress | None = None,
    announce: Callable[[str], None] | None = None,
) -> "planning.Comparison":
    """Score release policies in the simulator, each tuned to the same fill rate.

    Args:
        model, policies, own, plan, method, replications, jobs, progress, announce: As in
            `compare_policies`.
        fab, forecast, and the rest: As in `PlanningProblem`.

    Returns:
        What `compare_policies` does.
    """
    given = locals()
    options = _pick(given, "policies own plan method replications jobs progress announce")
    return planning.compare_policies(problem_from(given), model, **options)


def _pick(arguments: Mapping[str, Any], names: str) -> dict[str, Any]:
    return {name: arguments[name] for name in names.split()}

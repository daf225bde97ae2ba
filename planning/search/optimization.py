"""The search for release plans that trade cost against fill rate (Li 2015, chapter 6)."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Literal, get_args

from fabsim.campaign.status import in_words
from fabsim.errors import InputError, suggest
from fabsim.runtime.threads import check_jobs
from fabsim.sampling import Progress, Sampler
from fabsim.simulation.simulator import Simulator
from metamodel.fitting import ensure_model
from metamodel.model import Model, check_method
from planning.evaluation.monte_carlo import choose_sampler
from planning.evaluation.workload import workloads
from planning.problem.problem import PlanningProblem
from planning.result_folder import check_out
from planning.search.budget import Budget, choose_effort, lp_effort
from planning.search.context import SolverContext, check_solvable
from planning.search.lp_solver import solve_lp
from planning.search.rehearsal import kernels_compiling
from planning.search.result import Optimization
from planning.search.stages import search
from planning.search.timing import expected_seconds

CHECKPOINT_FILE = "unfinished-search.json"

Solver = Literal["nsga2", "lp"]


def solve(
    problem: PlanningProblem,
    model: Model | Sampler | None = None,
    *,
    solver: Solver = "nsga2",
    method: str | None = None,
    budget: Budget | None = None,
    jobs: int | None = None,
    folder: str | Path | None = None,
    restart: bool = False,
    progress: Progress | None = None,
    announce: Callable[[str], None] | None = None,
) -> Optimization:
    """Find the front of cost against fill rate, and the cheapest plan that meets the target.

    A metamodel guides the search. The costs and fill rates that are reported are the simulator's.

    Args:
        problem: What to minimise, and under which constraints.
        model: A fitted model, or any sampler of the fab. Without one, the model that is kept in
            `folder` is used, and made first if need be.
        solver: ``lp`` takes the plan of a linear program with fractional lead times instead. It is
            quicker and needs no model, but it knows nothing of congestion.
        method: Which of the model's metamodels to take; by default the better.
        budget: The size of the search; by default it suits the problem's.
        jobs: Threads; all cores by default. The result does not depend on them.
        folder: Where to keep a checkpoint. The same call resumes from it, with the same result.
        restart: Drop the checkpoint in `folder`, as is needed once the problem has changed.
        progress: Called with the work done and the work in all.
        announce: Given a sentence on each long step before it starts, with the expected time.

    Returns:
        The finalists, of which `best` is the plan to take.

    Example:
        >>> import fabsim, planning
        >>> fab = fabsim.load_fab("nine-station")
        >>> problem = planning.PlanningProblem(fab, planning.Forecast({"A": [90, 100]}), stock=10)
        >>> small = planning.Budget(population=4, generations=1, finalists=1, replications=12)
        >>> planning.solve(problem, fabsim.Simulator(fab), budget=small).best.fill_rate >= 0.95
        True
    """
    check_solvable(problem)
    fab, release = problem.fab, problem.release
    work, jobs = workloads(fab, problem.forecast), check_jobs(jobs)
    budget = budget or Budget()
    _check_solver(solver, problem, model, method, budget)
    effort = (lp_effort if solver == "lp" else choose_effort)(problem.forecast, work, budget)
    if folder is not None:
        check_out(folder, "optimize")

    if model is None and folder is None and solver != "lp":
        raise InputError("there is no model: give one, or a folder to make and keep one in")
    simulator = Simulator(fab, release=release)
    context = SolverContext(
        problem=problem,
        effort=effort,
        work=work,
        metamodel=simulator,
        simulator=simulator,
        jobs=jobs,
    )

    def announce_time(sentence: str, *, has_metamodel: bool) -> None:
        if announce:
            announce(
                sentence.format(in_words(expected_seconds(context, has_metamodel=has_metamodel)))
            )

    if solver == "lp":
        sentence = "The linear program and the simulation of its plan will take about {}."
        announce_time(sentence, has_metamodel=False)
        return solve_lp(context, _checkpoint(folder, restart), progress)

    with kernels_compiling(wanted=jobs > 1 and isinstance(model, Model | None)):
        if model is None:
            model = ensure_model(
                fab,
                folder or "",
                release=release,
                start=problem.start,
                seed=problem.seed,
                jobs=jobs,
                progress=progress,
                announce=announce,
            )
        context = replace(context, metamodel=choose_sampler(problem, model, method))
        announce_time("The search will take about {}.", has_metamodel=True)
        if announce:
            chosen = method is None and isinstance(model, Model) and len(model.metamodels) > 1
            why = ", the better on held-out plans" if chosen else ""
            announce(f"Searching with the {context.metamodel.name} metamodel{why}.")
        return search(context, _checkpoint(folder, restart), progress, value_machines=True)


def _checkpoint(folder: str | Path | None, restart: bool) -> Path | None:
    path = None if folder is None else Path(folder) / CHECKPOINT_FILE
    if path and restart:
        path.unlink(missing_ok=True)
    return path


def _check_solver(
    solver: str, problem: PlanningProblem, model: object, method: str | None, budget: Budget
) -> None:
    if solver not in get_args(Solver):
        raise InputError(f"the solver is {solver!r}; {suggest(str(solver), get_args(Solver))}")
    unused = {
        "a model": model,
        "a method": method,
        "a population": budget.population,
        "generations": budget.generations,
        "the spread as an objective": problem.spread or None,
    }
    for name, value in unused.items():
        if solver == "lp" and value is not None:
            raise InputError(f"the solver lp has no use for {name}: leave that out, or use nsga2")
    if method is not None:
        check_method(method)

"""The search for release plans that trade cost against fill rate (Li 2015, chapter 6)."""

from collections.abc import Callable
from pathlib import Path

from fabsim.campaign.status import in_words
from fabsim.errors import InputError
from fabsim.fab.model import Fab
from fabsim.runtime.threads import check_jobs
from fabsim.sampling import Progress, Release, Sampler, Start
from fabsim.simulation.simulator import Simulator
from metamodel.fitting import ensure_model
from metamodel.model import Model, check_method
from planning.evaluation.workload import workloads
from planning.problem.costs import Costs
from planning.problem.forecast import Forecast
from planning.problem.problem import choose_sampler, pose
from planning.problem.values import ByProduct
from planning.search.budget import choose_effort
from planning.search.context import Problem
from planning.search.result import Optimization
from planning.search.stages import search

CHECKPOINT_FILE = "unfinished-search.json"


def optimize(
    fab: Fab,
    forecast: Forecast,
    model: Model | Sampler | None = None,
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
) -> Optimization:
    """Find the front of cost against fill rate, and the cheapest plan that meets `fill_rate`.

    A metamodel guides the search. The figures that are reported come from the simulator.

    Args:
        model: A fitted model, or any sampler of `fab`. Without one, the model that is kept in
            `folder` is used, and made first if need be.
        each_product: Every product must meet `fill_rate`, not only all of them together.
        method: Which of the model's metamodels to take; by default the better.
        start: By default the fab's own WIP, or else warm at the forecast's first week.
        stock: Finished lots at the start, in all or by product; negative for a backlog.
        min_release, max_release: Lots a week, in all or by product. By default no station is
            loaded beyond 95%, or beyond the fab's own releases if they load it more.
        open_end: Ask nothing of the closing WIP and stock.
        spread: Make the standard deviation of cost a third objective.
        population, generations: Of NSGA-II; by default they suit the problem's size.
        finalists: The most plans to simulate and report, but for repeated tries at the target.
        replications: Of the simulator, for each finalist. By default the plan at the target gets
            more than the others.
        jobs: Threads; all cores by default. The result does not depend on them.
        folder: Where to keep a checkpoint. The same call resumes from it, with the same result.
        restart: Drop the checkpoint in `folder`, as is needed once the inputs have changed.
        announce: Given a sentence on each long step before it starts, with the expected time.
    """
    inputs, accounts = pose(
        fab,
        forecast,
        fill_rate=fill_rate,
        release=release,
        start=start,
        costs=costs,
        stock=stock,
        min_release=min_release,
        max_release=max_release,
        open_end=open_end,
        spread=spread,
        each_product=each_product,
        seed=seed,
    )
    work, jobs = workloads(fab, forecast), check_jobs(jobs)
    effort = choose_effort(
        forecast,
        work,
        population=population,
        generations=generations,
        finalists=finalists,
        replications=replications,
    )
    if method is not None:
        check_method(method)

    announce = announce or (lambda sentence: None)
    once = ", once there is a model" if model is None else ""
    announce(f"The search will take about {in_words(effort.seconds(work) / jobs)}{once}.")
    if model is None:
        if folder is None:
            raise InputError("there is no model: give one, or a folder to make and keep one in")
        model = ensure_model(
            fab, folder, release=release, seed=seed, jobs=jobs, progress=progress, announce=announce
        )
    metamodel = choose_sampler(fab, model, method, release)
    chosen = method is None and isinstance(model, Model) and len(model.metamodels) > 1
    why = ", the better on held-out plans" if chosen else ""
    announce(f"Searching with the {metamodel.name} metamodel{why}.")

    checkpoint = None if folder is None else Path(folder) / CHECKPOINT_FILE
    if checkpoint and restart:
        checkpoint.unlink(missing_ok=True)
    problem = Problem(
        inputs=inputs,
        effort=effort,
        work=work,
        accounts=accounts,
        metamodel=metamodel,
        simulator=Simulator(fab, release=release),
        jobs=jobs,
    )
    return search(problem, checkpoint, progress)

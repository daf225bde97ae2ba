"""How long a search will take on this machine, from a few timed samples of its own work."""

from contextlib import suppress

from fabsim.errors import InputError
from fabsim.runtime.pace import seconds_each, slowness
from planning.problem.release_limits import ReleaseLimits
from planning.search.checkpoint import Checkpoint
from planning.search.context import SolverContext
from planning.search.evaluators import MetamodelEvaluator
from planning.search.stages import quietly


def expected_seconds(context: SolverContext, *, has_metamodel: bool) -> float:
    """Wall time. Without a metamodel to time, its nominal time is scaled to this machine."""
    problem, effort, work, jobs = context.problem, context.effort, context.work, context.jobs
    lots = problem.limits.by_week(ReleaseLimits.clip, problem.forecast.mean / problem.line_yield)
    plan, count = problem.plan(lots), work.simulator.replications_in(0.02, 1, 100)

    def simulate(seed: int) -> None:
        paths = context.simulator.sample(plan, problem.start, seed=seed, replications=count)
        demand = problem.accounts.demand(seed=seed, replications=count, draws=effort.draws)
        problem.accounts.settle(paths, demand, lots)

    with quietly():
        # Each first call compiles. Only the engine is too dear to run in full for that.
        context.simulator.record(plan, problem.start, seed=0, replications=1, weeks=1)
        if count > 1:
            simulate(0)
        run = seconds_each(simulate, jobs) / count
        pace = slowness()
        scoring = pace * effort.plan_seconds(work) / jobs
        if has_metamodel:
            with suppress(InputError):  # the search says what is wrong
                evaluator = MetamodelEvaluator(context, Checkpoint(), lambda seconds: None)
                evaluator.settle(lots, evaluator.sample(lots))
                scoring = seconds_each(
                    lambda _: evaluator.settle(lots, evaluator.sample(lots)), jobs
                )
    return effort.scored_plans * scoring + effort.runs * run + pace * effort.program_seconds(work)

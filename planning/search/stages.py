"""The stages of a search, in order."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from importlib.metadata import version
from pathlib import Path

import numpy as np

from fabsim.errors import FabplanWarning, InputError, warn
from fabsim.sampling import Progress
from planning.evaluation.result import Evaluation
from planning.search import finalists, notes
from planning.search import initial_population as seeds
from planning.search.checkpoint import open_journal
from planning.search.confirmation import confirm
from planning.search.context import Lots, Problem, Stream
from planning.search.evaluators import DIVERGED, NEAR_THE_TOP, Judge, Referee, Score, Spend
from planning.search.evolution import evolve, non_dominated
from planning.search.pilot import Survey, survey
from planning.search.refinement import refine
from planning.search.result import Optimization
from planning.search.safety_stock import Ladder, balanced
from planning.search.space import PlanSpace


def search(problem: Problem, checkpoint: Path | None, progress: Progress | None) -> Optimization:
    """Survey the fab, search on the metamodel, and let the simulator judge the finalists."""
    inputs = problem.inputs
    spend = _meter(problem, progress)
    bottleneck = inputs.limits.bottleneck(inputs.forecast.mean)
    with _quietly():
        surveyed = survey(problem)
    space = PlanSpace(problem, surveyed)
    with open_journal(checkpoint, _identity(problem, surveyed)) as journal, _quietly():
        judge, referee = Judge(problem, journal, spend), Referee(problem, journal, spend)
        aimed = _find(problem, space, surveyed, judge, referee)
        front = _front(judge, inputs.spread)
        simulated = _judge_finalists(problem, Ladder(aimed, space, judge), front, judge, referee)
        remarks = notes.supply_notes(problem, space, surveyed, judge)
        plans = tuple(finalists.describe(problem, *each, bottleneck) for each in simulated)

    result = Optimization(
        plans=plans,
        method=problem.metamodel.name,
        bottleneck=bottleneck,
        notes=(),
        front=tuple(score for _, score in front),
        inputs=inputs,
        effort=problem.effort,
    )
    remarks += notes.plan_notes(problem, space, result.best)
    remarks += _warnings_about(problem, result)
    for remark in remarks:
        warn(remark)
    spend(np.inf)
    return replace(result, notes=tuple(f"{remark[0].upper()}{remark[1:]}." for remark in remarks))


def _find(
    problem: Problem, space: PlanSpace, surveyed: Survey, judge: Judge, referee: Referee
) -> Lots:
    """Explore the front, and return the best plan near the target."""
    rng = np.random.default_rng(problem.seed(Stream.MOVES))
    seed = seeds.shifted_demand(problem, space, surveyed, judge)
    if judge.score(seed) == DIVERGED:
        raise InputError(
            f"the {problem.metamodel.name} metamodel diverges on every plan near the demand: use "
            "another method, or fit it to a range of loads that covers the forecast"
        )
    pilot = referee.run(seed, Stream.PILOT, problem.effort.pilot_replications)
    judge.correct(seed, pilot)
    bias = judge.score(seed).fill_rate - problem.inputs.service(pilot).mean

    first = [seeds.graded_plans(problem, space, seed), seeds.designed_plans(problem, space, rng)]
    evolve(problem, space, judge, np.concatenate(first), rng)
    aim = judge.within_reach(min(problem.inputs.fill_rate + bias, 1))
    plan = refine(problem, space, judge, aim, rng)
    # What the refinement has learnt improves the rest of the front too.
    judge.scores(seeds.graded_plans(problem, space, plan))
    if not problem.inputs.each_product or plan.shape[1] == 1:
        return plan
    # The ladder moves all products alike, so each one's own bias has to go first.
    check = referee.run(plan, Stream.PILOT, problem.effort.replications)
    simulated = [product.fill_rate for product in check.products.values()]
    aims = judge.fill_rates(plan[None])[0] - simulated + (aim - bias)
    return balanced(plan, space, judge, np.minimum(aims, max(aim, 1 - NEAR_THE_TOP)))


def _front(judge: Judge, spread: bool) -> list[tuple[Lots, Score]]:
    tried = list(judge.tried.values())
    return [tried[index] for index in non_dominated([score for _, score in tried], spread)]


def _judge_finalists(
    problem: Problem,
    ladder: Ladder,
    front: list[tuple[Lots, Score]],
    judge: Judge,
    referee: Referee,
) -> list[tuple[Lots, Evaluation]]:
    confirmed = confirm(problem, ladder, referee)
    taken = [score for plan, _ in confirmed if (score := judge.score(plan)) != DIVERGED]
    others = finalists.spread_out(problem, front, taken or [ladder.score(0)])
    return finalists.simulate_finalists(problem, referee, confirmed, others)


@contextmanager
def _quietly() -> Iterator[None]:
    """A search tries wild plans on purpose; what the samplers say of those helps nobody."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FabplanWarning)
        yield


def _warnings_about(problem: Problem, result: Optimization) -> list[str]:
    """What the metamodel has to say of the one plan that matters."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FabplanWarning)
        if result.best.predicted is not None:
            problem.metamodel.sample(result.best.plan, problem.inputs.start, seed=0, replications=1)
    said = (str(each.message) for each in caught if each.category is FabplanWarning)
    return list(dict.fromkeys(said))


def _identity(problem: Problem, surveyed: Survey) -> object:
    """All that the figures in a checkpoint depend on. The survey stands for the metamodel."""
    return [
        version("fabplan"),
        problem.inputs.as_dict(),
        asdict(problem.effort),
        problem.metamodel.name,
        [values.tolist() for values in asdict(surveyed).values()],
    ]


def _meter(problem: Problem, progress: Progress | None) -> Spend:
    """Report the nominal time that has been spent, in thousandths of the estimate."""
    total = problem.effort.seconds(problem.work)
    spent = 0.0

    def spend(seconds: float) -> None:
        nonlocal spent
        spent += seconds
        if progress:
            progress(1_000 if spent == np.inf else min(int(1_000 * spent / total), 990), 1_000)

    return spend

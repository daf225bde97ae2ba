"""Choosing the plans that the simulator judges beside the one at the target."""

from dataclasses import replace

import numpy as np

from fabsim.errors import InputError
from planning.evaluation.monte_carlo import MonteCarlo
from planning.evaluation.result import Evaluation
from planning.search.context import Lots, Problem, Stream
from planning.search.evaluators import NEAR_THE_TOP, Referee, Score
from planning.search.evolution import non_dominated
from planning.search.result import Finalist

_LEAST_DISTANCE = 0.04


def spread_out(problem: Problem, front: list[tuple[Lots, Score]], taken: list[Score]) -> list[Lots]:
    """Plans of `front` that are as far as can be from each other and from those `taken`.

    The ends are left out: fill rates far below the target, and dear plans that gain next to
    nothing on the highest.
    """
    scores = np.array([*taken, *(score for _, score in front)])
    cost, filled, std = scores.T
    top = filled.max()
    useful = (filled >= min(0.7 * top, problem.inputs.fill_rate - 0.1)) & (
        cost <= cost[filled >= top - NEAR_THE_TOP].min()
    )
    useful[: len(taken)] = True
    columns = [np.log(top - filled + 2 * NEAR_THE_TOP), cost, std][: 2 + problem.inputs.spread]
    places = np.column_stack(columns)
    places /= np.maximum(np.ptp(places[useful], axis=0), 1e-12)

    chosen = list(range(len(taken)))
    while len(chosen) < problem.effort.finalists:
        distance = np.linalg.norm(places[:, None] - places[chosen], axis=-1).min(1) * useful
        if not distance.max() >= _LEAST_DISTANCE:
            break
        chosen.append(int(distance.argmax()))
    return [front[index - len(taken)][0] for index in chosen[len(taken) :]]


def simulate_finalists(
    problem: Problem, referee: Referee, confirmed: list[tuple[Lots, Evaluation]], others: list[Lots]
) -> list[tuple[Lots, Evaluation]]:
    """`confirmed` and `others` with their figures, by rising cost, less those that are beaten."""
    effort, target = problem.effort, problem.inputs.fill_rate

    def score(figures: Evaluation) -> Score:
        return Score(figures.mean_cost, problem.inputs.service(figures).mean, figures.std_cost)

    aimed = score(confirmed[-1][1])
    finalists = list(confirmed)
    for plan in others:
        figures = referee.run(plan, Stream.FINAL, effort.outer_replications)
        if aimed.fill_rate >= target:
            rival = score(figures).fill_rate >= target and figures.mean_cost < aimed.mean_cost
        else:
            rival = score(figures).fill_rate >= aimed.fill_rate
        if rival:
            # A short run is not enough to take the aimed plan's place.
            figures = referee.run(plan, Stream.RIVAL, effort.replications)
        finalists.append((plan, figures))
    scores = [score(figures) for _, figures in finalists]
    return [finalists[index] for index in non_dominated(scores, problem.inputs.spread)]


def describe(problem: Problem, plan: Lots, simulated: Evaluation, bottleneck: str) -> Finalist:
    """A finalist with the metamodel's own, uncorrected figures beside the simulator's.

    They share the finalists' draws of demand, so that a difference is the metamodel's error more
    than noise.
    """
    inputs = problem.inputs
    stations = [station.name for station in inputs.fab.stations]
    load = inputs.limits.station_loads(plan)[:, stations.index(bottleneck)]
    finalist = Finalist(
        plan=problem.plan(plan),
        simulated=simulated,
        predicted=None,
        bottleneck_load=tuple(load.tolist()),
    )
    run = MonteCarlo(
        problem.metamodel,
        finalist.plan,
        inputs.start,
        problem.accounts,
        seed=problem.seed(Stream.FINAL),
        draws=problem.effort.draws,
        jobs=problem.jobs,
    )
    try:
        run.extend(simulated.replications)
    except InputError:
        return finalist
    return replace(finalist, predicted=run.summary.evaluation())

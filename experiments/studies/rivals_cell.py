"""One cell of the study ``rivals``: its problem, and every method tuned and scored on it."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from experiments.studies.clearing_functions import ClearingFunctions
from fabsim import Fab, InputError, Simulator, Start, analyse_capacity
from fabsim.sampling import Sampler
from metamodel.model import Model
from planning import Costs, Forecast, PlanningProblem
from planning.feedback.comparison_result import Comparison
from planning.feedback.context import PolicyContext, policy_context
from planning.feedback.decision import first_rule
from planning.feedback.linearised import LinearisedFab, Response
from planning.feedback.loop import Loop
from planning.feedback.policy import Observation, Policy
from planning.feedback.rule import FixedPlan
from planning.feedback.scoring import score
from planning.feedback.tuning import choose_replications, fill_rates, tune_safety
from planning.policies import mrp
from planning.problem.terminal import demand_ahead, following_demand
from planning.problem.values import Lots
from planning.search.budget import Budget, choose_effort
from planning.search.checkpoint import Checkpoint
from planning.search.context import Stream
from planning.search.evaluators import MetamodelEvaluator
from planning.search.fixed_lead_times import FixedLeadTimes
from planning.search.initial_population import fullest_plan
from planning.search.release_program import ReleaseProgram, tuned_plan
from planning.search.stages import quietly, search

# Each rival is set against the one of our plans that knows as much as it does.
OURS = {"replan": "fixed", "lp": "fixed", "acf": "fixed", "mrp": "replan"}

_COSTS = Costs(wip=12, stock=24, backlog=48)
_FIGURES = ("cost_at_target", "fill_rate", "bullwhip")
_LEAD_FACTORS = (1.0, 0.9, 1.1, 0.8, 1.2)
# Clearing functions whose implied cycle time is further from the fab's are left out.
SOUND = 0.15
_TUNING_PATHS = 32
# In choosing a lead time, a point of fill rate that is missed costs a tenth of the plan.
_MISS_PRICE = 10


def cell_problem(fab: Fab, weeks: int, load: float, cv: float, seed: int) -> PlanningProblem:
    """From a running fab, for demand that loads the bottleneck by `load` on average.

    Half of the variance of weekly demand is in the forecast, and half is its error. The stock is
    one deviation of the demand over a lead time, and a tenth of a week's demand.
    """
    capacity = analyse_capacity(fab)
    good = np.array(list(capacity.line_yield.values()))
    mean = load * capacity.capacity_per_week * np.array(capacity.mix) * good
    known = np.random.default_rng(seed).normal(size=(weeks, len(mean)))
    known = (known - known.mean(0)) / known.std(0)
    std = cv / math.sqrt(2) * mean

    def named(values: Lots) -> dict[str, Any]:
        return dict(zip(fab.product_names, values.T.tolist(), strict=True))

    forecast = Forecast(named(mean + std * known), std=named(std))
    settled = Start(warm_up=load, mix=capacity.mix)
    start = Start(wip=Simulator(fab).begin(settled, seed=seed).snapshot())
    lead_weeks = PlanningProblem(fab, forecast, start=start).lead_weeks
    stock = named(np.round(mean * (cv * np.sqrt(lead_weeks) + 0.1)))
    return PlanningProblem(fab, forecast, start=start, stock=stock, costs=_COSTS, seed=seed)


def run_cell(
    problem: PlanningProblem, model: Model | Sampler, replications: int | None, jobs: int | None
) -> dict[str, Any]:
    """JSON values: each method's figures, and the cycle time that the clearing functions imply."""
    context = policy_context(problem, model, None, jobs, replications)
    effort = choose_replications(context, replications)
    # What tuning leaves of the target is priced in the scores, so it needs few runs.
    effort = effort._replace(tuning=max(effort.scoring // 3, 8))
    budget = Budget(finalists=1, replications=replications)
    context = replace(context, effort=choose_effort(problem.forecast, context.work, budget))
    best = search(context, None, None).best
    # The rivals are tuned on the metamodel that our plans have, with the same correction.
    evaluator = MetamodelEvaluator(context, Checkpoint(), lambda seconds: None)
    evaluator.correct(best.plan.lots, best.simulated)
    evaluator.scores(np.array([best.plan.lots, fullest_plan(context, context.space)]))
    clearing = ClearingFunctions(problem, context.good_wip).fit(context)
    rates = problem.forecast.mean.mean(0) / problem.line_yield
    implied = float(rates @ clearing.cycle_weeks(rates) / (rates @ context.lead_weeks))

    found, tuning = first_rule(context, effort.tuning)
    results = {"replan": score(Loop(context, "replan", found.rule), tuning, effort.scoring, "")}
    methods = [("fixed", FixedPlan(best.plan.lots), math.nan)]
    with quietly():
        sound = clearing if abs(implied - 1) <= SOUND else None
        rivals = list(_rivals(context, evaluator, sound))
    factors = {}
    for name, policy, factors[name] in (*methods, *rivals):
        loop = Loop(context, name, policy)
        results[name] = score(loop, tune_safety(loop, effort.tuning), effort.scoring, "")
    comparison = Comparison(
        policies=results,
        method=context.metamodel.name,
        lead_weeks={},
        replications=effort.scoring,
        tuning_replications=effort.tuning,
        problem=problem,
    )
    figures = [key + end for key in _FIGURES for end in ("", "_halfwidth")]
    return {
        "replications": effort.scoring,
        "lead_weeks": float(rates @ context.lead_weeks / rates.sum()),
        "implied_cycle_time": implied,
        "methods": {
            name: {
                **{key: getattr(results[name], key) for key in figures},
                "lead_factor": factors.get(name, math.nan),
                "gap": asdict(comparison.difference(name, OURS[name])) if name in OURS else None,
            }
            for name in ("fixed", *OURS)
            if name in results
        },
    }


def _rivals(
    context: PolicyContext, evaluator: MetamodelEvaluator, clearing: ClearingFunctions | None
) -> Iterator[tuple[str, Policy | FixedPlan, float]]:
    """Each rival with its best lead time, and that as a multiple of the fab's."""
    problem, space = context.problem, context.space
    goals, plans = evaluator.within_reach(problem.fill_rate), {}

    def lp_cost(factor: float) -> float:
        model = FixedLeadTimes(problem, factor * context.lead_weeks, context.good_wip)
        plans[factor] = tuned_plan(ReleaseProgram(problem, space, model), space, evaluator, goals)
        cost, filled, _ = evaluator.score(plans[factor])
        return _priced(problem, cost, filled)

    lp_factor = min(_LEAD_FACTORS, key=lp_cost)
    yield "lp", FixedPlan(plans[lp_factor]), lp_factor
    if clearing is not None:
        program = ReleaseProgram(problem, space, clearing)
        # HiGHS can fail on a large fab's program, which should not cost the cell its other methods.
        with suppress(InputError):
            plan = tuned_plan(program, space, evaluator, goals, solves=2)
            yield "acf", FixedPlan(plan), math.nan

    nominal = plans[lp_factor]
    fab = LinearisedFab(
        context, Response(context, nominal), nominal, context.seed(Stream.TUNING), _TUNING_PATHS
    )
    factor = min(_LEAD_FACTORS, key=lambda factor: _least_cost(context, fab, _mrp(context, factor)))
    yield "mrp", _mrp(context, factor), factor


def _mrp(context: PolicyContext, lead_factor: float) -> Policy:
    """MRP that takes the lead time to be so many times the fab's."""
    forecast = context.problem.forecast
    ahead = partial(
        demand_ahead, forecast, following=following_demand(forecast, context.lead_weeks)
    )
    more = (ahead(lead_factor * context.lead_weeks) - ahead(context.lead_weeks))[1:]
    more -= more.mean(0)  # which the safety stock stands for

    def policy(now: Observation) -> Lots:
        return np.asarray(mrp(now) + more[now.week] / now.line_yield)

    return policy


def _least_cost(context: PolicyContext, fab: LinearisedFab, policy: Policy) -> float:
    """On the metamodel, at the best safety stock."""
    loop, problem = Loop(context, "mrp", policy), context.problem

    def cost(level: float) -> float:
        trials = loop.run(fab, level * context.noise)[1]
        return _priced(problem, trials.cost.sum(1).mean(), fill_rates(problem, trials).mean())

    return float(minimize_scalar(cost, bounds=(-2, 8), options={"xatol": 0.05}).fun)


def _priced(problem: PlanningProblem, cost: float, fill_rate: float) -> float:
    return cost * (1 + _MISS_PRICE * max(problem.fill_rate - fill_rate, 0))

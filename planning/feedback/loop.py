"""A policy in closed loop, week by week, with the simulator or with the linearised metamodel."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from fabsim.fab.routes import expected_supply
from fabsim.runtime.threads import map_threads
from fabsim.sampling import Paths
from planning.feedback.context import PolicyContext
from planning.feedback.policy import Observation, Policy, ask
from planning.feedback.rule import FeedbackRule, FixedPlan, State
from planning.feedback.terminal_condition import least_surplus
from planning.problem.accounting import Outcomes
from planning.problem.release_limits import ReleaseLimits
from planning.problem.values import Lots

# A replication that is quicker than this spends most of its time in Python, where threads wait.
_THREADS_PAY_SECONDS = 0.005
_PYTHON_SECONDS_A_WEEK = 2e-4
_MOST_AT_ONCE = 64

Decide = Callable[[int, State], Lots]
"""From the week and several replications' state to their releases, before the limits."""


class Plant(Protocol):
    """Replications of a fab in mid-run. `orders` have the shape (replications, weeks, products).

    Attributes:
        demand: From `Accounts.demand`, with one draw each.
    """

    demand: NDArray[np.float32]

    def observe(self, week: int, orders: Lots) -> tuple[Lots, Lots, Lots]:
        """WIP, good WIP and the supply so far, at the start of weeks 0, 1, ... in turn."""

    def settle(self, orders: Lots) -> Outcomes:
        """The accounts, once the end of the last week has been observed."""


class Trials(NamedTuple):
    """Runs of a policy. Arrays have the shape (replications, weeks, products).

    Attributes:
        cost: Without the axis of weeks.
        position: The inventory position that the policy saw; zero for a fixed plan.
    """

    cost: Lots
    short: Lots
    demand: Lots
    orders: Lots
    position: Lots

    @classmethod
    def of(cls, outcomes: Outcomes, orders: Lots, position: Lots) -> "Trials":
        cost, short = outcomes.product_cost[:, 0], outcomes.short[:, 0]
        return cls(cost, short, outcomes.mean_demand, orders, position)

    @classmethod
    def joined(cls, parts: Iterable["Trials"]) -> "Trials":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def close_loop(
    context: PolicyContext,
    plant: Plant,
    decide: Decide,
    limit: Callable[[ReleaseLimits, Lots], Lots] = ReleaseLimits.whole,
) -> tuple[Lots, State]:
    """The releases, and the states with an axis of weeks that has the end too.

    With N frozen weeks, a week's releases are decided N weeks ahead, so the state leaves out the
    forecast errors since then.
    """
    problem, lag = context.problem, context.frozen_weeks
    forecast = problem.forecast
    deliveries = plant.demand.reshape(len(plant.demand), forecast.weeks, -1, len(forecast.products))
    errors = deliveries.sum(2, dtype=np.float64) - forecast.mean
    latest = deliveries[:, :, -1] - forecast.mean / forecast.deliveries_per_week
    orders, states = np.zeros_like(errors), []
    known, error = np.zeros_like(errors[:, 0]), np.zeros_like(errors[:, 0])
    for week in range(forecast.weeks + 1):
        wip, good_wip, supply = plant.observe(week, orders)
        if week > lag:
            known, error = known + errors[:, week - lag - 1], latest[:, week - lag - 1]
        stock = problem.accounts.stock + supply - forecast.mean[:week].sum(0) - known
        states.append(State(wip, good_wip, stock, error))
        if week < forecast.weeks:
            orders[:, week] = limit(problem.limits.at(week), decide(week, states[-1]))
    return orders, State(*(np.stack(each, axis=1) for each in zip(*states, strict=True)))


def run_seconds(context: PolicyContext) -> float:
    """Roughly, the CPU time of one simulated replication in closed loop."""
    return context.work.simulator.seconds + context.problem.forecast.weeks * _PYTHON_SECONDS_A_WEEK


class SimulatedFab:
    """Replications of the simulator that advance in step, as a `Plant`."""

    def __init__(self, context: PolicyContext, seed: int, first: int, count: int) -> None:
        problem, self._context = context.problem, context
        self.demand = problem.accounts.demand(seed=seed, replications=count, first=first)
        self._runs = [
            context.simulator.begin(
                problem.start, seed=seed, replication=run, products=problem.forecast.products
            )
            for run in range(first, first + count)
        ]
        shape = count, problem.forecast.weeks * problem.fab.intervals_per_week + 1
        self._counts = np.zeros((3, *shape, len(problem.fab.products)), np.float32)
        self._counts[0, :, 0] = [run.wip for run in self._runs]
        self._supply = np.zeros((count, len(problem.forecast.products)))

    def observe(self, week: int, orders: Lots) -> tuple[Lots, Lots, Lots]:
        problem = self._context.problem
        span, columns = problem.fab.intervals_per_week, problem.accounts.columns
        if week:
            last_week = self._counts[:, :, (week - 1) * span + 1 : week * span + 1]
            for index, lots in enumerate(orders[:, week - 1].tolist()):
                named = dict(zip(problem.forecast.products, lots, strict=True))
                counts = self._runs[index].advance(named)
                gone = counts.departures + (0 if counts.scrapped is None else counts.scrapped)
                last_week[:, index] = counts.wip[1:], gone, counts.good
            self._supply = self._supply + last_week[2].sum(1, dtype=np.float64)[:, columns]
        wip = self._counts[0, :, week * span][:, columns].astype(np.float64)
        if self._context.lots_are_alike:
            return wip, wip * problem.line_yield, self._supply
        good = np.array([expected_supply(problem.fab, run.snapshot()) for run in self._runs])
        return wip, good[:, columns], self._supply

    def settle(self, orders: Lots) -> Outcomes:
        wip, gone, good = self._counts
        paths = Paths(wip, gone[:, 1:], supply=good[:, 1:])
        return self._context.problem.accounts.settle(paths, self.demand, orders)


@dataclass(frozen=True, eq=False)
class Loop:
    """One policy on one problem. A replication's fab and demand are the same for every policy.

    Attributes:
        margin: For a `Policy`, which knows nothing of the terminal condition: the good lots beyond
            the coming lead time's demand that it is made to order up to in the terminal weeks.
    """

    context: PolicyContext
    name: str
    policy: Policy | FeedbackRule | FixedPlan
    margin: Lots | float = 0.0

    def run(self, plant: Plant, safety: Lots) -> tuple[Outcomes, Trials]:
        orders, states = close_loop(self.context, plant, self._decide(plant, safety))
        outcomes = plant.settle(orders)
        return outcomes, Trials.of(outcomes, orders, states.position[:, :-1])

    def simulate(self, safety: Lots, stream: int, count: int) -> Iterator[tuple[Outcomes, Trials]]:
        """The first `count` replications of `stream` in the simulator, in chunks."""
        context, problem = self.context, self.context.problem
        work, seed = context.work.simulator, context.seed(stream)
        size, policy = min(work.chunk(1), _MOST_AT_ONCE), self.policy
        plan = policy.with_safety(context, safety) if isinstance(policy, FixedPlan) else None

        def chunk(first: int) -> tuple[Outcomes, Trials]:
            runs = min(size, count - first)
            if plan is None:
                return self.run(SimulatedFab(context, seed, first, runs), safety)
            paths = context.simulator.sample(
                problem.plan(plan), problem.start, seed=seed, replications=runs, first=first
            )
            demand = problem.accounts.demand(seed=seed, replications=runs, first=first)
            outcomes = problem.accounts.settle(paths, demand, plan)
            orders = np.broadcast_to(plan, (runs, *plan.shape))
            return outcomes, Trials.of(outcomes, orders, np.zeros_like(orders))

        threads = plan is not None or work.seconds > _THREADS_PAY_SECONDS
        return map_threads(chunk, range(0, count, size), jobs=context.jobs if threads else 1)

    def _decide(self, plant: Plant, safety: Lots) -> Decide:
        context, policy = self.context, self.policy
        if isinstance(policy, FeedbackRule):
            return policy.with_safety(safety).releases
        if isinstance(policy, FixedPlan):
            plan = policy.with_safety(context, safety)
            return lambda week, state: plan[week]
        problem, forecast = context.problem, context.problem.forecast
        demand = plant.demand.reshape(len(plant.demand), forecast.weeks, -1, len(safety))
        weekly = demand.sum(2, dtype=np.float64)
        limits = tuple(map(problem.limits.at, range(forecast.weeks)))
        memories: list[dict[str, Any]] = [{} for _ in weekly]
        floors = context.need + least_surplus(context, self.margin)

        def decide(week: int, state: State) -> Lots:
            surplus, lots = state.position - context.pipeline[week], []
            known = max(week - context.frozen_weeks, 0)
            for run, memory in enumerate(memories):
                # Copies, since a view would lead back to the demand that is still to come.
                now = Observation(
                    week=week,
                    products=forecast.products,
                    wip=state.wip[run].copy(),
                    stock=state.stock[run].copy(),
                    forecast=forecast.mean[week:],
                    past_demand=weekly[run, :known].copy(),
                    past_forecast=forecast.mean[:known],
                    error=state.error[run].copy(),
                    lead_weeks=context.lead_weeks,
                    need=context.need[week:],
                    surplus=surplus[run].copy(),
                    safety=safety.copy(),
                    limits=limits[week],
                    memory=memory,
                    line_yield=problem.line_yield.copy(),
                    later_limits=limits[week + 1 :],
                )
                lots.append(ask(self.name, policy, now))
            least = (floors[week] - surplus) / problem.line_yield
            return np.where(context.idle[week], 0.0, np.maximum(lots, least))

        return decide

"""Runs of a policy on the simulated fab, week by week."""

import traceback
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fabsim.errors import InputError
from fabsim.fab.messages import quoted
from fabsim.limits import MAX_LOTS_PER_WEEK
from fabsim.runtime.threads import map_threads
from fabsim.sampling import Paths
from planning.feedback.context import PolicyContext
from planning.feedback.policy import Observation, Policy
from planning.problem.accounting import Outcomes
from planning.problem.values import Lots, check_products
from planning.search.context import Stream

# A replication that is quicker than this spends most of its time in Python, where threads wait.
_THREADS_PAY_SECONDS = 0.005
_PYTHON_SECONDS_A_WEEK = 2e-4
_MOST_AT_ONCE = 64


@dataclass(frozen=True, eq=False)
class FixedPlan:
    """Releases, shape (weeks, products), that heed nothing. Safety stock is added at the start."""

    lots: Lots

    def with_safety(self, context: PolicyContext, safety: Lots) -> Lots:
        # Weeks round up one after another, so that tuning has steps finer than a lot.
        weeks = len(self.lots)
        stagger = (np.arange(weeks)[:, None] + 0.5) / weeks - 0.5
        return np.asarray(context.space.plans((self.lots.cumsum(0) + safety + stagger)[None])[0])


@dataclass(frozen=True, eq=False)
class Trials:
    """The books of some replications, and their orders, shape (replications, weeks, products)."""

    outcomes: Outcomes
    orders: Lots


def run_seconds(context: PolicyContext) -> float:
    """Roughly, the CPU time of one replication in closed loop."""
    weeks = context.problem.forecast.weeks
    return context.work.simulator.seconds + weeks * _PYTHON_SECONDS_A_WEEK


@dataclass(frozen=True, eq=False)
class Loop:
    """One policy on one problem. A replication's fab and demand are the same for every policy."""

    context: PolicyContext
    name: str
    policy: Policy | FixedPlan

    def run(
        self, safety: Lots, stream: Stream, replications: int, draws: int = 1
    ) -> Iterator[Trials]:
        """The first `replications` of `stream`, in chunks.

        Only a fixed plan can meet several `draws` of demand on one path of the fab.
        """
        context = self.context
        work, seed = context.work.simulator, context.seed(stream)
        size = min(work.chunk(draws), _MOST_AT_ONCE)
        policy = self.policy
        plan = policy.with_safety(self.context, safety) if isinstance(policy, FixedPlan) else None

        def chunk(first: int) -> Trials:
            count = min(size, replications - first)
            demand = context.problem.accounts.demand(
                seed=seed, replications=count, first=first, draws=draws
            )
            if plan is None:
                paths, orders = self._closed(safety, demand[:, 0].astype(np.float64), seed, first)
            else:
                orders = np.broadcast_to(plan, (count, *plan.shape))
                paths = context.simulator.sample(
                    context.problem.plan(plan),
                    context.problem.start,
                    seed=seed,
                    replications=count,
                    first=first,
                )
            return Trials(context.problem.accounts.settle(paths, demand), orders)

        threads = plan is not None or work.seconds > _THREADS_PAY_SECONDS
        return map_threads(chunk, range(0, replications, size), jobs=context.jobs if threads else 1)

    def _closed(self, safety: Lots, demand: Lots, seed: int, first: int) -> tuple[Paths, Lots]:
        """Advance several replications in step, so that the books are kept on whole arrays."""
        context = self.context
        forecast, columns = context.problem.forecast, context.problem.accounts.columns
        simulator, count = context.simulator, len(demand)
        runs = [
            simulator.begin(
                context.problem.start,
                seed=seed,
                replication=first + run,
                products=forecast.products,
            )
            for run in range(count)
        ]
        span, width = simulator.intervals_per_week, len(simulator.products)
        wip = np.empty((count, forecast.weeks * span + 1, width), np.float32)
        departures = np.empty_like(wip[:, 1:])
        wip[:, 0] = [run.wip for run in runs]
        deliveries = demand.reshape(count, forecast.weeks, forecast.deliveries_per_week, -1)
        weekly = deliveries.sum(2)
        errors = deliveries[:, :, -1] - forecast.mean / forecast.deliveries_per_week
        stock = np.tile(context.problem.accounts.stock, (count, 1))
        orders = np.empty(weekly.shape)
        memories: list[dict[str, Any]] = [{} for _ in runs]

        for week in range(forecast.weeks):
            in_process = wip[:, week * span, columns].astype(np.float64)
            surplus = stock + in_process - context.pipeline[week]
            for run, memory in enumerate(memories):
                # Copies, since a view would lead back to the demand that is still to come.
                now = Observation(
                    week=week,
                    products=forecast.products,
                    wip=in_process[run].copy(),
                    stock=stock[run].copy(),
                    forecast=forecast.mean[week:],
                    past_demand=weekly[run, :week].copy(),
                    past_forecast=forecast.mean[:week],
                    error=errors[run, week - 1].copy() if week else np.zeros(len(columns)),
                    lead_weeks=context.lead_weeks,
                    need=context.need[week:],
                    surplus=surplus[run].copy(),
                    safety=safety.copy(),
                    limits=context.problem.limits,
                    memory=memory,
                )
                orders[run, week] = self._ask(now)
            wanted = context.with_terminal_condition(orders[:, week], surplus, week)
            orders[:, week] = context.problem.limits.whole(wanted)
            intervals = slice(week * span, (week + 1) * span)
            for run, lots in enumerate(orders[:, week].tolist()):
                counts = runs[run].advance(dict(zip(forecast.products, lots, strict=True)))
                wip[run, 1:][intervals], departures[run, intervals] = (
                    counts.wip[1:],
                    counts.departures,
                )
            stock += departures[:, intervals].sum(1)[:, columns] - weekly[:, week]
        return Paths(wip, departures), orders

    def _ask(self, now: Observation) -> Lots:
        """The policy's answer, checked: it may be the user's own."""
        assert not isinstance(self.policy, FixedPlan)
        try:
            answer = self.policy(now)
        except Exception as error:
            place = f"policy {self.name!r} failed in week {now.week + 1}"
            raise InputError(f"{place}: {describe_failure(error)}") from error
        if isinstance(answer, Mapping):
            check_products(f"the answer of policy {self.name!r}", answer, now.products)
            answer = [answer.get(product, 0) for product in now.products]
        try:
            lots = np.asarray(answer, dtype=np.float64).reshape(len(now.products))
        except (TypeError, ValueError, OverflowError):
            lots = np.array([np.nan])
        if np.isnan(lots).any():
            raise InputError(
                f"policy {self.name!r} gave {quoted(answer)} in week {now.week + 1}: return a "
                f"number of lots for each of the {len(now.products)} products"
            )
        return np.minimum(lots, MAX_LOTS_PER_WEEK)


def describe_failure(error: BaseException) -> str:
    """An error in a user's code, with the last line of that code that it passed through."""
    root = Path(__file__).parent.parent
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if Path(frame.filename).is_file()
        and not Path(frame.filename).is_relative_to(root)
        and "site-packages" not in frame.filename
    ]
    place = f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {' '.join(str(error).split())[:300]}{place}"

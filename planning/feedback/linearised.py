"""The metamodel in closed loop, by linearisation around a nominal plan.

A metamodel samples fixed plans only. Its paths under the nominal plan carry the congestion and the
noise, and each path's own releases move it by the mean response to a lot more in each week:

    path(releases) = path(nominal) + J · (releases − nominal)

Arrays run over (paths, weeks or instants, products).
"""

from enum import IntEnum

import numpy as np

from fabsim.errors import InputError
from fabsim.sampling import Paths, has_capability
from planning.feedback.context import PolicyContext
from planning.problem.accounting import Outcomes
from planning.problem.values import Lots
from planning.search.context import Stream
from planning.search.stages import quietly

_MOST_GROUPS = 3
_STEP_SHARE, _LEAST_STEP = 0.08, 3
_RESPONSE_PATHS, _MEAN_PATHS = 64, 256
_LEAD_SPREAD = np.linspace(0.85, 1.15, 5)
_SAMPLING_SECONDS = 1.0


class Series(IntEnum):
    """Lots in process, good lots finished so far, and lots released so far."""

    WIP, SUPPLY, RELEASED = range(3)


class Response:
    """J: what one more lot in a week does to the mean WIP and supply at every instant.

    A lot comes out about a lead time later. Central differences on the metamodel add what it
    does to the queues, for each week and each of up to three groups of products.
    """

    def __init__(self, context: PolicyContext, nominal: Lots) -> None:
        problem, seed = context.problem, context.seed(Stream.RULE)
        weeks, products = nominal.shape
        begins = np.maximum(np.arange(weeks), problem.accounts.elapsed)[:, None]
        lengths = np.arange(1, weeks + 1)[:, None] - begins
        since = (context.instants - begins) / lengths
        delays = np.multiply.outer(_LEAD_SPREAD, context.lead_weeks)[..., None, None] / lengths
        released, finished = np.clip(since, 0, 1), np.clip(since - delays, 0, 1).mean(0)
        # Shape (2, products, weeks, instants).
        self._own = np.stack([released - finished, finished * problem.line_yield[:, None, None]])

        # Differences of the simulator would be too dear, or else too noisy.
        count = min(products, _MOST_GROUPS) * (
            not has_capability(context.metamodel, "discrete_event")
        )
        ranks = np.argsort(np.argsort(context.lead_weeks))
        self._groups = (ranks[:, None] * count // products == np.arange(count)).astype(np.float64)
        shared = np.zeros((2, weeks, count, len(context.instants), products))
        usual = problem.forecast.mean.mean(0) + 1e-6
        for group, lots in enumerate(self._groups.T * usual):
            step = np.diff(
                (lots.cumsum() * max(_STEP_SHARE, _LEAST_STEP / lots.sum())).round(), prepend=0
            )
            for week in range(weeks):
                more, less = nominal.round(), nominal.round()
                more[week] += step
                less[week] = np.maximum(less[week] - step, 0)
                up, down = (
                    _sample(context, plan, seed, _RESPONSE_PATHS).mean(1) for plan in (more, less)
                )
                change, moved = up - down, more[week] - less[week]
                # Random releases are not quite the planned ones, and that noise would never fade.
                luck = change[Series.RELEASED] - released[week, :, None] * moved
                change[Series.SUPPLY] -= luck * problem.line_yield
                rest = change[:2] - self._own[:, :, week].mT * moved
                shared[:, week, group] = rest * (released[week, :, None] > 0) / moved.sum()
        self._shared = shared.reshape(2, weeks * count, *shared.shape[3:])

    def effect(self, extra: Lots, series: Series, instants: slice = np.s_[:]) -> Lots:
        """J · `extra`, at these instants."""
        own = (extra.transpose(2, 0, 1) @ self._own[series][:, :, instants]).transpose(1, 2, 0)
        by_group = (extra @ self._groups).reshape(len(extra), -1)
        return np.asarray(own + np.tensordot(by_group, self._shared[series][:, instants], 1))

    def transposed(self, slopes: Lots, series: Series, instants: slice = np.s_[:]) -> Lots:
        """Jᵀ · `slopes`: from slopes in a series at these instants to slopes in the releases."""
        own = (slopes.transpose(2, 0, 1) @ self._own[series][:, :, instants].mT).transpose(1, 2, 0)
        by_group = np.tensordot(slopes, self._shared[series][:, instants], ((1, 2), (1, 2)))
        return np.asarray(own + by_group.reshape(*own.shape[:2], -1) @ self._groups.T)


class LinearisedFab:
    """The first `count` replications of the metamodel and the demand for `seed`, as a `Plant`.

    Args:
        extra_stock: Added to the starting stock, by path and product.
        noise: Without it all paths are the mean one, and only demand sets them apart.
    """

    def __init__(
        self,
        context: PolicyContext,
        response: Response,
        nominal: Lots,
        seed: int,
        count: int,
        *,
        extra_stock: Lots | float = 0.0,
        noise: bool = True,
    ) -> None:
        self._context, self.response, self.nominal = context, response, nominal
        paths = _sample(context, nominal, seed, count if noise else min(count, _MEAN_PATHS))
        if not noise:
            paths = np.repeat(paths.mean(1, keepdims=True), count, axis=1)
        self.demand = context.problem.accounts.demand(seed=seed, replications=count)
        self._extra_stock = extra_stock + np.zeros_like(paths[0, :, 0])
        # The mean of output and good WIP together follows from the releases, whatever is scrapped.
        good = context.problem.line_yield
        wip, supply, released = paths[:, :, :: context.accounts.intervals_per_week]
        position = good * wip + supply
        self._position = position - position.mean(0) + good * released.mean(0)
        self._position += context.pilot.supply
        self._paths = paths[:2]

    def observe(self, week: int, orders: Lots) -> tuple[Lots, Lots, Lots]:
        extra = orders - self.nominal
        extra[:, week:] = 0
        now = self.instant(week)
        wip, supply = (self.series(extra, each, now)[:, 0] for each in (Series.WIP, Series.SUPPLY))
        position = self._position[:, week] + self._context.problem.line_yield * extra.sum(1)
        return wip, position - supply, supply + self._extra_stock

    def settle(self, orders: Lots) -> Outcomes:
        extra = orders - self.nominal
        return self.outcomes(
            self.series(extra, Series.WIP), self.series(extra, Series.SUPPLY), orders
        )

    def instant(self, week: int) -> slice:
        """The start of `week` among the instants."""
        index = week * self._context.accounts.intervals_per_week
        return np.s_[index : index + 1]

    def series(self, extra: Lots, series: Series, instants: slice = np.s_[:]) -> Lots:
        """The paths when `extra` lots are released beyond the nominal ones."""
        effect = self.response.effect(extra, series, instants)
        return np.asarray(self._paths[series][:, instants] + effect)

    def outcomes(self, wip: Lots, supply: Lots, orders: Lots) -> Outcomes:
        paths = Paths(wip, np.diff(supply, axis=1))  # type: ignore[arg-type]
        return self._context.accounts.settle(paths, self.demand, orders, self._extra_stock)


def _sample(context: PolicyContext, plan: Lots, seed: int, count: int) -> Lots:
    """Each `Series`, shape (3, paths, instants, products). Dear paths are used more than once."""
    problem, sampler, work = context.problem, context.metamodel, context.work.metamodel
    drawn = count
    if has_capability(sampler, "discrete_event"):
        drawn = work.replications_in(_SAMPLING_SECONDS, min(8, count), count)
    size, chunks = max(work.chunk(1), _RESPONSE_PATHS), []
    for first in range(0, drawn, size):
        runs = {"seed": seed, "replications": min(size, drawn - first), "first": first}
        with quietly():
            paths = sampler.sample(problem.plan(plan), problem.start, **runs)
        gone = paths.departures if paths.scrapped is None else paths.departures + paths.scrapped
        series = np.zeros((3, *paths.wip.shape))
        series[0] = paths.wip
        np.cumsum(paths.good, axis=1, out=series[1, :, 1:])
        np.cumsum(gone, axis=1, out=series[2, :, 1:])
        series = _interpolate(series, context.instants * sampler.intervals_per_week)
        series[2] += series[0] - series[0, :, :1]
        chunks.append(series[..., problem.accounts.columns])
    series = np.concatenate(chunks, axis=1)[:, np.arange(count) % drawn]
    if not np.isfinite(series).all():
        raise InputError(f"the {sampler.name} metamodel diverges on this forecast: use another")
    return series


def _interpolate(values: Lots, places: Lots) -> Lots:
    """Linearly, along the last axis but one."""
    low = np.minimum(places.astype(np.int64), values.shape[-2] - 2)
    part = (places - low)[:, None]
    return np.asarray(values[..., low, :] * (1 - part) + values[..., low + 1, :] * part)

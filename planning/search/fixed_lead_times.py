"""Fractional lead times (Hackman and Leachman): a model of production for the linear program.

A lot reaches each step a fixed time after its release, whatever the load. With m + f weeks to a
step and a week's lots released evenly, the lots that pass it in week t are

    (1 − f) R[t − m] + f R[t − m − 1],

and today's lots add constants. Each station's work in a week is bounded by its capacity then.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from fabsim.engine.zones import expected_minutes
from fabsim.fab import routes
from fabsim.fab.calendar import capacity_shares, open_shares
from fabsim.fab.capacity import analyse_capacity
from fabsim.fab.schema import MINUTES_PER_WEEK
from planning.problem.accounting import DAYS_PER_WEEK
from planning.problem.problem import PlanningProblem
from planning.problem.values import Lots
from planning.search.linear_program import LinearProgram, Matrix, Span, differences
from planning.search.release_program import GoodOutput, cost_rates, period_edges

_HOURS_PER_WEEK = 168
_INSTANTS_A_WEEK = 28
# A start without a snapshot has its WIP at so many even distances along the lead time.
_POSITIONS = 420
# In units of M, of which a lot below zero costs two: so a lasting overload never pays.
_OVERLOAD_PRICE = 3


@dataclass(frozen=True, eq=False, kw_only=True)
class TimedRoute:
    """One product's steps, and its lots in process. Times are in weeks from a lot's release.

    Attributes:
        station: Each step's, as an index.
        work: The share of that station's usual week that a released lot takes at the step.
        ends, passes: When a lot leaves the step, and when it is half processed.
        reached: The chance that a lot gets to the step.
        lots, step, progress, hold: Of today's lots: how many, the index of their step, the time
            that counts as gone by, and the time until they go on.
        good: The good lots to expect of them.
    """

    station: NDArray[np.int64]
    work: Lots
    ends: Lots
    passes: Lots
    reached: Lots
    lots: Lots
    step: NDArray[np.int64]
    progress: Lots
    hold: Lots
    good: Lots


def timed_routes(problem: PlanningProblem, lead_weeks: Lots, supply: Lots) -> list[TimedRoute]:
    """Steps share a lead time by their process times. `supply` stands in for a snapshot."""
    fab, load, timed = problem.fab, analyse_capacity(problem.fab).load, []
    rows = {station.name: row for row, station in enumerate(fab.stations)}
    for column, lead, at_hand in zip(problem.accounts.columns, lead_weeks, supply, strict=True):
        product = fab.products[column]
        station = np.array([rows[step.station] for step in product.route])
        minutes = [routes.machine_minutes(fab, step, product.wafers) for step in product.route]
        work = np.multiply(minutes, routes.visits(product.route)) + 1e-12
        raw = expected_minutes(fab, product) / MINUTES_PER_WEEK + 1e-12
        spans = raw / raw.sum() * lead
        ends, raw, survival = spans.cumsum(), np.minimum(raw, spans), routes.survival(product.route)
        if (snapshot := problem.start.wip) is None:
            progress = (np.arange(_POSITIONS) + 0.5) / _POSITIONS * lead
            step, hold, size = ends.searchsorted(progress), 0 * progress, 1.0
            lots = np.full(_POSITIONS, at_hand / (survival[step] * product.mean_yield).sum())
        else:
            own = [x for x in snapshot.lots if x.product == product.name and not x.held_for_good]
            step, lots = np.array([lot.step - 1 for lot in own], np.int64), np.ones(len(own))
            left = np.array([lot.remaining for lot in own], np.float64) / MINUTES_PER_WEEK
            progress = ends[step] - np.where(np.isnan(left), (spans + raw)[step] / 2, left)
            hold = np.array([lot.hold or 0 for lot in own]) / MINUTES_PER_WEEK
            size = np.array([lot.wafers or product.wafers for lot in own]) / product.wafers
        timed.append(
            TimedRoute(
                station=station,
                work=work / np.bincount(station, work)[station] * load[station, column],
                ends=ends,
                passes=ends - raw / 2,
                reached=survival[0] / survival,
                lots=lots,
                step=step,
                progress=progress,
                hold=hold,
                good=lots * size * survival[step] * product.mean_yield,
            )
        )
    return timed


def weekly_capacity(problem: PlanningProblem) -> Lots:
    """What the planned products have of each station's usual week, shape (weeks, stations)."""
    fab, (weeks, products) = problem.fab, problem.forecast.mean.shape
    hours = weeks * _HOURS_PER_WEEK
    left = np.clip(np.arange(1, hours + 1) - problem.start.elapsed / 60, 0, 1)[:, None]
    opened = open_shares(fab, hours, 60)
    shares = capacity_shares(fab, problem.start.calendar, hours, 60) * opened / opened.mean(0)
    free = (shares - problem.limits.station_loads(np.zeros(products))) * left
    return np.asarray(free.reshape(weeks, _HOURS_PER_WEEK, -1).mean(1).clip(0))


def released_by(problem: PlanningProblem, instants: Lots) -> Lots:
    """The share of each week's lots that is released by `instants`; weeks are a new last axis."""
    ends = np.arange(1, problem.forecast.weeks + 1)
    begins = np.maximum(ends - 1, problem.accounts.elapsed)
    return np.asarray(np.clip((instants[..., None] - begins) / (ends - begins), 0, 1))


class FixedLeadTimes:
    """A `ProductionModel`.

    Args:
        lead_weeks: From release to finish, by product.
        supply: The good lots to expect of the initial WIP, by product.
    """

    def __init__(self, problem: PlanningProblem, lead_weeks: Lots, supply: Lots) -> None:
        self._problem, self._lead_weeks = problem, lead_weeks
        self._routes = timed_routes(problem, lead_weeks, supply)

    def add_to(self, program: LinearProgram, releases: Span, price: float) -> GoodOutput:
        problem, edges = self._problem, period_edges(self._problem)
        self._add_capacity(program, releases, price)
        count = problem.forecast.weeks * _INSTANTS_A_WEEK
        instants = (np.arange(count) + 0.5) / _INSTANTS_A_WEEK
        finished = released_by(problem, instants[:, None] - self._lead_weeks)
        inside = released_by(problem, instants[:, None]) - finished
        rates = np.repeat(cost_rates(problem, "wip"), _INSTANTS_A_WEEK, axis=0)
        days = DAYS_PER_WEEK / _INSTANTS_A_WEEK
        program.cost(releases, days * np.einsum("ipw,ip->wp", inside, rates))

        output = np.diff(released_by(problem, edges[:, None] - self._lead_weeks), axis=0)
        period, product, week = at = np.nonzero(output > 1e-9)
        products = len(self._routes)
        places = period * products + product, week * products + product
        shape = len(output) * products, releases.stop - releases.start
        matrix = sparse.csr_array((output[at] * problem.line_yield[product], places), shape=shape)
        todays = [
            np.histogram(self._when(route, route.ends[-1:])[:, 0], edges, weights=route.good)[0]
            for route in self._routes
        ]
        return GoodOutput({releases: matrix}, np.transpose(todays))

    def _when(self, route: TimedRoute, times: Lots) -> Lots:
        """When today's lots reach these points of their route, shape (lots, points)."""
        ahead = np.maximum(times - route.progress[:, None] - 1e-9, 0)
        return np.asarray(self._problem.accounts.elapsed + route.hold[:, None] + ahead)

    def _add_capacity(self, program: LinearProgram, releases: Span, price: float) -> None:
        """Today's lots alone may overload a week, so work can be put off, at a price."""
        problem, room = self._problem, weekly_capacity(self._problem)
        (weeks, stations), products = room.shape, len(self._routes)
        loads: Matrix = sparse.csr_array((room.size, weeks * products))
        heaviest = np.full(stations, 1e-12)
        for p, route in enumerate(self._routes):
            at_station = np.eye(stations)[route.station] * route.work[:, None]
            heaviest = np.maximum(heaviest, at_station.sum(0))
            edges = np.arange(weeks + 1)[:, None] - route.passes
            passing = np.diff(released_by(problem, edges), axis=0)
            load: Matrix = (at_station.T @ passing).reshape(room.size, weeks)
            loads += sparse.kron(sparse.csr_array(load), np.eye(1, products, p), format="csr")

            week = self._when(route, route.passes).astype(np.int64)
            to_do = (route.passes > route.progress[:, None]) & (week < weeks)
            work = np.outer(route.lots / route.reached[route.step], route.work)
            cells = (week * stations + route.station)[to_do]
            room -= np.bincount(cells, work[to_do], room.size).reshape(room.shape)
        # Rows count in lots of the product that loads the station most.
        per_lot = sparse.diags_array(np.tile(1 / heaviest, weeks))
        put_off = program.variables(room.size, cost=_OVERLOAD_PRICE * price)
        terms = {releases: per_lot @ loads, put_off: -differences(weeks, stations)}
        program.rows(terms, high=room / heaviest)

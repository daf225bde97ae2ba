"""The planning problem, which every solver takes."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fabsim.campaign.design import check_release
from fabsim.engine.start import first_week_lots, resolve_start
from fabsim.errors import InputError, warn
from fabsim.estimates import Estimate
from fabsim.fab.calendar import check_calendar
from fabsim.fab.model import Fab, require_fab
from fabsim.fab.routes import line_yield
from fabsim.fab.schema import MINUTES_PER_WEEK
from fabsim.files.limit_tables import WeeklyLimits
from fabsim.files.weeks.clock import align_weeks
from fabsim.limits import MAX_SEED, check_count
from fabsim.sampling import Plan, Release, Start
from planning.problem.accounting import Accounts, Outcomes, check_kinds
from planning.problem.costs import Costs
from planning.problem.forecast import Forecast
from planning.problem.lead_times import lead_weeks
from planning.problem.release_limits import ReleaseLimits
from planning.problem.values import ByProduct, Lots, check_products
from planning.problem.weekly_limits import checked_frozen, limits_after, limits_as_dict, week_bounds


@dataclass(frozen=True, eq=False)
class PlanningProblem:
    """Choose whole lots x[t, p] to release, by week t and product p, so as to

        minimise    E[cost(x)]
        subject to  E[lots filled when due / lots demanded] ≥ fill_rate,
                    x[t] within the release limits, and the terminal condition.

    It is checked once, when it is made. ``dataclasses.replace`` makes a variation of it.

    Attributes:
        fab: From `fabsim.load_fab`.
        forecast: The demand. It sets the weeks and the products to plan.
        start: The initial state. By default the fab's own WIP, or else a fab that has settled at
            the forecast's first week, so that all plans start alike. It holds the calendar. The
            forecast's weeks that a dated snapshot shows to be over are dropped.
        stock: Finished lots at the start, in all or by product; negative for a backlog.
        costs: Per lot and day.
        last_release: Last week's releases, in all or by product, for the cost of changing them.
        fill_rate: The target, as a share. With a backlog cost it may be 0.
        each_product: Every product must meet the target, not only all of them together.
        each_week: Every week that a release can still reach must meet it.
        release: How a week's lots are spaced: ``even`` or ``poisson``.
        min_release, max_release: Lots a week, in all or by product. By default no station is
            loaded beyond 95%, or beyond the fab's own releases if they load it more.
        weekly_limits: From `fabsim.read_limits`, for the forecast's weeks.
        frozen: Each product's lots in the first weeks, which no solver may change.
        open_end: Drop the terminal condition, and so ask nothing of the last WIP and stock.
        spread: Make the standard deviation of cost a third objective of the search.
        seed: Of the sampled futures, on which all plans are compared.

    Example:
        >>> import fabsim, planning
        >>> forecast = planning.Forecast({"A": [90, 110, 100]}, std=8)
        >>> problem = planning.PlanningProblem(fabsim.load_fab("nine-station"), forecast, stock=10)
        >>> problem.limits.describe()
        '0 to 119 lots a week, no station loaded beyond 95%'
    """

    fab: Fab
    forecast: Forecast
    start: Start = field(default=Start(), kw_only=True)
    stock: ByProduct = field(default=0, kw_only=True)
    costs: Costs = field(default=Costs(), kw_only=True)
    last_release: ByProduct | None = field(default=None, kw_only=True)
    fill_rate: float = field(default=0.95, kw_only=True)
    each_product: bool = field(default=False, kw_only=True)
    each_week: bool = field(default=False, kw_only=True)
    release: Release = field(default="even", kw_only=True)
    min_release: ByProduct = field(default=0, kw_only=True)
    max_release: ByProduct | None = field(default=None, kw_only=True)
    weekly_limits: WeeklyLimits | None = field(default=None, kw_only=True)
    frozen: Mapping[str, Sequence[float]] | None = field(default=None, kw_only=True)
    open_end: bool = field(default=False, kw_only=True)
    spread: bool = field(default=False, kw_only=True)
    seed: int = field(default=0, kw_only=True)
    weeks_over: int = field(init=False, default=0, repr=False)
    accounts: Accounts = field(init=False, repr=False)
    limits: ReleaseLimits = field(init=False, repr=False)

    def __post_init__(self) -> None:
        fab = self.fab
        require_fab(fab)
        check_release(self.release)
        check_kinds(self.forecast, self.costs)
        self._set(start=initial_state(fab, self.start, self.forecast))
        if not self.start.elapsed:
            self._drop_the_past()
        if self.start.calendar is not None:
            check_calendar(fab, self.start.calendar)
        accounts = Accounts(
            fab.product_names,
            fab.intervals_per_week,
            self.forecast,
            self.costs,
            self.stock,
            last_release=self.last_release,
            elapsed=self.start.elapsed / MINUTES_PER_WEEK,
        )
        forecast, flags = accounts.forecast, ("each_product", "each_week", "open_end", "spread")
        last = zip(forecast.products, accounts.last_release.tolist(), strict=True)
        frozen = checked_frozen(self.frozen, forecast)
        weeks = week_bounds(fab, forecast, self.start, self.weekly_limits, frozen)
        self._set(
            accounts=accounts,
            forecast=forecast,
            costs=accounts.costs,
            stock=dict(zip(forecast.products, accounts.stock.tolist(), strict=True)),
            last_release={name: lots for name, lots in last if not np.isnan(lots)} or None,
            fill_rate=check_fill_rate(self.fill_rate, "backlog" in accounts.rates),
            frozen=frozen,
            limits=ReleaseLimits(fab, forecast.products, self.min_release, self.max_release, weeks),
            seed=check_count("seed", self.seed, 0, MAX_SEED),
            **{flag: bool(getattr(self, flag)) for flag in flags},
        )

    def _set(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def _drop_the_past(self) -> None:
        """Begin at the snapshot's time."""
        start, forecast = self.start, self.forecast
        over, elapsed = align_weeks(forecast.labels, start.wip, name="the forecast")
        count = forecast.deliveries_per_week
        if past := int(elapsed / MINUTES_PER_WEEK * count):
            warn(
                f"{past} of the {count} deliveries of week {forecast.labels[over]} were due before "
                "the snapshot, so they are taken to have left the stock"
            )
        if over or elapsed:
            calendar = start.calendar and start.calendar.shifted(over)
            self._set(
                weeks_over=over,
                start=replace(start, elapsed=elapsed, calendar=calendar),
                forecast=forecast.after(over, 1 - past / count),
                costs=self.costs and self.costs.after(over),
                weekly_limits=self.weekly_limits and limits_after(self.weekly_limits, over),
            )

    @cached_property
    def line_yield(self) -> Lots:
        """By product, the good share of a released lot, after scrap and yield."""
        return np.array([line_yield(self.fab.products[p]) for p in self.accounts.columns])

    @cached_property
    def lead_weeks(self) -> Lots:
        """By product, a rough lead time by calculation. Solvers estimate their own."""
        return lead_weeks(self.fab, self.forecast, self.start)

    @cached_property
    def reachable(self) -> NDArray[np.bool_]:
        """The weeks that end over half a week after a lead time from now: (weeks, products)."""
        ends = np.arange(1, self.forecast.weeks + 1) - self.accounts.elapsed
        return np.asarray(ends[:, None] >= self.lead_weeks + 0.5)

    @property
    def stock_by_product(self) -> Mapping[str, float]:
        return dict(zip(self.forecast.products, self.accounts.stock.tolist(), strict=True))

    @property
    def scope(self) -> str:
        """In words, for what the target must hold; empty if only for all demand together."""
        return " ".join(
            ["for each product"] * self.each_product + ["in each week"] * self.each_week
        )

    @property
    def wip_digest(self) -> str | None:
        """Tells one snapshot from another."""
        wip = self.start.wip
        return hashlib.sha256(wip.model_dump_json().encode()).hexdigest() if wip else None

    def plan(self, lots: NDArray[Any]) -> Plan:
        """`lots`, shape (weeks, products), with the forecast's names."""
        forecast = self.forecast
        return Plan(
            dict(zip(forecast.products, lots.T, strict=True)),
            labels=forecast.labels if len(lots) == forecast.weeks else (),
        )

    def remaining(self, plan: Plan) -> Plan:
        """`plan` without the weeks that are over, if it has them as the forecast did."""
        over = self.weeks_over
        if not (over and isinstance(plan, Plan) and plan.weeks == self.forecast.weeks + over):
            return plan
        periods = plan.periods_per_week
        lots = dict(zip(plan.products, plan.lots[over * periods :].T, strict=True))
        numbered = plan.labels[0] == "1"
        return Plan(lots, labels=() if numbered else plan.labels[over:], periods_per_week=periods)

    def fill_rates(self, outcomes: Outcomes) -> Lots:
        """The fill rates that must meet the target, shape (weeks or 1, products or 1).

        A week that no release can reach counts as 1.
        """
        if self.each_week:
            short, demanded = outcomes.short.mean((0, 1)), outcomes.mean_demand.mean(0)
            return np.asarray(1 - self.pooled(short) / np.maximum(self.pooled(demanded), 1e-9))
        if not self.each_product:
            return np.full((1, 1), outcomes.fill_rate.mean())
        short, demanded = outcomes.totals
        return np.asarray(1 - (short / np.maximum(demanded, 1)).mean((0, 1))[None])

    def pooled(self, lots: Lots) -> Lots:
        """`lots`, shape (..., weeks, products), added up for each of the `fill_rates`."""
        lots = lots if self.each_product else lots.sum(-1, keepdims=True)
        if not self.each_week:
            return np.asarray(lots.sum(-2, keepdims=True))
        return lots * (
            self.reachable if self.each_product else self.reachable.all(1, keepdims=True)
        )

    def services(self, evaluation: Any) -> tuple[Lots, Lots]:
        """The `fill_rates` of an `Evaluation`, and their half-widths."""
        held = evaluation.products.values() if self.each_product else [evaluation]
        held = [each.weekly if self.each_week else each for each in held]
        filled, halfwidth = (
            np.array([getattr(each, key) for each in held]).reshape(len(held), -1).T
            for key in ("fill_rate", "fill_rate_halfwidth")
        )
        counted = self.pooled(np.ones_like(self.forecast.mean)) > 0
        return np.where(counted, filled, 1), np.where(counted, halfwidth, 0)

    def service(self, evaluation: Any) -> Estimate:
        """The lowest of the `services`."""
        filled, halfwidth = self.services(evaluation)
        return Estimate(float(filled.min()), float(halfwidth.flat[filled.argmin()]))

    def as_dict(self) -> dict[str, Any]:
        """As result.json has it under ``inputs``."""
        wip, calendar = self.start.wip, self.start.calendar
        plain = (
            "stock",
            "release",
            "fill_rate",
            "each_product",
            "each_week",
            "open_end",
            "spread",
            "seed",
            "last_release",
            "frozen",
        )
        return {
            "fab": self.fab.name,
            "fab_fingerprint": self.fab.fingerprint,
            "forecast": self.forecast.as_dict(),
            "costs": self.costs.as_dict(),
            "start": {"warm_up": self.start.warm_up, "mix": self.start.mix}
            if wip is None
            else {
                "wip_lots": len(wip.lots),
                "machines_down": len(wip.down),
                "wip_digest": self.wip_digest,
                "time": wip.time and wip.time.isoformat(),
            },
            "elapsed_minutes": self.start.elapsed,
            "calendar": calendar and calendar.model_dump(mode="json")["changes"],
            "weekly_limits": self.weekly_limits and limits_as_dict(self.weekly_limits),
            **{name: getattr(self, name) for name in plain},
            **self.limits.as_dict(),
        }


def problem_from(arguments: Mapping[str, Any]) -> PlanningProblem:
    """The problem of those `arguments` that name one of its fields and are not None."""
    names = [each.name for each in fields(PlanningProblem) if each.init and each.kw_only]
    given = {name: arguments[name] for name in names if arguments.get(name) is not None}
    return PlanningProblem(arguments["fab"], arguments["forecast"], **given)


def require_problem(problem: object) -> None:
    if not isinstance(problem, PlanningProblem):
        raise InputError("give a problem first, as in PlanningProblem(fab, forecast)")


def check_fill_rate(fill_rate: float, backlog_cost: bool) -> float:
    """Refuse a target that is not a share, such as 95 for 95%."""
    if isinstance(fill_rate, Real) and fill_rate == 0:
        if not backlog_cost:
            raise InputError(
                "the fill rate is 0 and a backlog costs nothing, so the cheapest plan starts no "
                "lot: give a backlog cost, or a fill rate such as 0.95"
            )
    elif not (isinstance(fill_rate, Real) and 0 < float(fill_rate) <= 1):
        raise InputError(
            f"the fill rate is {fill_rate}: use a share above 0 and up to 1, as in 0.95"
        )
    return float(fill_rate)


def initial_state(fab: Fab, start: Start | None, forecast: Forecast) -> Start:
    """The one start that all plans for `forecast` share.

    A sampler on its own would warm the fab at each plan's first week, and so give a plan that
    starts high a fuller fab for nothing. Here the forecast's first week takes that part.
    """
    if not isinstance(start, Start | None):
        raise InputError("the start must be a Start, as in Start(warm_up=0.8)")
    check_products("the forecast", forecast.products, fab.product_names)
    chase = Plan(dict(zip(forecast.products, forecast.mean.T, strict=True)))
    return resolve_start(fab, start or Start(), first_week_lots(fab, chase))

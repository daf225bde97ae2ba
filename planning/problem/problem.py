"""The planning problem, which every solver takes."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Any

from numpy.typing import NDArray

from fabsim.campaign.design import check_release
from fabsim.engine.start import first_week_lots, resolve_start
from fabsim.errors import InputError
from fabsim.estimates import Estimate
from fabsim.fab.model import Fab, require_fab
from fabsim.limits import MAX_SEED, check_count
from fabsim.sampling import Plan, Release, Start
from planning.problem.accounting import Accounts
from planning.problem.costs import Costs
from planning.problem.forecast import Forecast
from planning.problem.release_limits import ReleaseLimits
from planning.problem.values import ByProduct, check_products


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
            the forecast's first week, so that all plans start alike.
        stock: Finished lots at the start, in all or by product; negative for a backlog.
        costs: Per lot and day.
        fill_rate: The target, as a share.
        each_product: Every product must meet the target, not only all of them together.
        release: How a week's lots are spaced: ``even`` or ``poisson``.
        min_release, max_release: Lots a week, in all or by product. By default no station is
            loaded beyond 95%, or beyond the fab's own releases if they load it more.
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
    fill_rate: float = field(default=0.95, kw_only=True)
    each_product: bool = field(default=False, kw_only=True)
    release: Release = field(default="even", kw_only=True)
    min_release: ByProduct = field(default=0, kw_only=True)
    max_release: ByProduct | None = field(default=None, kw_only=True)
    open_end: bool = field(default=False, kw_only=True)
    spread: bool = field(default=False, kw_only=True)
    seed: int = field(default=0, kw_only=True)
    accounts: Accounts = field(init=False, repr=False)
    limits: ReleaseLimits = field(init=False, repr=False)

    def __post_init__(self) -> None:
        fab = self.fab
        require_fab(fab)
        check_release(self.release)
        accounts = Accounts(
            fab.product_names, fab.intervals_per_week, self.forecast, self.costs, self.stock
        )
        forecast = accounts.forecast
        checked = {
            "accounts": accounts,
            "forecast": forecast,
            "costs": accounts.costs,
            "start": initial_state(fab, self.start, forecast),
            "stock": dict(zip(forecast.products, accounts.stock.tolist(), strict=True)),
            "fill_rate": check_fill_rate(self.fill_rate),
            "limits": ReleaseLimits(fab, forecast.products, self.min_release, self.max_release),
            "seed": check_count("seed", self.seed, 0, MAX_SEED),
            **{flag: bool(getattr(self, flag)) for flag in ("each_product", "open_end", "spread")},
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def stock_by_product(self) -> Mapping[str, float]:
        return dict(zip(self.forecast.products, self.accounts.stock.tolist(), strict=True))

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

    def service(self, evaluation: Any) -> Estimate:
        """The fill rate of an `Evaluation` that must meet the target: overall, or the lowest."""
        lowest = min(evaluation.products.values(), key=lambda product: product.fill_rate)
        held = lowest if self.each_product else evaluation
        return Estimate(held.fill_rate, held.fill_rate_halfwidth)

    def as_dict(self) -> dict[str, Any]:
        """As result.json has it under ``inputs``."""
        wip = self.start.wip
        plain = ("stock", "release", "fill_rate", "each_product", "open_end", "spread", "seed")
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
            },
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


def check_fill_rate(fill_rate: float) -> float:
    """Refuse a target that is not a share, such as 95 for 95%."""
    if not (isinstance(fill_rate, Real) and 0 < float(fill_rate) <= 1):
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

"""IMC against a given demand: day by day, or through its transfer functions."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fabsim import limits
from fabsim.errors import InputError
from planning.control.arrays import MAX_PERIODS, MAX_VALUE, Floats, as_floats, as_series, delayed
from planning.control.imc import Delay, Imc, ImcController, lag_pole, whole_days
from planning.control.imc_analysis import check_stable

MAX_VALUES = 20_000_000  # runs × days × forecasts


@dataclass(frozen=True, eq=False, kw_only=True)
class ImcCase:
    """What the controller faces. Make one with `step` or `history`; vary it with `replace`.

    Attributes:
        demand: Each day's, as a deviation from `rate`; shape (days,).
        changes: What each forecast adds to the one before it, by the day on which it is made;
            shape (forecasts, runs, days).
        rate: The demand and the starts before the first day.
        first_day: The number of the first day.
        stock, target: The net stock at the start, and the stock to be kept.
        min_starts, max_starts: Limits on a day's starts.
        true_lead_time: The days that lots really take; by default, what the controller assumes.
    """

    demand: Floats
    changes: Floats
    rate: float = 0.0
    first_day: int = 0
    stock: float = 0.0
    target: float = 0.0
    min_starts: float = -math.inf
    max_starts: float = math.inf
    true_lead_time: int | None = None

    def __post_init__(self) -> None:
        for name in ("rate", "stock", "target"):
            limits.check_number(f"the {name}", getattr(self, name), -MAX_VALUE, MAX_VALUE)
        low, high = self.min_starts, self.max_starts
        if not (low <= high and low <= MAX_VALUE and high >= -MAX_VALUE):
            raise InputError(
                f"starts are limited to between {low:g} and {high:g}: give a finite lower "
                "limit that is no higher than the upper"
            )

    @classmethod
    def step(
        cls,
        imc: Imc,
        forecasts: ArrayLike,
        actual: float,
        *,
        errors: ArrayLike | None = None,
        replications: int = 200,
        seed: int = 0,
        days: int | None = None,
    ) -> "ImcCase":
        """Demand changes for good by `actual` a day, at the forecast horizon.

        Args:
            imc: The controller that the case is for.
            actual: The real change, in units a day.
            replications, seed: The number of Monte Carlo runs under `errors`, and their seed.
            forecasts: The change that the first forecast and each revision announce; or one
                row of these for each run.
            errors: For Monte Carlo: each forecast is off by a uniform draw within ± its error.
            days: The last day; by default 100, or later if the response needs it.
        """
        count, horizon = len(imc.feedforwards), whole_days("the horizon", imc.forecast_horizon)
        levels = np.atleast_2d(_per_forecast("forecasts", forecasts, count))
        limits.check_number("the actual change", actual, -MAX_VALUE, MAX_VALUE)
        if days is None:
            days = max(100, math.ceil(horizon + imc.lead_time + 2 * max(imc.lambdas)))
        day = np.arange(limits.check_count("days", days, 1, MAX_PERIODS) + 1)
        most = MAX_VALUES // (count * len(day))
        limits.check_count("replications", len(levels) if errors is None else replications, 1, most)
        if errors is not None:
            spread = _per_forecast("errors", errors, count)
            limits.check_number("a forecast's error", spread.min(), 0, math.inf)
            generator = np.random.default_rng(limits.check_count("seed", seed, 0, limits.MAX_SEED))
            levels = levels[0] + spread * generator.uniform(-1, 1, (replications, count))
        made = np.array([day >= horizon - branch.notice for branch in imc.feedforwards])
        changes = np.diff(levels, prepend=0).T[:, :, None] * made[:, None, :]
        return cls(demand=np.where(day >= horizon, float(actual), 0.0), changes=changes)

    @classmethod
    def history(cls, imc: Imc, demand: ArrayLike, forecast: ArrayLike | None = None) -> "ImcCase":
        """A recorded demand, from a steady state at its first value. Starts cannot be negative.

        Args:
            imc: The controller that the case is for.
            demand: Units on each day.
            forecast: What was forecast for each day, a forecast horizon before it. Without it,
                every change is a surprise.
        """
        actual = as_series("the demand", demand)
        horizon = whole_days("the horizon", imc.forecast_horizon)
        rate = float(actual[0])
        changes = np.zeros((len(imc.feedforwards), 1, horizon + len(actual)))
        if forecast is not None:
            expected = as_series("the forecast", forecast)
            if len(expected) != len(actual):
                raise InputError(
                    f"the forecast has {len(expected)} periods and the demand {len(actual)}: "
                    "give a forecast for each period"
                )
            changes[0, 0] = np.pad(expected - rate, (0, horizon), "edge")
        # The run starts a horizon early, when the first day's forecast was made.
        padded = np.pad(actual - rate, (horizon, 0))
        return cls(demand=padded, changes=changes, rate=rate, first_day=-horizon, min_starts=0.0)

    def is_linear(self, imc: Imc) -> bool:
        """Whether the transfer functions describe this case."""
        unlimited = self.min_starts == -math.inf and self.max_starts == math.inf
        return unlimited and self.true_lead_time in (None, imc.lead_time)


def _per_forecast(name: str, values: ArrayLike, count: int) -> Floats:
    array = np.atleast_1d(as_floats(name, values))
    if array.ndim > 2 or array.shape[-1] != count:
        raise InputError(
            f"{name} has {array.shape[-1]} values: give {count}, one for the first forecast and "
            "one for each revision"
        )
    return array


@dataclass(frozen=True, eq=False)
class ImcRun:
    """Each morning's net `stock` and each day's `starts`, with shape (runs, days)."""

    case: ImcCase
    stock: Floats
    starts: Floats

    @property
    def days(self) -> Floats:
        return self.case.first_day + np.arange(self.stock.shape[1], dtype=np.float64)

    @property
    def demand(self) -> Floats:
        return self.case.rate + self.case.demand


def simulate_imc(imc: Imc, case: ImcCase) -> ImcRun:
    """Run the controller on ``stock(k+1) = stock(k) + starts(k − θ) − demand(k)``, day by day.

    Args:
        imc: The tuning, with its times in whole days.
        case: The demand, forecasts and limits. If its true lead time makes the loop unstable,
            `InputError` is raised.

    Returns:
        Net stock (units) and starts (units a day), each of shape (runs, days).

    Example:
        >>> imc = Imc(lead_time=10, forecast_horizon=20)
        >>> run = simulate_imc(imc, ImcCase.step(imc, forecasts=[100], actual=100))
        >>> round(run.starts[0, -1])
        100
    """
    if case.true_lead_time is not None:
        check_stable(imc, case.true_lead_time)
    return run_daily(imc, case)


def run_daily(imc: Imc, case: ImcCase) -> ImcRun:
    """`simulate_imc` without the check of stability."""
    _check_match(imc, case)
    controller = ImcController(imc)
    factory = Delay(round(imc.lead_time) if case.true_lead_time is None else case.true_lead_time)
    stock, starts = np.empty((2, *case.changes.shape[1:]))
    level = np.full(len(stock), float(case.stock))

    def limit(wanted: Floats) -> Floats:
        return wanted.clip(case.min_starts - case.rate, case.max_starts - case.rate)

    for day, demand in enumerate(case.demand):
        stock[:, day] = level
        changes = list(case.changes[:, :, day])
        starts[:, day] = controller.step(level, changes, target=case.target, limit=limit)
        level = level + factory(starts[:, day]) - demand
    return ImcRun(case, stock, case.rate + starts)


def run_transfer_functions(imc: Imc, case: ImcCase) -> ImcRun:
    """The run of a linear case, by filtering whole signals: many times faster for tuning."""
    assert case.is_linear(imc)
    _check_match(imc, case)
    lead_time = whole_days("the lead time", imc.lead_time)
    gap = np.full(len(case.demand), float(case.target - case.stock))
    starts = np.diff(_lagged(gap, imc.lambda_r, imc.order_r), prepend=0)
    surprise = case.demand
    for branch, change in zip(imc.feedforwards, case.changes, strict=True):
        notice = whole_days("a forecast's notice", branch.notice)
        shaped = _shaped(change, branch.lambda_f, imc.order_f, max(lead_time - notice, 0))
        starts = starts + delayed(shaped, max(notice - lead_time, 0))
        surprise = surprise - delayed(change, notice)
    starts = starts + _shaped(delayed(surprise, 1), imc.lambda_d, imc.order_d, lead_time + 1)
    stock = case.stock + delayed(np.cumsum(delayed(starts, lead_time) - case.demand, -1), 1)
    return ImcRun(case, stock, case.rate + starts)


def _check_match(imc: Imc, case: ImcCase) -> None:
    if len(case.changes) != len(imc.feedforwards):
        raise InputError(
            f"the case has {len(case.changes)} forecasts and the controller "
            f"{len(imc.feedforwards)}: make the case for this controller"
        )


def _lagged(signal: Floats, time_constant: float, order: int) -> Floats:
    from scipy.signal import lfilter

    pole = lag_pole(time_constant)
    for _ in range(order):
        signal = np.asarray(lfilter([1 - pole], [1, -pole], signal))
    return signal


def _shaped(signal: Floats, time_constant: float, order: int, lead: int) -> Floats:
    inner = _lagged(signal, time_constant, order - 1)
    smooth = order * inner - (order - 1) * _lagged(inner, time_constant, 1)
    return smooth + lead * (smooth - delayed(smooth, 1))

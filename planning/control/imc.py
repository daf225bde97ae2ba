"""Three-degree-of-freedom internal model control (IMC) of one inventory.

Schwartz, Rivera and Kempf, "Towards control-relevant forecasting in supply chain management".
The plant is ``stock(k+1) = stock(k) + starts(k − θ) − demand(k)``. With g a first-order lag and
Δ the backward difference, the paper's filters (3) to (5) become

    setpoint      Δ·gⁿ
    feedback      (1 + (θ + 1)Δ)·f,   f = n·gⁿ⁻¹ − (n − 1)·gⁿ
    feedforward   f delayed by Θ − θ for a forecast with notice Θ ≥ θ, else (1 + (θ − Θ)Δ)·f

The feedback's lead is θ + 1 because a day's demand shows in the stock only on the next day; with
the paper's θ, a step in demand would leave the stock off target for good.
"""

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from fabsim.errors import InputError
from fabsim.limits import check_count, check_number

MAX_DAYS = 365
MAX_LAMBDA = 1_000
MAX_ORDER = 10
MAX_REVISIONS = MAX_DAYS

Signal = Any
"""A float, or an array that holds one value for each of several runs."""


class Revision(NamedTuple):
    """A later forecast of the same demand, with a feedforward filter of its own.

    Attributes:
        day: When it is made, in days after the first forecast.
        lambda_f: The time constant of its filter, in days.
    """

    day: float
    lambda_f: float


class Feedforward(NamedTuple):
    """The branch that acts on one forecast, made `notice` days before the demand."""

    notice: float
    lambda_f: float


@dataclass(frozen=True, kw_only=True)
class Imc:
    """A tuning of internal model control (IMC) for one inventory.

    The plant is ``stock(k+1) = stock(k) + starts(k − θ) − demand(k)``. Forecasts and unforecast
    demand each pass a filter ``(nλs + 1)/(λs + 1)ⁿ``, so a larger λ gives smoother starts and
    wider swings in stock. Times are in days, or any other one period.

    Attributes:
        lead_time: θ, from a start to its arrival in stock.
        forecast_horizon: θ_F, from the first forecast to the demand that it announces.
        lambda_f, lambda_d, lambda_r: Time constants of the response to the first forecast, to
            demand that was not forecast, and to the stock target.
        order_f, order_d, order_r: The orders of those three filters.
        revisions: Later forecasts of the same demand, in order.

    Example:
        >>> Imc(lambda_f=4, lambda_d=8, revisions=[Revision(day=10, lambda_f=2)]).lambdas
        (4, 2, 8)
    """

    lead_time: float = 10
    forecast_horizon: float = 20
    lambda_f: float = 5.0
    lambda_d: float = 5.0
    lambda_r: float = 5.0
    order_f: int = 2
    order_d: int = 3
    order_r: int = 1
    revisions: Sequence[Revision] = ()

    def __post_init__(self) -> None:
        check_number("the lead time", self.lead_time, 0, MAX_DAYS)
        check_number("the forecast horizon", self.forecast_horizon, 0, MAX_DAYS)
        for name in ("lambda_f", "lambda_d", "lambda_r"):
            _check_lambda(name, getattr(self, name))
        for name, lowest in (("order_f", 2), ("order_d", 3), ("order_r", 1)):
            check_count(name, getattr(self, name), lowest, MAX_ORDER)
        check_count("the number of revisions", len(self.revisions), 0, MAX_REVISIONS)
        object.__setattr__(self, "revisions", tuple(Revision(*r) for r in self.revisions))
        previous = 0.0
        for day, lambda_f in self.revisions:
            if not previous < day <= self.forecast_horizon:
                raise InputError(
                    f"a revision is on day {day:g}: use a day after {previous:g} and no later "
                    f"than the forecast horizon, {self.forecast_horizon:g}"
                )
            _check_lambda(f"lambda of the revision on day {day:g}", lambda_f)
            previous = day

    @property
    def feedforwards(self) -> tuple[Feedforward, ...]:
        """One branch for the first forecast and one for each revision."""
        forecasts = (Revision(0, self.lambda_f), *self.revisions)
        return tuple(Feedforward(self.forecast_horizon - day, lam) for day, lam in forecasts)

    @property
    def lambdas(self) -> tuple[float, ...]:
        """What tuning changes: each feedforward's λ, then λ_d."""
        return (*(branch.lambda_f for branch in self.feedforwards), self.lambda_d)

    def with_lambdas(self, lambdas: Sequence[float]) -> "Imc":
        """A copy with these time constants, in days and in the order of `Imc.lambdas`."""
        first, *later, last = map(float, lambdas)
        revisions = [Revision(r.day, lam) for r, lam in zip(self.revisions, later, strict=True)]
        return replace(self, lambda_f=first, lambda_d=last, revisions=revisions)

    def in_whole_days(self) -> "Imc":
        """The nearest controller that can run day by day."""
        return replace(
            self,
            lead_time=round(self.lead_time),
            forecast_horizon=round(self.forecast_horizon),
            revisions=[Revision(round(day), lambda_f) for day, lambda_f in self.revisions],
        )


def _check_lambda(name: str, value: float) -> None:
    if value < 0:
        raise InputError(
            f"{name} is {value:g}, which makes its filter unstable: use 0 to {MAX_LAMBDA:,}"
        )
    check_number(name, value, 0, MAX_LAMBDA)


def whole_days(name: str, days: float) -> int:
    """`days` as a number of steps of the day-by-day controller."""
    if days != round(days):
        raise InputError(
            f"{name} is {days:g}, but the controller acts once a period: use a whole number, "
            "or count in shorter periods"
        )
    return round(days)


def lag_pole(time_constant: float) -> float:
    """The pole of a first-order lag sampled once a day."""
    return math.exp(-1 / time_constant) if time_constant > 0 else 0.0


class _Lags:
    """A chain of first-order lags; one expanded polynomial would lose accuracy at large λ."""

    def __init__(self, time_constant: float, order: int) -> None:
        self.pole = lag_pole(time_constant)
        self.outputs: list[Signal] = [0.0] * order

    def __call__(self, value: Signal) -> Signal:
        for index, previous in enumerate(self.outputs):
            value = self.outputs[index] = value + self.pole * (previous - value)
        return value


class _LeadFilter:
    """(1 + lead·Δ)·f, where f follows a ramp without lasting error."""

    def __init__(self, time_constant: float, order: int, lead: int) -> None:
        self.lags, self.order, self.lead = _Lags(time_constant, order), order, lead
        self.previous: Signal = 0.0

    def __call__(self, value: Signal) -> Signal:
        last = self.lags(value)
        smooth = self.order * self.lags.outputs[-2] - (self.order - 1) * last
        change, self.previous = smooth - self.previous, smooth
        return smooth + self.lead * change


class Delay:
    """Gives back what it was given `days` calls ago, and zero until then."""

    def __init__(self, days: int) -> None:
        self.line: deque[Signal] = deque([0.0] * days)

    def __call__(self, value: Signal) -> Signal:
        self.line.append(value)
        return self.line.popleft()


class ImcController:
    """The controller, day by day. Starts and forecasts are deviations from a steady rate."""

    def __init__(self, imc: Imc) -> None:
        lead_time = whole_days("the lead time", imc.lead_time)
        self._branches = []
        for branch in imc.feedforwards:
            notice = whole_days("a forecast's notice", branch.notice)
            shaping = _LeadFilter(branch.lambda_f, imc.order_f, max(lead_time - notice, 0))
            self._branches.append((shaping, Delay(max(notice - lead_time, 0)), Delay(notice)))
        self._feedback = _LeadFilter(imc.lambda_d, imc.order_d, lead_time + 1)
        self._setpoint = _Lags(imc.lambda_r, imc.order_r)
        self._pipeline = Delay(lead_time)
        self._first_stock: Signal = None
        self._expected_stock: Signal = None
        self._owed: Signal = 0.0

    def step(
        self,
        stock: Signal,
        changes: Sequence[Signal],
        *,
        target: Signal = 0.0,
        limit: Callable[[Signal], Signal] | None = None,
    ) -> Signal:
        """Today's starts.

        Args:
            stock: This morning's net stock. A first stock off target counts as a setpoint step.
            changes: For each feedforward, what its forecast adds to the one before it, for the
                day that lies its notice ahead.
            limit: From the starts wanted to those allowed. What it cuts off is made up for later.
        """
        if self._first_stock is None:
            self._first_stock = self._expected_stock = stock
        reached = self._setpoint.outputs[-1]
        wanted = self._owed + self._setpoint(target - self._first_stock) - reached
        wanted = wanted + self._feedback(self._expected_stock - stock)
        forecast_today: Signal = 0.0
        for (shaping, wait, due), change in zip(self._branches, changes, strict=True):
            wanted = wanted + shaping(wait(change))
            forecast_today = forecast_today + due(change)
        starts = wanted if limit is None else limit(wanted)
        self._owed = wanted - starts
        self._expected_stock = stock + self._pipeline(starts) - forecast_today
        return starts

"""IMC on paper: its continuous response to forecast error, and its stability."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fabsim.errors import InputError
from fabsim.limits import check_count
from planning.control.arrays import Floats, as_floats
from planning.control.imc import MAX_DAYS, MAX_LAMBDA, Imc, lag_pole, whole_days

_GRID_POINTS = 20_000


class _Term(NamedTuple):
    """``size · e^(−delay·s) · (lead·s + 1)(nλs + 1)/(λs + 1)ⁿ``: one path from error to starts."""

    size: float
    delay: float
    lead: float
    time_constant: float
    order: int


@dataclass(frozen=True)
class Peak:
    """The largest gain, and its frequency in radians a day. Both are infinite if unbounded."""

    gain: float
    frequency: float


def _terms(imc: Imc, shares: Sequence[float] | None) -> list[_Term]:
    """The terms of the transfer function from forecast error to starts (Schwartz et al., eq. 8).

    `shares` are the K_i; by default all of the error is in the first forecast.
    """
    branches = imc.feedforwards
    sizes = np.eye(len(branches))[0] if shares is None else as_floats("shares", shares)
    if sizes.shape != (len(branches),) or not math.isclose(sizes.sum(), 1):
        raise InputError(f"shares is {shares}: give {len(branches)} numbers that add up to 1")
    terms = [_Term(-1.0, imc.forecast_horizon, imc.lead_time, imc.lambda_d, imc.order_d)]
    for size, (notice, time_constant) in zip(sizes, branches, strict=True):
        delay = imc.forecast_horizon - min(notice, imc.lead_time)
        lead = max(imc.lead_time - notice, 0)
        if size:
            terms.append(_Term(size, delay, lead, time_constant, imc.order_f))
    return terms


def forecast_error_gains(
    imc: Imc, frequencies: ArrayLike, *, shares: Sequence[float] | None = None
) -> tuple[Floats, Floats]:
    """Amplitude ratios of stock and of starts to forecast error (Schwartz et al., eq. 6 to 9).

    For starts it is ``|Σ K_i·q_i(iω) − q_d(iω)|``, with the feedforward filters q_i and the
    feedback q_d, delays included. Stock integrates starts, so its ratio is that over ω.

    Args:
        imc: The tuning.
        frequencies: ω, in radians a day, above zero.
        shares: K_i, the part of the error that each forecast brings. By default the first has all.

    Returns:
        The ratios for stock (days) and for starts (no unit), each shaped as `frequencies`.
    """
    omega = as_floats("frequencies", frequencies)
    if (omega <= 0).any():
        raise InputError(f"a frequency is {omega.min():g}: use frequencies above zero")
    s = 1j * omega
    starts = np.zeros_like(s)
    for size, delay, lead, lam, order in _terms(imc, shares):
        smooth = (order * lam * s + 1) * (1 / (lam * s + 1)) ** order
        starts += size * np.exp(-delay * s) * (lead * s + 1) * smooth
    return np.abs(starts) / omega, np.abs(starts)


def peak_gains(imc: Imc, *, shares: Sequence[float] | None = None) -> tuple[Peak, Peak]:
    """The largest values of `forecast_error_gains` over all frequencies.

    Args:
        imc: The tuning.
        shares: The part of the error that each forecast brings. By default the first has all.

    Returns:
        The peak for stock (days) and that for starts, each with its frequency in radians a day.
    """
    terms = _terms(imc, shares)
    times = [t for t in (1.0, imc.lead_time, *(term.time_constant for term in terms)) if t > 0]
    grid = np.geomspace(1e-3 / max(times), 1e3 / max(min(times), 1e-6), _GRID_POINTS)
    peaks = []
    for output, coarse in enumerate(forecast_error_gains(imc, grid, shares=shares)):
        best = int(coarse.argmax())
        near = np.linspace(grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)], 201)
        fine = forecast_error_gains(imc, near, shares=shares)[output]
        peaks.append(Peak(float(fine.max()), float(near[fine.argmax()])))
    if any(term.lead and not term.time_constant for term in terms):
        peaks[1] = Peak(math.inf, math.inf)
    return peaks[0], peaks[1]


def forecast_error_response(
    imc: Imc, times: ArrayLike, *, shares: Sequence[float] | None = None, comes_true: bool = False
) -> tuple[Floats, Floats]:
    """Stock and starts in continuous time, after a forecast of a unit step that never comes.

    Args:
        imc: The tuning. Every λ must be above zero.
        times: Days since the first forecast.
        shares: The part of the step that each forecast announces. By default the first has all.
        comes_true: The step does come, and the feedback has nothing to do.

    Returns:
        Deviations of stock (units) and of starts (units a day), each shaped as `times`.
    """
    days = as_floats("times", times)
    stock, starts = np.zeros_like(days), np.zeros_like(days)
    terms = _terms(imc, shares)
    if comes_true:
        stock -= np.maximum(days - imc.forecast_horizon, 0)
    for term in terms[1:] if comes_true else terms:
        if not term.time_constant:
            raise InputError("a lambda is 0: the continuous response needs every lambda above 0")
        starts += term.size * _step_response(term, days - term.delay)[1]
        stock += term.size * _step_response(term, days - term.delay - imc.lead_time)[0]
    return stock, starts


def _step_response(term: _Term, elapsed: Floats) -> tuple[Floats, Floats]:
    """The integral of a term's step response, and the response itself, in closed form."""
    from scipy.special import gammainc

    n, lam, time = term.order, term.time_constant, np.maximum(elapsed, 0)
    # The step response of k lags is a gamma distribution function.
    lags = {
        k: gammainc(k, time / lam) if k else (elapsed >= 0).astype(float)
        for k in range(n - 2, n + 2)
    }

    def smooth(of: dict[int, Floats]) -> Floats:
        return n * of[n - 1] - (n - 1) * of[n]

    slope = smooth({k: (lags[k - 1] - lags[k]) / lam for k in (n - 1, n)})
    area = smooth({k: time * lags[k] - k * lam * lags[k + 1] for k in (n - 1, n)})
    return area + term.lead * smooth(lags), smooth(lags) + term.lead * slope


def largest_pole(imc: Imc, true_lead_time: int) -> float:
    """The largest pole of the day-by-day feedback loop, under a lead time that may be wrong.

    Args:
        imc: The tuning, with a lead time in whole days.
        true_lead_time: The days that lots really take.

    Returns:
        Its modulus: below 1 if the loop is stable, and ``exp(−1/λ_d)`` for the right lead time.

    Example:
        >>> round(largest_pole(Imc(lead_time=10, lambda_d=5), 10), 4)
        0.8187
    """
    assumed = whole_days("the lead time", imc.lead_time)
    check_count("the true lead time", true_lead_time, 0, 2 * MAX_DAYS)
    if true_lead_time == assumed:
        return lag_pole(imc.lambda_d)
    return float(np.abs(np.linalg.eigvals(_loop_matrix(imc, assumed, true_lead_time))).max())


def _loop_matrix(imc: Imc, assumed: int, true: int) -> NDArray[np.float64]:
    """One day of the feedback loop. Its state is the filter's lags, then the past starts."""
    order, pole = imc.order_d, lag_pole(imc.lambda_d)
    state = np.eye(order + max(assumed, true) + 1)
    old, past = state[:order], state[order:]
    value, new = past[assumed] - past[true], []
    for previous in old:
        value = value + pole * (previous - value)
        new.append(value)
    smooth, before = (order * lags[-2] - (order - 1) * lags[-1] for lags in (new, old))
    return np.vstack([*new, smooth + (assumed + 1) * (smooth - before), past[:-1]])


def tolerated_lead_times(imc: Imc, *, reach: int = 10) -> tuple[int, int]:
    """The true lead times around the assumed one that keep the loop stable, up to `reach` off."""
    assumed = whole_days("the lead time", imc.lead_time)
    low = high = assumed
    while low > max(assumed - reach, 0) and largest_pole(imc, low - 1) < 1:
        low -= 1
    while high < assumed + reach and largest_pole(imc, high + 1) < 1:
        high += 1
    return low, high


def check_stable(imc: Imc, true_lead_time: int) -> None:
    """Raise `InputError`, with a λ_d that would do, if a wrong lead time destabilises the loop."""
    pole = largest_pole(imc, true_lead_time)
    if pole < 1:
        return
    remedy = "correct the lead time"
    slower = math.floor(imc.lambda_d)
    while (slower := max(slower + 1, round(1.25 * slower))) <= MAX_LAMBDA:
        if largest_pole(replace(imc, lambda_d=slower), true_lead_time) < 1:
            remedy += f", or raise lambda_d to {slower}"
            break
    raise InputError(
        f"lambda_d = {imc.lambda_d:g} is unstable when the lead time is {true_lead_time}, not "
        f"{imc.lead_time:g} (largest pole {pole:.4f}): {remedy}"
    )

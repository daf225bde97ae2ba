"""The normal copula that joins the two innovations: (F.25) to (F.28) and Appendix G of Li (2015).

Each innovation is a function g of a standard normal. If h_k are g's coefficients in the orthonormal
Hermite polynomials, then at copula correlation φ the covariance is Σ h_k h'_k φ^k (Mehler's
formula). A normal innovation has h_1 alone, so with one of them the sum is linear in φ and exact.
Two discrete ones need the series, but none of the bivariate normal integrals of Appendix G.
"""

import math

import numpy as np

from fabsim.runtime.compiling import kernel
from metamodel.moments.series.autoregression import Autoregression
from metamodel.moments.series.innovations import CountTable
from metamodel.moments.series.moments import Floats

_TERMS = 64
_DISCRETE_LIMIT = 0.97  # of |φ|: beyond it the series would need more terms


def match_copula(
    wip: Autoregression,
    departures: Autoregression,
    tables: tuple[CountTable | None, CountTable | None],
    cross: Floats,
) -> tuple[Floats, Floats, int]:
    """φ(t) for Cov(Q(t), D(t)) = `cross`, the covariance reached, and the times it fell short.

    `tables` holds each series' innovations; None stands for a normal one.
    """
    terms = 1 if None in tables else _TERMS
    series = _hermite(wip, tables[0], terms) * _hermite(departures, tables[1], terms)
    reached, correlation = np.array(cross, dtype=np.float64), np.zeros(len(cross))
    limit = 1.0 if terms == 1 else _DISCRETE_LIMIT
    lagged = np.zeros((wip.moments.order + 1, departures.moments.order + 1))
    moved = _recur(
        wip.coefficients, departures.coefficients, series, limit, reached, correlation, lagged
    )
    return correlation, reached, moved


def _hermite(fit: Autoregression, table: CountTable | None, terms: int) -> Floats:
    """h_1 to h_terms at each time, shape (T, terms)."""
    if table is None:
        return np.sqrt(fit.innovation_variance)[:, None]
    # A unit step at z has h_k = pdf(z) He_(k-1)(z) / sqrt(k!).
    times, places = np.nonzero(np.isfinite(table.thresholds))
    steps = table.thresholds[times, places]
    coefficients = np.empty((len(table.lowest), terms))
    before, term = np.zeros_like(steps), np.exp(-(steps**2) / 2) / math.sqrt(2 * math.pi)
    for k in range(1, terms + 1):
        coefficients[:, k - 1] = np.bincount(times, term, len(coefficients)) / math.sqrt(k)
        before, term = term, (steps * term - math.sqrt(k - 1) * before) / math.sqrt(k)
    return coefficients


@kernel(_nrt=False)
def _recur(
    wip: Floats,
    departures: Floats,
    series: Floats,
    limit: float,
    cross: Floats,
    correlation: Floats,
    lagged: Floats,
) -> int:
    """Turn `cross` from asked into reached, fill `correlation`, and count the shortfalls."""
    rows, columns = wip.shape[1], departures.shape[1]
    # `lagged` holds Cov(Q(t - i), D(t - j)) at [i, j]. The printed (F.25) stops both lags at the
    # lower order, which drops terms when the orders differ.
    moved = 0
    for t in range(len(cross)):
        for i in range(rows, 0, -1):
            for j in range(columns, 0, -1):
                lagged[i, j] = lagged[i - 1, j - 1]
        carried = 0.0
        for j in range(1, columns + 1):
            lagged[0, j] = 0.0
        for i in range(1, rows + 1):
            lagged[i, 0] = 0.0
            for j in range(1, columns + 1):
                lagged[0, j] += wip[t, i - 1] * lagged[i, j]
                lagged[i, 0] += departures[t, j - 1] * lagged[i, j]
            carried += wip[t, i - 1] * lagged[i, 0]
        correlation[t], added = _invert(series[t], cross[t] - carried, limit)
        moved += abs(carried + added - cross[t]) > 1e-6 * (1 + abs(cross[t]))
        lagged[0, 0] = cross[t] = carried + added
    return moved


@kernel(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)
def _invert(series: Floats, covariance: float, limit: float) -> tuple[float, float]:
    """The φ within ±limit that comes nearest to `covariance`, by Newton's method in a bracket."""
    if series[0] < 1e-12:
        return 0.0, 0.0
    low, high = -limit, limit
    phi, value = min(max(covariance / series[0], low), high), 0.0
    for _ in range(50):
        value = slope = 0.0
        for k in range(len(series), 0, -1):
            slope = slope * phi + k * series[k - 1]
            value = (value + series[k - 1]) * phi
        low, high = (low, phi) if value > covariance else (phi, high)
        if abs(value - covariance) < 1e-9 or high - low < 1e-9:
            break
        step = phi + (covariance - value) / slope
        phi = step if low < step < high else (low + high) / 2
    return phi, value

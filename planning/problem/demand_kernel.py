"""Compiled draws of demand: AR-GARCH (Li 2015, eq. I.1 and I.2), or as a history shows it."""

import math

import numpy as np
from numpy.typing import NDArray

from fabsim.runtime.compiling import kernel
from fabsim.runtime.streams import DEMAND, normal, stream_key, uniform

# Half a lot, and a little for sums such as 0.1 + 0.4 that fall just short of it.
_HALF = 0.5 + 1e-7


@kernel(_nrt=False)
def draw_demand(
    lots: NDArray[np.float32],
    mean: NDArray[np.float64],
    std: NDArray[np.float64],
    ar: float,
    arch: float,
    garch: float,
    sources: NDArray[np.int64],
    seed: int,
    first: int,
) -> None:
    """Fill `lots` (replications, deliveries, products) from `mean` and `std` by delivery.

    The GARCH recursion runs at unit variance and is scaled afterwards, so that `std` is each
    innovation's unconditional deviation even where it changes from week to week.
    """
    replications, deliveries, products = lots.shape
    for r in range(replications):
        for p in range(products):
            key = stream_key(seed, first + r, DEMAND, sources[p])
            error, variance, total, owed = 0.0, 1.0, 0.0, 0.0
            for k in range(deliveries):
                shock = math.sqrt(variance) * normal(key, k)
                variance = 1 - arch - garch + arch * shock * shock + garch * variance
                error = ar * error + std[k, p] * shock
                total += max(mean[k, p] + error, 0.0)
                rounded = np.floor(total + _HALF)
                lots[r, k, p] = rounded - owed
                owed = rounded


@kernel(_nrt=False)
def draw_estimated(
    lots: NDArray[np.float32],
    product: int,
    by_week: NDArray[np.float64],
    persistence: float,
    coupling: float,
    mixing: float,
    tilt: float,
    source: int,
    seed: int,
    first: int,
) -> float:
    """Fill one product of `lots` with mean + level · (B − 1) + scale · u, week by week.

    B is a lognormal martingale that starts at 1, so the ratio of demand to forecast stays positive.
    u is AR(1), and starts at `coupling` times B's first shock. A negative week is netted against
    the next ones, which keeps the mean where a cut-off would raise it.

    Args:
        by_week: Rows of the mean, the level, the scale, the standard deviation of the step in
            log B, and that of u's innovation. Shape (weeks, 5).
        mixing, tilt: Of the innovations, as in `normal_inverse_gaussian`.

    Returns:
        The mean of the lots that are still to be netted at the end.
    """
    replications, weeks = len(lots), len(by_week)
    parts, excess = lots.shape[1] // weeks, 0.0
    for r in range(replications):
        key = stream_key(seed, first + r, DEMAND, source)
        ratio, error, total, due, owed = 1.0, 0.0, 0.0, 0.0, 0.0
        for t in range(weeks):
            step, shock = by_week[t, 3], normal(key, 4 * t)
            ratio *= math.exp(step * shock - step * step / 2)
            error = persistence * error if t else coupling * shock
            error += by_week[t, 4] * normal_inverse_gaussian(key, 4 * t + 1, mixing, tilt)
            total += by_week[t, 0] + by_week[t, 1] * (ratio - 1) + by_week[t, 2] * error
            demand = max(total - due, 0.0)
            for part in range(parts):
                rounded = np.floor(due + demand * (part + 1) / parts + _HALF)
                lots[r, t * parts + part, product] = rounded - owed
                owed = rounded
            due += demand
        excess += due - total
    return excess / replications


@kernel(_nrt=False)
def normal_inverse_gaussian(key: int, position: int, mixing: float, tilt: float) -> float:
    """tilt · (V − 1) + √(V · (1 − tilt² · mixing)) · Z, which has mean 0 and variance 1.

    V is inverse Gaussian with mean 1 and variance `mixing`, by Michael, Schucany and Haas's
    method, and Z is normal. It takes three positions of the stream.
    """
    half = mixing * normal(key, position) ** 2 / 2
    root = 1 + half + math.sqrt(half * (half + 2))
    v = root if uniform(key, position + 1) * (1 + root) < 1 else 1 / root
    rest = max(1 - tilt * tilt * mixing, 0.0)
    return tilt * (v - 1) + math.sqrt(v * rest) * normal(key, position + 2)

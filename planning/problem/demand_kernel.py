"""Compiled draws of AR-GARCH demand, (I.1) and (I.2) of Li (2015)."""

import math

import numpy as np
from numpy.typing import NDArray

from fabsim.runtime.compiling import kernel
from fabsim.runtime.streams import DEMAND, normal, stream_key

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

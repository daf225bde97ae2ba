"""Checked arrays of users' numbers."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fabsim.errors import InputError

Floats = NDArray[np.float64]

MAX_VALUE = 1e12
MAX_PERIODS = 100_000


def as_floats(name: str, values: ArrayLike, *, unlimited: bool = False) -> Floats:
    """A read-only copy of `values`. With `unlimited`, plus infinity stands for no limit."""
    try:
        given = np.asarray(values)
    except ValueError:
        raise InputError(f"{name} has rows of different lengths: make them equal") from None
    if given.dtype.kind not in "iuf" or not given.size:
        raise InputError(f"{name} is {str(values)[:60]!r}: give numbers, without quotes")
    array = given.astype(np.float64)
    bad = ~(np.abs(array) <= MAX_VALUE) & ~(unlimited & (array == np.inf))
    if bad.any():
        raise InputError(f"{name} holds {array[bad][0]:g}: use numbers within ±{MAX_VALUE:g}")
    array.flags.writeable = False
    return array


def as_series(name: str, values: ArrayLike) -> Floats:
    """One number for each period."""
    series = as_floats(name, values)
    if series.ndim != 1 or len(series) > MAX_PERIODS:
        raise InputError(
            f"{name} has shape {series.shape}: give one number a period, for at most "
            f"{MAX_PERIODS:,} periods"
        )
    return series


def delayed(signal: Floats, periods: int) -> Floats:
    """`signal` shifted `periods` later along its last axis, with zeros before it."""
    shifted = np.zeros_like(signal)
    kept = max(signal.shape[-1] - periods, 0)
    shifted[..., periods:] = signal[..., :kept]
    return shifted

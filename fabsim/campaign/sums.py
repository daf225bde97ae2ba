"""Sums over replications of releases, WIP, departures and their products (Li 2015, eq. 4.2).

The sums are integers, so they are exact and come out the same in any order. Q(t) is the WIP at
instant t; A(t) and D(t) are the releases and departures between instants t and t + 1.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fabsim.engine.records import Recording

Arrays = dict[str, NDArray[Any]]
Shapes = dict[str, tuple[int, ...]]

SUPPLY_PARTS = 2**16
"""Supply is stored in whole parts of a lot, so that its sums are exact too."""


@dataclass(frozen=True, eq=False)
class Moments:
    """Raw (not central) means over `count` replications, for T intervals and P products.

    Attributes:
        releases, departures: E A(t) and E D(t), shape (T, P).
        wip: E Q(t), shape (T + 1, P).
        wip_lagged: E Q(t) Q(t - j) at [j, t], shape (max_lag + 1, T + 1, P). Row 0 holds the mean
            square, and entries with t < j are NaN.
        departures_lagged: E D(t) D(t - j) likewise, shape (max_lag + 1, T, P).
        wip_departures: E Q(t) D(t), shape (T, P).
        next_wip_departures: E Q(t + 1) D(t), shape (T, P).
        scrapped, supply: The means of `Recording.scrapped` and `Recording.supply`, shape (T, P);
            None if every lot finishes as one full lot.
    """

    count: int
    releases: NDArray[np.float64]
    wip: NDArray[np.float64]
    departures: NDArray[np.float64]
    wip_lagged: NDArray[np.float64]
    departures_lagged: NDArray[np.float64]
    wip_departures: NDArray[np.float64]
    next_wip_departures: NDArray[np.float64]
    scrapped: NDArray[np.float64] | None = None
    supply: NDArray[np.float64] | None = None

    @property
    def good(self) -> NDArray[np.float64]:
        """The mean of good wafers finished, in full lots."""
        return self.departures if self.supply is None else self.supply


def sum_shapes(intervals: int, products: int, max_lag: int, losses: bool = False) -> Shapes:
    """The shape of each sum, by its name in `Moments`."""
    spans, instants = (intervals, products), (intervals + 1, products)
    return {
        "releases": spans,
        "wip": instants,
        "departures": spans,
        "wip_lagged": (max_lag + 1, *instants),
        "departures_lagged": (max_lag + 1, *spans),
        "wip_departures": spans,
        "next_wip_departures": spans,
        **({"scrapped": spans, "supply": spans} if losses else {}),
    }


def path_shapes(
    paths: int, intervals: int, products: int, zones: int, losses: bool = False
) -> Shapes:
    """The shape of each array of a `Recording`, by its name."""
    spans, instants = (paths, intervals, products), (paths, intervals + 1, products)
    return {
        "releases": spans,
        "wip": instants,
        "departures": spans,
        "zone_wip": (*instants, zones),
        **({"scrapped": spans, "supply": spans} if losses else {}),
    }


def stored_counts(paths: Recording, name: str) -> NDArray[np.integer[Any]]:
    """The array `name` of `paths` in whole numbers, as a campaign stores it."""
    if name == "supply":
        return np.asarray(np.rint(paths.good * np.float64(SUPPLY_PARTS)), np.int64)
    counts: NDArray[np.int32] | None = getattr(paths, name)
    return np.zeros_like(paths.departures) if counts is None else counts


def add_paths(sums: Arrays, paths: Recording) -> None:
    """Add the terms of `paths` to the int64 arrays in `sums`."""
    wip, departures = paths.wip.astype(np.int64), paths.departures.astype(np.int64)
    for name in sums.keys() & {"releases", "scrapped", "supply"}:
        sums[name] += stored_counts(paths, name).sum(axis=0, dtype=np.int64)
    for name, series in (("wip", wip), ("departures", departures)):
        sums[name] += series.sum(axis=0)
        length = series.shape[1]
        for lag, row in enumerate(sums[f"{name}_lagged"][:length]):
            row[lag:] += _inner(series[:, lag:], series[:, : length - lag])
    sums["wip_departures"] += _inner(wip[:, :-1], departures)
    sums["next_wip_departures"] += _inner(wip[:, 1:], departures)


def _inner(left: NDArray[np.int64], right: NDArray[np.int64]) -> NDArray[np.int64]:
    total: NDArray[np.int64] = np.einsum("rtp,rtp->tp", left, right)
    return total


def means_of(sums: Arrays, count: int) -> Moments:
    """The means behind `sums`; all NaN if `count` is 0."""
    means = {name: total / (count or np.nan) for name, total in sums.items()}
    if "supply" in means:
        means["supply"] /= SUPPLY_PARTS
    for name in ("wip_lagged", "departures_lagged"):
        for lag, row in enumerate(means[name]):
            row[:lag] = np.nan
    return Moments(count, **means)

"""Means and lag covariances of WIP and departures over time (Li 2015, eq. 3.1).

The partial autocorrelation at [t, j - 1] is the correlation of Z(t) and Z(t - j) once the values
between them are regressed out. Any values from -1 to 1 describe a possible series, which is not
true of plain correlations; so the difference equations predict these. Both directions use the
Levinson-Durbin recursion, with separate forward and backward predictors at each time.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
_TINY = 1e-10


@dataclass(frozen=True, eq=False)
class SeriesMoments:
    """The first two moments of one series Z, in lots, at T times.

    Attributes:
        mean: Shape (T,).
        covariances: Cov(Z(t), Z(t - j)) at [t, j], shape (T, order + 1). Column 0 is the variance.
            Entries with t < j are not read.
    """

    mean: Floats
    covariances: Floats

    @property
    def order(self) -> int:
        return int(self.covariances.shape[1]) - 1

    @property
    def deviation(self) -> Floats:
        return np.sqrt(np.maximum(self.covariances[:, 0], 0))

    def lagged_means(self) -> Floats:
        """E Z(t) · E Z(t - j) at [t, j]; NaN where t < j."""
        earlier = [delayed(self.mean, lag, np.nan) for lag in range(self.order + 1)]
        return self.mean[:, None] * np.stack(earlier, axis=1)


@dataclass(frozen=True, eq=False)
class OutputMoments:
    """The moments of WIP Q at instant t and of the departures D in the interval after it.

    Attributes:
        cross: Cov(Q(t), D(t)), shape (T,).
    """

    wip: SeriesMoments
    departures: SeriesMoments
    cross: Floats

    def head(self, times: int) -> "OutputMoments":
        """The first `times` times."""
        wip, departures = (
            SeriesMoments(series.mean[:times], series.covariances[:times])
            for series in (self.wip, self.departures)
        )
        return OutputMoments(wip, departures, self.cross[:times])

    def raw(self) -> dict[str, Floats]:
        """The raw moments under the names and in the order of (3.1); NaN where a lag precedes 0."""
        wip = self.wip.covariances + self.wip.lagged_means()
        departures = self.departures.covariances + self.departures.lagged_means()
        columns = [
            *(self.wip.mean, wip[:, 0], self.departures.mean, departures[:, 0]),
            *wip.T[1:],
            *departures.T[1:],
            self.cross + self.wip.mean * self.departures.mean,
        ]
        return dict(zip(raw_names(self.wip.order, self.departures.order), columns, strict=True))


def raw_names(wip_order: int, departure_order: int) -> list[str]:
    """The names of the raw first and second moments, in the order of Li (2015), eq. 3.1."""
    return [
        *("m1", "m2", "d1", "d2"),
        *(f"m1{lag}" for lag in range(1, wip_order + 1)),
        *(f"d1{lag}" for lag in range(1, departure_order + 1)),
        "eQD",
    ]


def from_raw(vector: Floats, wip_order: int) -> OutputMoments:
    """Central moments, Cov(X, Y) = E[XY] − E[X]·E[Y], from raw ones of shape (T, components)."""

    def central(mean: Floats, square: Floats, lagged: Floats) -> SeriesMoments:
        products = np.column_stack([square, lagged])
        return SeriesMoments(
            mean, np.nan_to_num(products - SeriesMoments(mean, products).lagged_means())
        )

    wip = central(vector[:, 0], vector[:, 1], vector[:, 4 : 4 + wip_order])
    departures = central(vector[:, 2], vector[:, 3], vector[:, 4 + wip_order : -1])
    return OutputMoments(wip, departures, vector[:, -1] - wip.mean * departures.mean)


def delayed(values: Floats, lag: int, fill: float = 0.0) -> Floats:
    """`values` moved `lag` places later along the first axis."""
    moved = np.full_like(values, fill)
    moved[lag:] = values[: max(len(values) - lag, 0)]
    return moved


def to_partial(covariances: Floats) -> Floats:
    """Partial autocorrelations (T, order) from covariances (T, order + 1); 0 where undefined."""
    partial = np.zeros((covariances.shape[1] - 1, len(covariances)))
    _levinson(np.array(covariances.T, dtype=np.float64, order="C"), partial, build=False)
    return partial.T


def from_partial(variance: Floats, partial: Floats) -> Floats:
    """Covariances (T, order + 1) from variances (T,) and partial autocorrelations (T, order)."""
    covariances = np.zeros((partial.shape[1] + 1, len(partial)))
    covariances[0] = variance
    _levinson(covariances, np.array(partial.T, dtype=np.float64, order="C"), build=True)
    return covariances.T


def _levinson(covariances: Floats, partial: Floats, *, build: bool) -> None:
    """Fill in the lag covariances if `build`, or else the partials. Time is the last axis."""
    order, times = partial.shape
    # Row i weighs Z(t - i) in the error of predicting the latest (forward) or the earliest
    # (backward) value from the others. Each step up in order drops the first time.
    forward, backward = np.ones((1, times)), np.ones((1, times))
    late = early = np.maximum(covariances[0], 0)
    for lag in range(1, min(order + 1, times)):
        forward, late, backward, early = forward[:, 1:], late[1:], backward[:, :-1], early[:-1]
        explained = np.zeros(times - lag)
        for i in range(1, lag):
            explained -= forward[i] * covariances[lag - i, lag - i : times - i]
        varies = np.minimum(late, early) > _TINY
        scale = np.sqrt(np.where(varies, late * early, 1.0))
        if build:
            rest = partial[lag - 1, lag:] * varies
            covariances[lag, lag:] = explained + rest * scale
        else:
            rest = np.clip((covariances[lag, lag:] - explained) / scale, -1, 1) * varies
            partial[lag - 1, lag:] = rest
        ahead, behind = np.zeros((2, lag + 1, times - lag))
        ahead[:-1], behind[1:] = forward, backward
        ahead[1:] -= rest * late / scale * backward
        behind[:-1] -= rest * early / scale * forward
        forward, backward, late, early = ahead, behind, late * (1 - rest**2), early * (1 - rest**2)

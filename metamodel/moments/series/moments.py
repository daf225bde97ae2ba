"""The vector (3.1) of Li (2015) over time, held as central moments."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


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
    """The components of (3.1)."""
    return [
        *("m1", "m2", "d1", "d2"),
        *(f"m1{lag}" for lag in range(1, wip_order + 1)),
        *(f"d1{lag}" for lag in range(1, departure_order + 1)),
        "eQD",
    ]


def from_raw(vector: Floats, wip_order: int) -> OutputMoments:
    """Central moments by (F.12) to (F.18). `vector` holds (3.1), shape (T, components)."""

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

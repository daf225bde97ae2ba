"""What a run of either engine gives: plain arrays and counts. Times are in minutes."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

MACHINE_STATES = ("busy", "setup", "down", "maintenance", "idle")

BINS_PER_OCTAVE = 128
FIRST_OCTAVE, OCTAVES = 10, 32  # from 2**10 milliseconds to over a century
CYCLE_TIME_BINS = OCTAVES * BINS_PER_OCTAVE

TRACE = np.dtype(
    [
        ("lot", np.int64),  # from 0: the snapshot's lots in order, then by release
        ("product", np.int32),  # index into the fab's products
        ("stream", np.int32),  # index into `Replication.streams`
        ("step", np.int32),  # from 1
        ("station", np.int32),  # index into the fab's stations
        ("machine", np.int32),  # from 1 within the station; 0 if the snapshot leaves it open
        ("last", np.bool_),  # whether the lot then left the fab
        ("released", np.float64),  # NaN for a snapshot's lot of unknown age
        ("arrived", np.float64),  # in the station's queue
        ("started", np.float64),  # the machine took it, setup and loading included
        ("finished", np.float64),
        ("wafers", np.float64),  # at the end of the step: of a finished lot, its good wafers
        ("priority", np.int32),
        ("scrapped", np.bool_),  # whether the lot was lost after this step
    ],
    align=True,
)
"""One row of a lot trace: a finished step. Rows are sorted by `finished`, then by `lot`."""

REPAIR_ROW, MAINTENANCE_ROW = -1, -2
"""In place of `lot`, in a row of `TRACE` that gives only a machine's outage and its times."""


@dataclass(frozen=True, eq=False)
class Recording:
    """Counts of lots by replication, interval and product, as int32. Supply is float32.

    Attributes:
        wip: At each instant, before its events; shape (replications, intervals + 1, products).
        releases, departures: Shape (replications, intervals, products).
        zone_wip: `wip` split by zone of the route; shape (*wip.shape, zones).
        scrapped: Lots lost, shaped as `departures`; None if the fab scraps none.
        supply: Good wafers finished over the product's lot size; None if it equals `departures`.
    """

    wip: NDArray[np.int32]
    releases: NDArray[np.int32]
    departures: NDArray[np.int32]
    zone_wip: NDArray[np.int32]
    scrapped: NDArray[np.int32] | None = None
    supply: NDArray[np.float32] | None = None

    @property
    def good(self) -> NDArray[Any]:
        """`supply`, or else `departures`."""
        return self.departures if self.supply is None else self.supply

    @classmethod
    def zeros(
        cls,
        replications: int,
        intervals: int,
        products: int,
        zones: int,
        *,
        scrapped: bool = False,
        supply: bool = False,
    ) -> Self:
        instants = (replications, intervals + 1, products)
        spans = (replications, intervals, products)
        return cls(
            wip=np.zeros(instants, np.int32),
            releases=np.zeros(spans, np.int32),
            departures=np.zeros(spans, np.int32),
            zone_wip=np.zeros((*instants, zones), np.int32),
            scrapped=np.zeros(spans, np.int32) if scrapped else None,
            supply=np.zeros(spans, np.float32) if supply else None,
        )

    def row(self, replication: int) -> "Counts":
        arrays = vars(self).items()
        return Counts(**{name: array[replication] for name, array in arrays if array is not None})


@dataclass(frozen=True, eq=False)
class Counts:
    """One replication's row of each array of a `Recording`."""

    wip: NDArray[np.int32]
    releases: NDArray[np.int32]
    departures: NDArray[np.int32]
    zone_wip: NDArray[np.int32]
    scrapped: NDArray[np.int32] | None = field(default=None, kw_only=True)
    supply: NDArray[np.float32] | None = field(default=None, kw_only=True)

    @property
    def good(self) -> NDArray[Any]:
        """`supply`, or else `departures`."""
        return self.departures if self.supply is None else self.supply


@dataclass(frozen=True, eq=False)
class StreamTotals:
    """The lots that finished after the discarded weeks. One row per stream.

    Attributes:
        completed: All of them.
        timed: Those whose release time is known, which the cycle times describe.
        cycle_sum, cycle_squares: Sums of their cycle times and of the squares.
        shortest, longest: Their extremes; inf and -inf if there are none.
        histogram: Shape (streams, `CYCLE_TIME_BINS`); see `cycle_time_quantiles`.
        dated, on_time: Those with a due date, and those that met it.
    """

    completed: NDArray[np.int64]
    timed: NDArray[np.int64]
    cycle_sum: NDArray[np.float64]
    cycle_squares: NDArray[np.float64]
    shortest: NDArray[np.float64]
    longest: NDArray[np.float64]
    histogram: NDArray[np.int64]
    dated: NDArray[np.int64]
    on_time: NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class StationTotals:
    """What each station did after the discarded weeks. One row per station.

    Attributes:
        shares: Of its machines' time, shape (stations, `MACHINE_STATES`). Rows add up to 1.
        closed: The part of the idle share in which machines were closed or taken away.
        queue_length: The time average of the lots that wait.
        lot_steps: Steps that lots finished here.
        queue_limits, violations: Queue-time windows that closed here, and those that closed late.
        short_batches: Batches started below their minimum because no partner could still come.
    """

    shares: NDArray[np.float64]
    closed: NDArray[np.float64]
    queue_length: NDArray[np.float64]
    lot_steps: NDArray[np.int64]
    queue_limits: NDArray[np.int64]
    violations: NDArray[np.int64]
    short_batches: NDArray[np.int64]


@dataclass(frozen=True)
class StrandedBatch:
    """Lots that end the run short of a batch, at an idle machine, with no partner in the fab.

    Attributes:
        product, step, waited: Of the lot that has waited longest: a day or more.
        lots: How many wait.
        reason: What they lack, as a phrase for the user.
    """

    station: str
    product: str
    step: int
    lots: int
    waited: float
    reason: str


@dataclass(frozen=True, eq=False)
class Replication(Counts):
    """One run. The counts by interval cover every week, the totals only those not discarded.

    Attributes:
        streams: The rows of `by_stream`: first each product, for the lots of the plan, the warm-up
            and the snapshot; then each of the fab's own release streams.
        stream_products: Each stream's product, as an index into the fab's products.
        mean_wip: The exact time average, by product.
        lot_steps: Steps finished from time zero on, discarded weeks included.
        trace: Rows of `TRACE` from time zero on, if asked for.
        outages: With a trace, the repairs and maintenance that began from time zero on; see
            `REPAIR_ROW`.
    """

    streams: tuple[str, ...]
    stream_products: tuple[int, ...]
    by_stream: StreamTotals
    by_station: StationTotals
    mean_wip: NDArray[np.float64]
    lot_steps: int
    stranded: tuple[StrandedBatch, ...]
    trace: NDArray[Any] | None
    outages: NDArray[Any] | None = None


def cycle_time_quantiles(
    histogram: NDArray[np.int64], shortest: float, longest: float, levels: list[float]
) -> NDArray[np.float64]:
    """Quantiles in minutes, within 0.8%, from one row of a histogram or a sum of rows.

    `levels` are fractions. The result is NaN if the histogram is empty.
    """
    below = np.concatenate([[0], np.cumsum(histogram)])
    if below[-1] == 0:
        return np.full(len(levels), np.nan)
    octave, part = np.divmod(np.arange(CYCLE_TIME_BINS + 1), BINS_PER_OCTAVE)
    edges = 2.0 ** (FIRST_OCTAVE + octave) * (1 + part / BINS_PER_OCTAVE) / 60_000
    edges[0] = 0.0
    ranks = np.maximum(np.asarray(levels) * below[-1], 1e-9)
    bins = np.searchsorted(below, ranks) - 1
    inside = (ranks - below[bins]) / histogram[bins]
    quantiles: NDArray[np.float64] = edges[bins] + inside * np.diff(edges)[bins]
    return quantiles.clip(shortest, longest)

"""What a fab can make at most, by calculation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fabsim.errors import InputError, suggest
from fabsim.fab import routes
from fabsim.fab.checks import check_snapshot as check_snapshot
from fabsim.fab.model import Fab, require_fab
from fabsim.fab.products import ReleaseStream
from fabsim.fab.schema import MINUTES_PER_WEEK
from fabsim.fab.stations import calendar_availability


@dataclass(frozen=True, eq=False, kw_only=True)
class Capacity:
    """A fab's limits with full batches, fed cascades and no avoidable setups: an upper bound.

    Attributes:
        raw_process_hours: By product, the expected time through an empty fab.
        scrap: By product, the chance that a released lot is scrapped.
        line_yield: By product, the expected good share of a released lot, after scrap and yield.
        capacity_per_week: Lots released of all products together, in the proportions of `mix`.
        mix: Products' shares of the lots, in the fab's order; they add up to 1.
        load: Shape (stations, products): the share of a station's available week that one lot
            takes, so that ``load @ lots_per_week`` is the utilisation by station. Maintenance by
            wafer count grows with the lots, so it is part of the load.
        availability: By station, the share of time left by failures, calendar maintenance and
            closed hours.
        own_rates: By product, the lots a week of the fab's own release streams.
    """

    stations: tuple[str, ...]
    products: tuple[str, ...]
    raw_process_hours: dict[str, float]
    scrap: dict[str, float]
    line_yield: dict[str, float]
    capacity_per_week: float
    bottleneck: str
    mix: tuple[float, ...]
    load: NDArray[np.float64]
    availability: NDArray[np.float64]
    own_rates: NDArray[np.float64]

    def utilisation(self, lots_per_week: float) -> dict[str, float]:
        """Each station's utilisation when this many lots are released in the `mix`."""
        shares = self.load @ self.mix * lots_per_week
        return dict(zip(self.stations, shares.tolist(), strict=True))

    def as_dict(self, lots_per_week: float | None = None) -> dict[str, Any]:
        """JSON-ready. Utilisation is at `lots_per_week`: by default the own rate, else capacity."""
        own_rate = float(self.own_rates.sum())
        if lots_per_week is None:
            lots_per_week = own_rate or self.capacity_per_week
        return {
            "raw_process_hours": self.raw_process_hours,
            "scrap": self.scrap,
            "line_yield": self.line_yield,
            "capacity_per_week": self.capacity_per_week,
            "bottleneck": self.bottleneck,
            "mix": dict(zip(self.products, self.mix, strict=True)),
            "own_releases_per_week": own_rate,
            "lots_per_week": lots_per_week,
            "utilisation": self.utilisation(lots_per_week),
            "availability": dict(zip(self.stations, self.availability.tolist(), strict=True)),
        }


def analyse_capacity(fab: Fab, mix: Mapping[str, float] | ArrayLike | None = None) -> Capacity:
    """Find a fab's raw process times, capacity and bottleneck.

    A station's load is Σ visits × machine minutes a visit / (machines × available minutes a week),
    with visits expected after sampling, rework and scrap. Capacity is 1 / the largest load.

    Args:
        fab: From `load_fab`.
        mix: The products' proportions, by name or in the fab's order. By default those of the
            fab's own release streams, or else equal.

    Returns:
        A `Capacity`, in lots a week and hours.

    Example:
        >>> from fabsim import load_fab
        >>> capacity = analyse_capacity(load_fab("nine-station"))
        >>> capacity.capacity_per_week, capacity.bottleneck
        (126.0, 'S4')
    """
    require_fab(fab)
    own_rates = np.zeros(len(fab.products))
    for stream in fab.streams:
        own_rates[fab.product_names.index(stream.product)] += stream_rate(stream)
    if mix is None:
        mix = own_rates if own_rates.any() else np.ones(len(fab.products))
    shares = _shares(mix, fab.product_names)
    availability = np.array(
        [calendar_availability(station) * fab.open_share(station) for station in fab.stations]
    )
    machines = np.array([station.machines for station in fab.stations])
    load = _minutes_per_lot(fab) / (MINUTES_PER_WEEK * availability * machines)[:, None]
    per_lot = load @ shares
    if per_lot.max() < 1e-15:
        raise InputError(f"fab {fab.name!r}: the lots take no machine time; give process times")
    for array in (load, availability, own_rates):
        array.flags.writeable = False
    return Capacity(
        stations=tuple(station.name for station in fab.stations),
        products=fab.product_names,
        raw_process_hours={p.name: routes.raw_process_minutes(fab, p) / 60 for p in fab.products},
        scrap={p.name: 1 - float(routes.survival(p.route)[0]) for p in fab.products},
        line_yield={p.name: routes.line_yield(p) for p in fab.products},
        capacity_per_week=float(f"{1 / per_lot.max():.12g}"),  # 126, not 125.99999999999999
        bottleneck=fab.stations[int(per_lot.argmax())].name,
        mix=tuple(shares.tolist()),
        load=load,
        availability=availability,
        own_rates=own_rates,
    )


def stream_rate(stream: ReleaseStream) -> float:
    """Lots a week while the stream runs; for one that ends within a week, all of its lots."""
    if stream.gap is None:
        first, last = stream.listed[0].at, stream.listed[-1].at
        if last - first < MINUTES_PER_WEEK:
            return len(stream.listed)
        return sum(lot.at < last for lot in stream.listed) * MINUTES_PER_WEEK / (last - first)
    releases = MINUTES_PER_WEEK / stream.gap.mean if stream.gap.mean else np.inf
    return stream.lots * (releases if stream.count is None else min(releases, stream.count))


def stream_lots(stream: ReleaseStream, weeks: int) -> float:
    """The lots that a stream is expected to release in the first `weeks` weeks."""
    if stream.listed:
        return sum(lot.at < weeks * MINUTES_PER_WEEK for lot in stream.listed)
    lots = stream_rate(stream) * max(weeks - stream.start / MINUTES_PER_WEEK, 0)
    return lots if stream.count is None else min(lots, stream.count * stream.lots)


def _shares(mix: Mapping[str, float] | ArrayLike, products: Sequence[str]) -> NDArray[np.float64]:
    if isinstance(mix, Mapping):
        for name in mix:
            if name not in products:
                remedy = suggest(str(name), products)
                raise InputError(f"the mix has unknown product {name!r}; {remedy}")
        mix = [mix.get(name, 0.0) for name in products]
    try:
        weights = np.array(mix, dtype=np.float64)
    except (TypeError, ValueError):
        weights = np.empty(0)
    if weights.shape != (len(products),):
        raise InputError(f"the mix needs one number for each of the {len(products)} products")
    if not (np.isfinite(weights).all() and weights.min() >= 0 and weights.any()):
        raise InputError(f"the mix is {weights.tolist()}: use numbers of 0 or more, not all 0")
    weights /= weights.max()
    return weights / float(weights.sum())


def _minutes_per_lot(fab: Fab) -> NDArray[np.float64]:
    """Expected machine time of one lot, shape (stations, products)."""
    rows = {station.name: row for row, station in enumerate(fab.stations)}
    upkeep_per_wafer = [
        sum(plan.duration.mean / plan.every_wafers for plan in s.maintenance if plan.every_wafers)
        for s in fab.stations
    ]
    minutes = np.zeros((len(fab.stations), len(fab.products)))
    for column, product in enumerate(fab.products):
        for count, step in zip(routes.visits(product.route), product.route, strict=True):
            row = rows[step.station]
            work = routes.machine_minutes(fab, step, product.wafers)
            minutes[row, column] += count * (work + product.wafers * upkeep_per_wafer[row])
    return minutes

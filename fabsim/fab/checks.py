"""Checks that the parts of a fab, and a snapshot of it, fit together."""

import math
from collections import Counter, defaultdict
from collections.abc import Collection

from fabsim import limits
from fabsim.errors import InputError, suggest
from fabsim.fab.description import FabDescription
from fabsim.fab.products import Step
from fabsim.fab.routes import cascades, lots_per_batch
from fabsim.fab.schema import MINUTES_PER_WEEK, refuse_repeats
from fabsim.fab.snapshot import Snapshot
from fabsim.fab.stations import Batch

MAX_STREAMS = 5_000
MAX_SETUPS = 2_000  # distinct states; the engines hold a square table of them
MAX_LOCATIONS = 2_000


def check_fab(fab: FabDescription) -> None:
    refuse_repeats("station", (station.name for station in fab.stations))
    refuse_repeats("product", fab.product_names)
    refuse_repeats("stream", (stream.name for stream in fab.streams))
    refuse_repeats("the setup (from, to)", ((row.origin, row.target) for row in fab.setups))
    refuse_repeats("the transport (from, to)", ((row.origin, row.target) for row in fab.transports))
    _check_sizes(fab)
    products = dict.fromkeys(fab.product_names)
    for stream in fab.streams:
        _check_known(f"stream {stream.name!r}", "product", stream.product, products)
        if stream.name in products and stream.name != stream.product:
            raise InputError(f"stream {stream.name!r} has the name of another product; rename it")
    locations = dict.fromkeys(station.location for station in fab.stations if station.location)
    for number, transport in enumerate(fab.transports, 1):
        for location in (transport.origin, transport.target):
            _check_known(f"transport {number}", "location", location, locations)
    for station in fab.stations:
        if fab.open_share(station) <= 0:
            raise InputError(
                f"station {station.name!r} is closed all week; shorten the closed hours"
            )
    _check_routes(fab)
    if fab.wip is not None:
        check_snapshot(fab, fab.wip)


def check_interval(interval: float) -> None:
    count = MINUTES_PER_WEEK / interval if interval else math.inf
    in_range = 0.5 < count < limits.MAX_INTERVALS_PER_WEEK + 0.5
    if not (in_range and math.isclose(count, round(count), rel_tol=1e-4)):
        raise InputError(
            f"interval is {interval:g} min: use a time of 1 min or more that divides a week, such "
            "as 2 or 12 hours, or leave it out"
        )


def _check_known(place: str, what: str, name: str, known: Collection[str]) -> None:
    if name not in known:
        raise InputError(f"{place}: unknown {what} {name!r}; {suggest(name, known)}")


def _check_sizes(fab: FabDescription) -> None:
    states = {step.setup for product in fab.products for step in product.route}
    states |= {state for row in fab.setups for state in (row.origin, row.target)}
    for what, count, limit in (
        ("machines", sum(station.machines for station in fab.stations), limits.MAX_MACHINES),
        ("streams", len(fab.streams), MAX_STREAMS),
        ("setup states", len(states - {None}), MAX_SETUPS),
        ("locations", len({station.location for station in fab.stations} - {None}), MAX_LOCATIONS),
    ):
        if count > limit:
            raise InputError(f"the fab has {count:,} {what}: the limit is {limit:,}")


def _check_routes(fab: FabDescription) -> None:
    stations = dict.fromkeys(station.name for station in fab.stations)
    sizes = fab.lot_sizes
    all_sizes = frozenset[int]().union(*sizes.values())
    for product in fab.products:
        for number, step in enumerate(product.route, 1):
            place = f"product {product.name!r}, step {number}"
            _check_known(place, "station", step.station, stations)
            if not (step.process or fab.station_of(step).process):
                raise InputError(
                    f"{place} has no process time; give process here or at {step.station!r}"
                )
            if step.batch_family and not fab.batch_of(step):
                raise InputError(
                    f"{place} has a batch_family but no batch; give one here or at {step.station!r}"
                )
            if batch := fab.batch_of(step):
                partners = (
                    all_sizes if batch.mix_steps or step.batch_family else sizes[product.name]
                )
                _check_batch_step(place, step, batch, max(sizes[product.name]), partners)


def _check_batch_step(
    place: str, step: Step, batch: Batch, wafers: int, sizes: Collection[int]
) -> None:
    if step.per == "wafer" or cascades(step):
        raise InputError(
            f"{place} is done in batches, which have one time for all their lots; remove "
            'per = "wafer" and any wafer_gap or lot_gap, or remove the batch'
        )
    if batch.unit == "lots":
        return
    if wafers > batch.max:
        raise InputError(
            f"{place}: a lot of {wafers} wafers never fits a batch of at most {batch.max} wafers; "
            "raise max"
        )
    unit = math.gcd(*sizes)
    if batch.max_wait is None and batch.max // unit * unit < batch.min:
        raise InputError(
            f"{place}: lots of {wafers} wafers never add up to a batch of {batch.min} to "
            f"{batch.max} wafers; widen the limits, or give max_wait"
        )


def check_snapshot(fab: FabDescription, snapshot: Snapshot) -> None:
    """Raise `InputError` unless `snapshot` is a state that `fab` can be in."""
    limits.check_count("the number of lots", len(snapshot.lots), 0, limits.MAX_LOTS_IN_PROCESS)
    refuse_repeats("lot", (lot.lot for lot in snapshot.lots))
    _check_lots(fab, snapshot)
    _check_room(fab, snapshot)
    machines = {station.name: station.machines for station in fab.stations}
    for stop in snapshot.down:
        _check_known("a machine that is down", "station", stop.station, machines)
        if stop.machine > machines[stop.station]:
            raise InputError(
                f"machine {stop.machine} of {stop.station!r} is down, but there is none; use a "
                f"number from 1 to {machines[stop.station]}"
            )
    refuse_repeats("the down machine", ((stop.station, stop.machine) for stop in snapshot.down))


def _check_lots(fab: FabDescription, snapshot: Snapshot) -> None:
    products = {product.name: product for product in fab.products}
    largest = {
        product.name: min(
            (b.max for b in map(fab.batch_of, product.route) if b and b.unit == "wafers"),
            default=math.inf,
        )
        for product in fab.products
    }
    for lot in snapshot.lots:
        _check_known(f"lot {lot.lot!r}", "product", lot.product, products)
        last = len(products[lot.product].route)
        if lot.step > last:
            raise InputError(
                f"lot {lot.lot!r} is at step {lot.step}, past the end of the route of "
                f"{lot.product!r}; use a step from 1 to {last}"
            )
        if lot.hold is not None and lot.remaining is not None:
            raise InputError(
                f"lot {lot.lot!r} is held, so it is on no machine; remove its remaining time"
            )
        if lot.wafers and lot.wafers > largest[lot.product]:
            raise InputError(
                f"lot {lot.lot!r} has {lot.wafers} wafers, more than a batch on its route holds; "
                f"use at most {largest[lot.product]}"
            )


def _check_room(fab: FabDescription, snapshot: Snapshot) -> None:
    """Refuse more lots on a station's machines than they could hold."""
    products = {product.name: product for product in fab.products}
    running: Counter[str] = Counter()
    room: defaultdict[str, float] = defaultdict(float)
    for lot in snapshot.lots:
        if lot.remaining is not None:
            product = products[lot.product]
            step = product.route[lot.step - 1]
            lots = lots_per_batch(fab.batch_of(step), lot.wafers or product.wafers)
            running[step.station] += 1
            held = math.inf if cascades(step) else lots * fab.station_of(step).machines
            room[step.station] = max(room[step.station], held)
    for station, count in running.items():
        if count > room[station]:
            raise InputError(
                f"{count} lots have a remaining time at {station!r}, whose machines hold "
                f"{room[station]:g}; leave it empty for lots that wait"
            )

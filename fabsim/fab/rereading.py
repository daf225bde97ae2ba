"""A fab that an earlier fabplan read from an SMT2020 folder, as that folder reads today.

Models and campaigns store their fab. The reader has since learnt keys, so an unchanged folder has
another fingerprint. Here the stored fab gains those keys, and every other difference remains.
"""

from collections import Counter
from typing import Any

from fabsim.errors import InputError
from fabsim.fab.distributions import Distribution, mean_of
from fabsim.fab.model import Fab
from fabsim.fab.products import Product, ReleaseStream, Step
from fabsim.fab.routes import cascades

_CONVENTIONS = {"queue_time": "between_processing", "work_left": "own_size"}


def has_smt2020_conventions(fab: Fab) -> bool:
    """Whether `fab` has the keys that today's reader gives every SMT2020 model."""
    return all(getattr(fab, key) == value for key, value in _CONVENTIONS.items())


def reread(stored: Fab, today: Fab) -> Fab:
    """`stored` with the keys that its reader did not know, if `today` is an SMT2020 model."""
    if has_smt2020_conventions(stored) or not has_smt2020_conventions(today):
        return stored
    try:
        update: dict[str, Any] = {**_CONVENTIONS, "stations": _stations(stored, today)}
        update["streams"] = _streams(stored, today)
        if {stream.product for stream in stored.streams} != set(stored.product_names):
            update |= _engineering(stored, today)
        return stored.model_copy(update=update)
    except InputError:  # the two do not fit together, so they are different fabs
        return stored


def _stations(stored: Fab, today: Fab) -> list[Any]:
    cascading = {s.station for product in stored.products for s in product.route if cascades(s)}
    by_setup = {station.name for station in today.stations if "setup" in station.dispatch}
    stations = []
    for station in stored.stations:
        keys = [key for key in station.dispatch if key != "setup" or station.name in by_setup]
        slots = {"slots": 2, "overlap_setups": True} if station.name in cascading else {}
        stations.append(station.model_copy(update={"dispatch": keys or ["fifo"], **slots}))
    return stations


def _streams(stored: Fab, today: Fab) -> list[ReleaseStream]:
    """Lots that are listed today were each a stream or, for an engineering part, left out."""
    released = {stream.product for stream in stored.streams}
    lists = [stream for stream in today.streams if stream.listed]
    single = [s for s in stored.streams if s.count == s.lots == 1 and s.gap and not s.gap.mean]
    before = Counter((s.product, s.start, s.wafers, s.priority, s.due_in) for s in single)
    now = Counter(
        (stream.product, lot.at, lot.wafers, lot.priority, lot.due_in)
        for stream in lists
        if stream.product in released
        for lot in stream.listed
    )
    if before != now:
        return list(stored.streams)
    replaced = {stream.name for stream in single}
    return [*(stream for stream in stored.streams if stream.name not in replaced), *lists]


def _engineering(stored: Fab, today: Fab) -> dict[str, Any]:
    """What a model with engineering lots adds. Their parts were read, but never released."""
    released = {stream.product for stream in stored.streams}
    products = {product.name: product for product in today.products}
    times = {(row.origin, row.target): row.time for row in today.setups}
    return {
        "products": [
            _product(product, products.get(product.name, product), product.name in released)
            for product in stored.products
        ],
        "setups": [
            row.model_copy(update={"time": _spread(row.time, times.get((row.origin, row.target)))})
            for row in stored.setups
        ],
    }


def _product(stored: Product, today: Product, released: bool) -> Product:
    if len(stored.route) != len(today.route):
        return stored
    terms = {} if released else today.model_dump(include={"wafers", "priority", "due_in"})
    return stored.model_copy(update={"route": list(map(_step, stored.route, today.route)), **terms})


def _step(stored: Step, today: Step) -> Step:
    update = today.model_dump(include={"setup_always", "batch_family"})
    if stored.setup_time is not None:
        update["setup_time"] = _spread(stored.setup_time, today.setup_time)
    return stored.model_copy(update=update)


def _spread(
    stored: float | Distribution, today: float | Distribution | None
) -> float | Distribution:
    """Today's random time, if the stored time is its mean."""
    return today if today is not None and mean_of(today) == stored else stored

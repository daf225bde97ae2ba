"""How many lots may be released in a week."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fabsim.errors import InputError
from fabsim.fab.capacity import analyse_capacity
from fabsim.fab.model import Fab
from fabsim.limits import MAX_LOTS_PER_WEEK
from planning.problem.values import ByProduct, Lots, check_products, checked_number

DEFAULT_UTILISATION = 0.95

_SLACK = 1e-9


class ReleaseLimits:
    """Bounds on one week's releases of `products`, in whole lots.

    By default no station may be loaded beyond 95%, or beyond the fab's own releases if they load
    it more. The products so share whichever station is their bottleneck, with each other and with
    the own releases of the products that are not planned. A `max_release` in total, or for every
    product, takes the place of that rule.

    Attributes:
        low, high: By product.
        total_low, total_high: Of all products together.
        utilisation: The bound on every station's load; None if `max_release` has replaced it.
    """

    def __init__(
        self,
        fab: Fab,
        products: Sequence[str],
        min_release: ByProduct = 0,
        max_release: ByProduct | None = None,
    ) -> None:
        check_products("the forecast", products, fab.product_names)
        self.products = tuple(products)
        low, total_low = self._split("the minimum release", min_release, 0)
        high, total_high = self._split("the maximum release", max_release, MAX_LOTS_PER_WEEK)
        self.low, self.total_low = np.ceil(low), float(np.ceil(total_low))
        self.high, self.total_high = np.floor(high), float(np.floor(total_high))
        self._given = {"min_release": min_release, "max_release": max_release}

        capacity = analyse_capacity(fab)
        columns = [fab.product_names.index(name) for name in products]
        others = capacity.own_rates.copy()
        others[columns] = 0
        self._load, self._other_load = capacity.load[:, columns], capacity.load @ others
        self._stations = capacity.stations

        # Every upper bound but those by product is a row of `_weights @ lots <= _room`.
        self._weights, self._room = np.ones((1, len(columns))), np.array([self.total_high])
        self.utilisation: float | None = None
        if max_release is None or (
            isinstance(max_release, Mapping) and len(max_release) < len(low)
        ):
            own = float((capacity.load @ capacity.own_rates).max())
            self.utilisation = max(DEFAULT_UTILISATION, own)
            self._add_stations(np.maximum(self.utilisation - self._other_load, 0))
        self._check_feasible()

    def clip(self, lots: ArrayLike) -> Lots:
        """`lots`, shape (..., products), within the limits; a shared one cuts in proportion."""
        above = np.clip(np.asarray(lots, dtype=np.float64), self.low, self.high) - self.low
        used = above @ self._weights.T
        room = np.maximum(self._room - self._weights @ self.low, 0)
        share = np.divide(room, used, out=np.ones_like(used), where=used > room + _SLACK)
        return self._top_up(self.low + above * share.min(-1, keepdims=True))

    def whole(self, lots: ArrayLike) -> Lots:
        """As `clip`, in whole lots."""
        clipped = self.clip(np.asarray(lots, dtype=np.float64).round()).reshape(
            -1, len(self.products)
        )
        released = np.floor(clipped + _SLACK)
        remainder = clipped - released
        if remainder.max(initial=0) > _SLACK:
            # Rounding down has left room: hand it out by the largest remainder.
            rows = np.arange(len(released))
            for product in np.argsort(-remainder, axis=-1, kind="stable").T:
                used = released @ self._weights.T + self._weights.T[product]
                fits = (used <= self._room + _SLACK).all(-1) | (released.sum(-1) < self.total_low)
                released[rows, product] += fits & (remainder[rows, product] > _SLACK)
        return released.reshape(np.shape(lots))

    def largest(self, mix: ArrayLike) -> Lots:
        """The most that may be released in these proportions, as far as the limits keep them."""
        shares = np.asarray(mix, dtype=np.float64)
        shares = shares if shares.any() else np.ones_like(shares)
        used = self._weights @ shares
        return self.clip(shares * (self._room[used > 0] / used[used > 0]).min())

    def bottleneck(self, lots: ArrayLike) -> str:
        """The station that these releases, shape (weeks, products), load most."""
        return self._stations[int(self.station_loads(lots).mean(0).argmax())]

    def station_loads(self, lots: ArrayLike) -> NDArray[np.float64]:
        """The utilisation that releases, shape (..., products), ask for: (..., stations)."""
        return np.asarray(np.asarray(lots) @ self._load.T + self._other_load)

    def describe(self) -> str:
        """The limits in words."""
        parts = []
        if len(self.products) == 1:
            least, most = self.whole([[0], [MAX_LOTS_PER_WEEK]])[:, 0]
            parts.append(f"{least:,.0f} to {most:,.0f} lots a week")
        else:
            for word, given in zip(("least", "most"), self._given.values(), strict=True):
                if isinstance(given, Mapping):
                    parts += [f"at {word} {n:g} lots of {name} a week" for name, n in given.items()]
                elif given is not None and (given or word == "most"):
                    parts.append(f"at {word} {given:g} lots a week in all")
        if self.utilisation is not None:
            parts.append(f"no station loaded beyond {self.utilisation:.0%}")
        return ", ".join(parts)

    def as_dict(self) -> dict[str, Any]:
        given = {
            key: {name: float(lots) for name, lots in value.items()}
            if isinstance(value, Mapping)
            else value and float(value)
            for key, value in self._given.items()
        }
        return {**given, "max_utilisation": self.utilisation}

    def _split(self, name: str, limit: ByProduct | None, default: float) -> tuple[Lots, float]:
        """A limit by product and one in total, of which one is `default`."""
        by_product = np.full(len(self.products), float(default))
        if not isinstance(limit, Mapping):
            total = default if limit is None else limit
            return by_product, checked_number(name, total, 0, MAX_LOTS_PER_WEEK)
        check_products(name, limit, self.products)
        for product, lots in limit.items():
            by_product[self.products.index(product)] = checked_number(
                f"{name} of {product!r}", lots, 0, MAX_LOTS_PER_WEEK
            )
        return by_product, default

    def _add_stations(self, room: NDArray[np.float64]) -> None:
        """Add the stations that can bind, leaving out each that another always precedes."""
        usage = self._load / np.maximum(room, 1e-12)[:, None]
        kept: list[int] = []
        for station in np.argsort(-usage.sum(1), kind="stable"):
            if not (usage[kept] >= usage[station]).all(1).any():
                kept.append(int(station))
        self._weights = np.vstack([self._weights, self._load[kept]])
        self._room = np.concatenate([self._room, room[kept]])

    def _top_up(self, lots: Lots) -> Lots:
        """Raise releases to the minimum in total, which wins where a heavy mix breaks a limit."""
        if not self.total_low:
            return lots
        lacking = np.maximum(self.total_low - lots.sum(-1, keepdims=True), 0)
        spare = np.minimum(self.high, self.total_low) - np.minimum(lots, self.total_low)
        return np.asarray(lots + lacking * spare / np.maximum(spare.sum(-1, keepdims=True), _SLACK))

    def _check_feasible(self) -> None:
        least = self.low if self.high.sum() < self.total_low else self._top_up(self.low)
        if (
            (self.low > self.high).any()
            or self.high.sum() < self.total_low
            or (self._weights @ least > self._room + _SLACK).any()
        ):
            most = "the maximum"
            if self.utilisation is not None:
                most += f" (no station loaded beyond {self.utilisation:.0%})"
            raise InputError(
                f"the minimum release of {max(self.low.sum(), self.total_low):g} lots a week "
                f"leaves no whole number of lots up to {most}: lower it, or raise the maximum"
            )

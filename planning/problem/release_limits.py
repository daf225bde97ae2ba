"""How many lots may be released in a week."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fabsim.errors import InputError
from fabsim.fab.capacity import analyse_capacity
from fabsim.fab.model import Fab
from fabsim.limits import MAX_LOTS_PER_WEEK
from planning.problem.values import ByProduct, Lots, check_products, checked_number

DEFAULT_UTILISATION = 0.95

_SLACK = 1e-9


class WeekBounds(NamedTuple):
    """What sets one week apart. NaN keeps the limit that holds in all weeks.

    Attributes:
        low, high: Lots by product, and in a last entry of all products together.
        capacity: By station, its share of the usual capacity when this week's lots are there.
        length: The share of the week that is left.
    """

    label: str
    low: Lots
    high: Lots
    capacity: Lots
    length: float = 1.0


class ReleaseLimits:
    """Bounds on one week's releases of `products`, in whole lots; `at` gives a particular week's.

    By default no station may be loaded beyond 95%, or beyond the fab's own releases if they load
    it more. The products so share whichever station is their bottleneck, with each other and with
    the own releases of the products that are not planned. A `max_release` in total, or for every
    product, takes the place of that rule.

    Attributes:
        low, high: By product.
        total_low, total_high: Of all products together.
        weights, room: Every upper bound but `high`, as ``weights @ lots <= room``.
        utilisation: The bound on every station's load; None if `max_release` has replaced it.
    """

    def __init__(
        self,
        fab: Fab,
        products: Sequence[str],
        min_release: ByProduct = 0,
        max_release: ByProduct | None = None,
        weeks: Sequence[WeekBounds] = (),
    ) -> None:
        check_products("the forecast", products, fab.product_names)
        self.products = tuple(products)
        self._given = {"min_release": min_release, "max_release": max_release}
        capacity = analyse_capacity(fab)
        columns = [fab.product_names.index(name) for name in products]
        others = capacity.own_rates.copy()
        others[columns] = 0
        self._load, self._other_load = capacity.load[:, columns], capacity.load @ others
        self.stations = capacity.stations
        self._rule = max(DEFAULT_UTILISATION, float((capacity.load @ capacity.own_rates).max()))

        low = self._split("the minimum release", min_release)
        high = self._split("the maximum release", max_release)
        self._weeks: tuple[ReleaseLimits, ...] = ()
        self._set(low, high, "a week")
        self._weeks = tuple(self._of_week(week, low, high) for week in weeks)

    def at(self, week: int) -> "ReleaseLimits":
        """The limits of this week of the problem, counted from 0."""
        return self._weeks[week] if week < len(self._weeks) else self

    def by_week(self, method: Callable[..., Lots], lots: ArrayLike) -> Lots:
        """`clip`, `whole` or `station_loads` of plans, shape (..., weeks, products)."""
        if not self._weeks:
            return method(self, lots)
        weekly = np.moveaxis(np.asarray(lots, dtype=np.float64), -2, 0)
        return np.stack([method(self.at(week), each) for week, each in enumerate(weekly)], -2)

    def clip(self, lots: ArrayLike) -> Lots:
        """`lots`, shape (..., products), within the limits; a shared one cuts in proportion."""
        above = np.clip(np.asarray(lots, dtype=np.float64), self.low, self.high) - self.low
        used = above @ self.weights.T
        room = np.maximum(self.room - self.weights @ self.low, 0)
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
                used = released @ self.weights.T + self.weights.T[product]
                fits = (used <= self.room + _SLACK).all(-1) | (released.sum(-1) < self.total_low)
                released[rows, product] += fits & (remainder[rows, product] > _SLACK)
        return released.reshape(np.shape(lots))

    def largest(self, mix: ArrayLike) -> Lots:
        """The most that may be released in these proportions, as far as the limits keep them."""
        shares = np.asarray(mix, dtype=np.float64)
        shares = shares if shares.any() else np.ones_like(shares)
        used = self.weights @ shares
        return self.clip(shares * (self.room[used > 0] / used[used > 0]).min())

    def bottleneck(self, lots: ArrayLike) -> str:
        """The station that these releases, shape (weeks, products), load most."""
        return self.stations[int(self.station_loads(lots).mean(0).argmax())]

    def station_loads(self, lots: ArrayLike) -> NDArray[np.float64]:
        """The utilisation that releases, shape (..., products), ask for: (..., stations)."""
        return np.asarray(np.asarray(lots) @ self._load.T + self._other_load)

    def broken(self, lots: Lots) -> str | None:
        """In words, a limit that one week's releases break; None if they keep all."""
        for name, count, low, high in zip(self.products, lots, self.low, self.high, strict=True):
            if not low - _SLACK <= count <= high + _SLACK:
                return (
                    f"at least {low:g} lots of {name}"
                    if count < low
                    else f"at most {high:g} lots of {name}"
                )
        if lots.sum() < self.total_low - _SLACK:
            return f"at least {self.total_low:g} lots"
        if lots.sum() > self.total_high + _SLACK:
            return f"at most {self.total_high:g} lots"
        if self.utilisation and (self.weights @ lots > self.room + _SLACK).any():
            station = self.stations[int(self.station_loads(lots).argmax())]
            return f"at most {self.utilisation:.0%} of the capacity of {station}"
        return None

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
        if self._weeks:
            parts.append("but for weeks with their own limits or capacity")
        return ", ".join(parts)

    def as_dict(self) -> dict[str, Any]:
        given = {
            key: {name: float(lots) for name, lots in value.items()}
            if isinstance(value, Mapping)
            else value and float(value)
            for key, value in self._given.items()
        }
        return {**given, "max_utilisation": self.utilisation}

    def _split(self, name: str, limit: ByProduct | None) -> Lots:
        """A limit by product and then in total; NaN where none is given."""
        lots = np.full(len(self.products) + 1, np.nan)
        if isinstance(limit, Mapping):
            check_products(name, limit, self.products)
            for product, value in limit.items():
                lots[self.products.index(product)] = checked_number(
                    f"{name} of {product!r}", value, 0, MAX_LOTS_PER_WEEK
                )
        elif limit is not None:
            lots[-1] = checked_number(name, limit, 0, MAX_LOTS_PER_WEEK)
        return lots

    def _of_week(self, week: WeekBounds, low: Lots, high: Lots) -> "ReleaseLimits":
        if len(self.products) == 1:  # so that either form of a week's limit replaces either
            low, high = np.full(2, np.fmax(*low)), np.full(2, np.fmin(*high))
            week = week._replace(
                low=np.full(2, np.fmax(*week.low)), high=np.full(2, np.fmin(*week.high))
            )
        limits, share = copy.copy(self), np.maximum(week.capacity * week.length, 1e-9)
        limits._load = self._load / share[:, None]
        limits._other_load = self._other_load * week.length / share
        limits._set(
            np.where(np.isnan(week.low), np.floor(np.ceil(low) * week.length), week.low),
            np.where(np.isnan(week.high), high * week.length, week.high),
            f"in week {week.label}",
        )
        return limits

    def _set(self, low: Lots, high: Lots, when: str) -> None:
        ruled = np.isnan(high[-1]) and np.isnan(high[:-1]).any()
        low, high = (
            np.ceil(np.nan_to_num(low)),
            np.floor(np.nan_to_num(high, nan=MAX_LOTS_PER_WEEK)),
        )
        self.low, self.total_low = low[:-1], float(low[-1])
        self.high, self.total_high = high[:-1], float(high[-1])
        self.weights, self.room = np.ones((1, len(self.products))), high[-1:]
        self.utilisation = self._rule if ruled else None
        if ruled:
            self._add_stations(np.maximum(self._rule - self._other_load, 0))
        self._check_feasible(when)

    def _add_stations(self, room: NDArray[np.float64]) -> None:
        """Add the stations that can bind, leaving out each that another always precedes."""
        usage = self._load / np.maximum(room, 1e-12)[:, None]
        kept: list[int] = []
        for station in np.argsort(-usage.sum(1), kind="stable"):
            if not (usage[kept] >= usage[station]).all(1).any():
                kept.append(int(station))
        self.weights = np.vstack([self.weights, self._load[kept]])
        self.room = np.concatenate([self.room, room[kept]])

    def _top_up(self, lots: Lots) -> Lots:
        """Raise releases to the minimum in total, which wins where a heavy mix breaks a limit."""
        if not self.total_low:
            return lots
        lacking = np.maximum(self.total_low - lots.sum(-1, keepdims=True), 0)
        spare = np.minimum(self.high, self.total_low) - np.minimum(lots, self.total_low)
        return np.asarray(lots + lacking * spare / np.maximum(spare.sum(-1, keepdims=True), _SLACK))

    def _check_feasible(self, when: str) -> None:
        least = self.low if self.high.sum() < self.total_low else self._top_up(self.low)
        if (
            (self.low > self.high).any()
            or self.high.sum() < self.total_low
            or (self.weights @ least > self.room + _SLACK).any()
        ):
            most = "the maximum"
            if self.utilisation is not None:
                most += f" (no station loaded beyond {self.utilisation:.0%})"
            raise InputError(
                f"the minimum release of {max(self.low.sum(), self.total_low):g} lots {when} "
                f"leaves no whole number of lots up to {most}: lower it, or raise the maximum"
            )

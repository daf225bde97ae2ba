"""Finding a lot's step: by its id, by its position in the route, or by its station."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from fabsim.fab.products import Product
from fabsim.files.tables import headers
from fabsim.files.tables.table import Cell, Table, shown


class LotPlace(NamedTuple):
    """Where a row says that its lot is. `station` is the fab's name for it, if the row has one."""

    product: Product
    step: Cell
    station: str | None


class _RouteIndex:
    """Each method gives a position from 1, or None."""

    def __init__(self, product: Product) -> None:
        self.route = product.route
        self._positions = {step.id: at for at, step in enumerate(self.route, 1) if step.id}
        self._ids = headers.Names(self._positions)
        self._stations = headers.Names(dict.fromkeys(step.station for step in self.route))

    def by_position(self, text: str) -> int | None:
        number = re.fullmatch(
            r"(?:step ?|\+)?(\d{1,6})(?:[.,]0{1,2})?", headers.folded(text), re.ASCII
        )
        return int(number[1]) if number and 1 <= int(number[1]) <= len(self.route) else None

    def by_id(self, text: str) -> int | None:
        """A step that has no id goes by its position."""
        if (name := self._ids.find(text)) is not None:
            return self._positions[name]
        position = self.by_position(text)
        return position if position and not self.route[position - 1].id else None

    def visits(self, text: str) -> list[int]:
        station = self._stations.find(text)
        return [at for at, step in enumerate(self.route, 1) if step.station == station]


def find_steps(table: Table, places: Sequence[LotPlace]) -> list[int]:
    """Each lot's position in its route, from 1.

    The table's numbers are all ids or all positions, whichever fits every lot and its station.
    Where both do they are ids, unless the header says ``step (position)``.
    """
    routes = {
        name: _RouteIndex(p) for name, p in {x.product.name: x.product for x in places}.items()
    }
    distinct: dict[tuple[str, str, str | None], LotPlace] = {}
    for place in places:
        distinct.setdefault((place.product.name, place.step.text, place.station), place)
    header = headers.key(places[0].step.column) if places else ""
    ways = [True, False]
    if header.endswith(("position", "id")) or header == "curstep":
        has_ids = any(step.id for route in routes.values() for step in route.route)
        ways = [has_ids and not header.endswith("position")]
    readings = [
        {key: _find(routes[key[0]], place, as_id) for key, place in distinct.items()}
        for as_id in ways
    ]
    faults = [[key for key, at in r.items() if not _fits(distinct[key], at)] for r in readings]
    best = faults.index(min(faults, key=len))
    for key in faults[best]:
        raise table.error(
            distinct[key].step, _problem(routes[key[0]], distinct[key], readings[best][key])
        )
    if not any(faults) and (twice := [k for k in distinct if readings[0][k] != readings[-1][k]]):
        cell = distinct[twice[0]].step
        table.warn(
            cell,
            f"{shown(cell.text)} is read as a step's id, though it could be its position in the "
            "route; name the column 'step id' or 'step (position)'",
        )
    return [readings[best][p.product.name, p.step.text, p.station] or 0 for p in places]


def _find(route: _RouteIndex, place: LotPlace, as_id: bool) -> int | None:
    text = place.step.text
    if route.by_position(text):
        return route.by_id(text) if as_id else route.by_position(text)
    if (position := route.by_id(text)) and (as_id or not text.isdigit()):
        return position
    visits = route.visits(text or place.station or "")
    return visits[0] if len(visits) == 1 else None


def _fits(place: LotPlace, position: int | None) -> bool:
    return position is not None and place.station in (
        None,
        place.product.route[position - 1].station,
    )


def _problem(route: _RouteIndex, place: LotPlace, position: int | None) -> str:
    text, product = place.step.text, shown(place.product.name)
    if position is not None:
        return (
            f"step {text} of {product} is at {shown(route.route[position - 1].station)}, not "
            f"{shown(place.station or '')}; give the step's id, or its number in the route from 1"
        )
    if len(visits := route.visits(station := text or place.station or "")) > 1:
        steps = ", ".join(route.route[at - 1].id or str(at) for at in visits[:8])
        more = ", ..." * (len(visits) > 8)
        return f"{product} visits {shown(station)} at steps {steps}{more}; give the lot's step"
    if not text:
        return "the cell is empty; give the lot's step"
    ids = [step.id for step in route.route if step.id]
    other = f"use ids such as {shown(ids[0])} throughout" if ids else "give the fab's steps an `id`"
    numbers = f"use a whole number from 1 to {len(route.route):,}"
    return f"the step cannot be {shown(text)}; {numbers}, or {other}"

"""Fabs that differ a little from another."""

from fabsim import Fab


def slower(fab, station, factor):
    """`fab` with every processing time at `station` multiplied by `factor`."""
    data = fab.model_dump(by_alias=True)
    steps = [step for product in data["product"] for step in product["route"]]
    places = [step for step in steps if step["station"] == station]
    for place in [*places, *(s for s in data["station"] if s["name"] == station)]:
        if place["process"]:
            place["process"]["mean"] *= factor
            place["process"]["std"] *= factor
        for gap in ("wafer_gap", "lot_gap"):
            if place.get(gap):
                place[gap] *= factor
    return Fab.model_validate(data)

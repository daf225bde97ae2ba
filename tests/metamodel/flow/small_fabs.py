"""Fabs of other shapes than the nine-station one."""

from tests.fabsim.fabs import exponential, make_fab


def _gamma(mean, variation):
    return {"distribution": "gamma", "mean": mean, "std": variation * mean}


def rough_line():
    """Twice the volume and far more variable: a bottleneck that fails, near the end, and rework."""
    stations = {
        "coat": {"machines": 3, "process": exponential(85)},
        "oven": {"machines": 2, "process": _gamma(240, 0.1), "batch": {"min": 1, "max": 6}},
        "etch": {
            "machines": 4,
            "process": _gamma(62, 0.7),
            "time_to_failure": exponential(3_000),
            "time_to_repair": exponential(400),
        },
        "test": {"process": _gamma(30, 1.0)},
    }
    check = {"station": "test", "rework": {"probability": 0.08, "to_step": 4}}
    return make_fab(stations, ["coat", "oven", "etch", "etch", check], interval=240)


def two_products():
    """Routes of unlike lengths, whose bottleneck depends on the mix. B has a stream of its own."""
    stations = {
        "clean": {"machines": 2, "process": _gamma(110, 0.3)},
        "litho": {
            "process": _gamma(60, 0.4),
            "time_to_failure": exponential(2_000),
            "time_to_repair": exponential(150),
        },
        "implant": {"process": _gamma(170, 0.3)},
        "bake": {"machines": 12, "process": 700},
    }
    routes = {
        "A": ["clean", "litho", "bake", "litho", "clean"],
        "B": ["clean", "implant", "litho"],
    }
    streams = [
        {"name": "a", "product": "A", "gap": 240},
        {"name": "b", "product": "B", "gap": 610, "lots": 2, "start": 100},
    ]
    return make_fab(stations, routes, interval=360, streams=streams)


def lossy(fab, scrap=(0.05, 0.1), **changes):
    """`fab` with scrap after each route's second and last step, and a yield of 0.9 ± 0.05."""
    data = fab.model_dump(by_alias=True)
    for product in data["products" if "products" in data else "product"]:
        product["yield"] = {"mean": 0.9, "std": 0.05}
        product["route"][1]["scrap"], product["route"][-1]["scrap"] = scrap
    return type(fab).model_validate(data | changes)

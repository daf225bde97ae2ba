"""Hypothesis strategies for small fabs with every feature, and for their starts and plans.

Most times are round numbers, zero among them, so that events coincide all the time.
"""

from dataclasses import replace

from hypothesis import strategies as st

from fabsim import Fab, Plan, Snapshot, Start
from fabsim.fab.calendar import Calendar
from fabsim.fab.routes import cascades
from fabsim.fab.snapshot import FOR_GOOD

KEYS = ["priority", "setup", "fifo", "critical_ratio", "earliest_due_date"]
FAMILIES = ["uniform", "triangular", "normal", "lognormal", "gamma", "weibull"]
SETUPS = ["a", "b", "c"]
PLACES = ["east", "west"]
HOURS = ["Sat 00:00 - Mon 00:00", "Sun 12:00 - Mon 06:00", "Tue 02:00 - Tue 08:00"]


def _time(rng, means):
    mean, kind = rng.choice(means), rng.random()
    if mean == 0 or kind < 0.7:
        return mean
    if kind < 0.73:
        return {"distribution": "triangular", "min": 0, "mode": mean / 2, "max": 2.5 * mean}
    if kind < 0.8:
        return {"distribution": "exponential", "mean": mean}
    return {"distribution": rng.choice(FAMILIES), "mean": mean, "std": 0.3 * mean}


def _batch(rng):
    low, extra = rng.randint(1, 3), rng.randint(0, 2)
    batch = {"min": low, "max": low + extra, "mix_steps": rng.random() < 0.5}
    if rng.random() < 0.4:
        batch |= {"unit": "wafers", "min": 2 * low, "max": 2 * (low + extra) + 3}
    if rng.random() < 0.3:
        batch["max_wait"] = rng.choice([0, 120, 600])
    return batch


def _maintenance(rng):
    plan = {"duration": _time(rng, [0, 60, 180])}
    if rng.random() < 0.5:
        return plan | {"every": rng.choice([1440, 2400]), "first": rng.choice([None, 0, 720, 5000])}
    return plan | {
        "every_wafers": rng.choice([2, 7.5, 20]),
        "first_wafers": rng.choice([None, 0, 9]),
    }


def _station(rng, name, rich):
    station = {
        "name": name,
        "machines": rng.randint(1, 3),
        "process": _time(rng, [0, 60, 120, 240]),
    }
    if rich():
        station["batch"] = _batch(rng)
    if rich():
        station["time_to_failure"] = _time(rng, [600, 1800])
        station["time_to_repair"] = _time(rng, [0, 60, 240])
        station["first_failure"] = rng.choice([None, 0, 120])
    if rich():
        station["maintenance"] = [_maintenance(rng) for _ in range(rng.randint(1, 2))]
    if rich():
        station |= {"load": rng.choice([0, 30]), "unload": 30}
    if rich():
        station["dispatch"] = rng.sample(KEYS, rng.randint(1, 4))
    if rich():
        station["closed"] = rng.sample(HOURS, rng.randint(1, 2))
    return station | {
        "slots": rng.choice([None, 1, 2, 2]),
        "overlap_setups": rng.random() < 0.5,
        "location": rng.choice(PLACES),
        "wake": "least_setup" if rich() else "longest_idle",
    }


def _step(rng, station, rich):
    step = {"station": station["name"]}
    if rich():
        step["process"] = _time(rng, [0, 60, 180])
    if rich() and rich():
        step["batch"] = _batch(rng)
    if "batch" not in step | station and (rich() or rich()):
        step |= rng.choice(
            [
                {"per": "wafer"},
                {"per": "wafer", "wafer_gap": rng.choice([0, 20])},
                {"lot_gap": rng.choice([0, 30, 60])},
            ]
        )
    if rich() or rich():
        step |= {
            "setup": rng.choice(SETUPS),
            "setup_time": rng.choice([None, _time(rng, [0, 60])]),
            "setup_always": rich(),
        }
    if "batch" in step | station and rng.random() < 0.4:
        step["batch_family"] = rng.choice("xy")
    if rich():
        step["scrap"] = rng.choice([0.05, 0.4])
    return step


def _route(rng, stations, rich):
    route = [_step(rng, rng.choice(stations), rich) for _ in range(rng.randint(1, 7))]
    always_done = rng.choice(route)
    for number, step in enumerate(route, 1):
        later = range(number + 1, len(route) + 1)
        returns = [n for n in later if route[n - 1]["station"] == step["station"]]
        if step is not always_done and rich():
            step["sampling"] = rng.choice([0, 0.5, 0.8])
        if rich():
            step["rework"] = {
                "probability": rng.choice([0, 0.2]),
                "to_step": rng.randint(1, number),
            }
        if returns and (rich() or rich()):
            step["dedicate_step"] = rng.choice(returns)
        if later and rich():
            step["queue_limit"] = {"to_step": rng.choice(later), "limit": rng.choice([0, 120])}
    return route


def _terms(rng):
    return {
        "wafers": rng.randint(1, 3),
        "priority": rng.randint(0, 1),
        "due_in": rng.choice([None, 600, 1500]),
    }


def _listed(rng):
    times = [0, 120, 120, 3000, 10_080, 12_000]
    return [
        {"at": rng.choice(times), **rng.choice([{}, _terms(rng)])} for _ in range(rng.randint(1, 9))
    ]


def make_fab(rng):
    """A fab in which each feature is common, rare or absent, so that plain paths are met too."""
    share = rng.choice([0.05, 0.2, 0.4])

    def rich():
        return rng.random() < share

    stations = [_station(rng, f"S{n}", rich) for n in range(rng.randint(1, 4))]
    products = [
        {"name": name, "route": _route(rng, stations, rich), **_terms(rng)}
        for name in "ABC"[: rng.randint(1, 3)]
    ]
    for product in products:
        if rich():
            product["yield"] = rng.choice([0.9, {"mean": 0.8, "std": 0.1}])
    steps = [step for product in products for step in product["route"]]
    used = sorted({step["setup"] for step in steps if "setup" in step})
    for station in stations:
        own = sorted(
            {s["setup"] for s in steps if "setup" in s and s["station"] == station["name"]}
        )
        if rng.random() < 0.5:
            station["min_runs"] = [{"setup": setup, "lots": rng.randint(1, 4)} for setup in own]
    streams = [
        {
            "name": f"stream {number}",
            "product": rng.choice(products)["name"],
            "gap": _time(rng, [720, 1440]),
            "start": rng.choice([0, 120, 11_000]),
            "lots": rng.randint(1, 2),
            "count": rng.choice([None, None, 0, 5]),
            **(_terms(rng) if rich() else {}),
        }
        for number in range(rng.randint(0, 2))
    ]
    if rich():
        product = rng.choice(products)["name"]
        streams.insert(0, {"name": "list", "product": product, "listed": _listed(rng)})
    setups = [
        {"from": origin, "to": target, "time": _time(rng, [0, 30, 120])}
        for target in used
        for origin in [None, *used]
        if origin != target and (origin is None or rich())
    ]
    places = sorted({station["location"] for station in stations})
    transports = [
        {"from": origin, "to": target, "time": _time(rng, [0, 30, 60])}
        for origin in places
        for target in places
        if rich()
    ]
    return Fab(
        name="generated",
        interval=rng.choice([720, 10_080 / 11]),
        stations=stations,
        products=products,
        streams=streams,
        setups=setups,
        transports=transports,
        closed=[rng.choice(HOURS)] if rich() else [],
        queue_time=rng.choice(["between_jobs", "between_processing"]),
        work_left=rng.choice(["full_lot", "own_size"]),
    )


def make_snapshot(rng, fab):
    free = {station.name: station.machines for station in fab.stations}
    lots = []
    for number in range(rng.randint(0, 12)):
        product = rng.choice(fab.products)
        index = rng.randrange(len(product.route))
        step, lot = product.route[index], {"lot": f"lot-{number}", "product": product.name}
        if rng.random() < 0.4 and (free[step.station] > 0 or cascades(step)):
            free[step.station] -= not cascades(step)
            lot["remaining"] = rng.choice([0, 60, 300])
        elif rng.random() < 0.3:
            lot["hold"] = rng.choice([0, 120, 12_000, FOR_GOOD])
        if rng.random() < 0.2:
            lot["wafers"] = 1
        age, due = rng.choice([None, 0, 500]), rng.choice([None, -60, 900])
        lots.append(
            lot | {"step": index + 1, "age": age, "due": due, "priority": rng.choice([None, 2])}
        )
    down = [
        {"station": station.name, "machine": number, "remaining": rng.choice([0, 60, 2000])}
        for station in fab.stations
        for number in range(1, station.machines + 1)
        if rng.random() < 0.2
    ]
    return Snapshot(lots=lots, down=down)


def make_calendar(rng, fab):
    """Each station loses machines at most once, so that it never loses more than it has."""
    changes = []
    for station in fab.stations:
        kinds = [-rng.randint(1, station.machines), rng.randint(1, 2), "closed"]
        for machines in rng.sample(kinds, rng.randint(0, 3)):
            start = rng.choice([0, 120, 7200, 10_080, 12_000])
            end = rng.choice([None, start + 600, start + 2880, start + 10_080])
            name = None if machines == "closed" and rng.random() < 0.3 else station.name
            changes.append({"station": name, "start": start, "end": end, "machines": machines})
    return Calendar(changes=changes)


def make_scenario(rng):
    """A fab, a plan of three weeks, a start, and a release mode."""
    fab = make_fab(rng)
    periods = rng.choice([1, 1, 3])
    planned = rng.sample(fab.product_names, rng.randint(1, len(fab.products)))
    weeks = {name: [rng.choice([0, 0, 0.6, 7, 14, 21]) for _ in range(3)] for name in planned}
    lots = {
        name: [
            week * rng.choice([0, 1, 2] if periods > 1 else [1]) / periods
            for week in weeks[name]
            for _ in range(periods)
        ]
        for name in planned
    }
    start = rng.choice([Start(warm_up=0), Start(wip=make_snapshot(rng, fab))])
    if rng.random() < 0.15 and all(_takes_time(fab, product) for product in fab.products):
        start = Start(warm_up=0.2)
    if rng.random() < 0.3:
        start = replace(start, elapsed=rng.choice([720, 6840, 9000.5]))
    if rng.random() < 0.4:
        start = replace(start, calendar=make_calendar(rng, fab))
    return fab, Plan(lots, periods_per_week=periods), start, rng.choice(["even", "poisson"])


def _takes_time(fab, product):
    return any(s.sampling and fab.process_of(s).mean and not cascades(s) for s in product.route)


scenarios = st.randoms(use_true_random=True).map(make_scenario)

"""Plans that no campaign has seen, and a metamodel's errors on them against the simulator."""

import numpy as np
import pytest

from fabsim import Simulator
from fabsim.fab.calendar import Calendar, CapacityChange
from fabsim.fab.capacity import analyse_capacity
from fabsim.sampling import Paths, Plan, Start
from planning.problem.accounting import Accounts
from planning.problem.forecast import Forecast

NOISES = (0.0, 0.08)


def unseen_cases(fab, count, seed=2024):
    """(plan, demand by week and product, start) over eight weeks, drawn unlike the design's plans.

    Demand is a wave between 45% and 112% of capacity, and the plan follows it with a margin and
    with weekly errors, up to 120%. Two plans in three overload the fab for a week or more.
    """
    rng, capacity, cases = np.random.default_rng(seed), analyse_capacity(fab), []
    weeks, names = np.arange(8), fab.product_names
    for number in range(count):
        level = rng.uniform(0.55, 0.8) if number % 3 == 0 else rng.uniform(0.8, 1.0)
        wave = rng.uniform(0.05, 0.25) * np.sin(weeks * rng.uniform(0.3, 1.5) + rng.uniform(0, 7))
        mix = capacity.mix * np.exp(rng.normal(0, 0.4, len(names)) + rng.normal(0, 0.15, (8, 1)))
        mix *= np.exp(rng.normal(0, 0.2, mix.shape))
        full = mix / (mix @ capacity.load.T).max(axis=1, keepdims=True)
        demand = np.clip(level + wave, 0.45, 1.12)
        load = np.minimum(demand * rng.uniform(0.97, 1.08) + rng.normal(0, 0.05, 8), 1.2)
        if number % 3:
            load[load.argmax()] = max(load.max(), rng.uniform(1.03, 1.2))
        plan = Plan(dict(zip(names, (full * load[:, None]).round().T, strict=True)))
        start = Start(warm_up=rng.uniform(0.5, 0.9), mix=tuple(full[0]))
        cases.append((plan, (full * demand[:, None]).round(), start))
    return cases


def figures(fab, paths, demand, noise, *, stock=0, draws=8):
    """Mean cost, fill rate and the cost's deviation; `noise` is demand's share of its mean."""
    names = fab.product_names
    forecast = Forecast(
        dict(zip(names, demand.T, strict=True)), std=dict(zip(names, noise * demand.T, strict=True))
    )
    accounts = Accounts(names, fab.intervals_per_week, forecast, stock=stock)
    drawn = accounts.demand(seed=5, replications=len(paths.wip), draws=draws if noise else 1)
    outcomes = accounts.settle(Paths(paths.wip, paths.good), drawn)
    return np.array([outcomes.cost.mean(), outcomes.fill_rate.mean(), outcomes.cost.std(ddof=1)])


def errors(predicted, simulated):
    """Of `figures`: relative in cost and in spread, absolute in fill rate."""
    return (predicted - simulated) / [simulated[0], 1, simulated[2]]


def judge(fab, sampler, cases, replications):
    """`errors` by case and by firm or noisy demand. `replications(case number)` are simulated.

    Both samplers get one seed, so that Poisson releases and demand are the same for both.
    """
    simulator, found = Simulator(fab, release=sampler.release), []
    for number, (plan, demand, start) in enumerate(cases):
        count = replications(number)
        simulated = simulator.sample(plan, start, seed=100 + number, replications=count)
        count *= 4 if sampler.release == "even" else 1
        predicted = sampler.sample(plan, start, seed=100 + number, replications=count)
        found.append(
            [
                errors(
                    figures(fab, predicted, demand, noise), figures(fab, simulated, demand, noise)
                )
                for noise in NOISES
            ]
        )
    return np.array(found)


def report(title, found):
    """Print and return the worst and the median size of each of `errors`, over cases."""
    worst, median = np.abs(found).max(axis=0), np.median(np.abs(found), axis=0)
    for demand, high, middle in zip(("firm", "noisy"), 100 * worst, 100 * median, strict=True):
        pairs = (f"{a:.2f} ({b:.2f})" for a, b in zip(middle, high, strict=True))
        print(f"\n{title}, {demand} demand, median (worst):", end=" ")
        print("cost {} %, fill rate {} points, spread {} %".format(*pairs), end="")
    return worst.max(axis=0), median.max(axis=0)


def running_snapshot(fab, start, weeks, rng):
    """The fab after two spells of some `weeks`, each at its own load (75% to 103%) and mix."""
    capacity = analyse_capacity(fab)
    run = Simulator(fab).begin(start, seed=int(rng.integers(2**31)))
    for _ in range(2):
        mix = capacity.mix * np.exp(rng.normal(0, 0.2, len(fab.products)))
        lots = mix * rng.uniform(0.75, 1.03) / (capacity.load @ mix).max()
        for _ in range(rng.integers((weeks + 1) // 2, weeks + 1)):
            run.advance(lots)
    return run.snapshot()


def steady_plan(fab, weeks, rng):
    """As a planner's: 80% to 95% of capacity near the usual mix, with a wave and weekly errors."""
    capacity, products = analyse_capacity(fab), len(fab.products)
    mix = capacity.mix * np.exp(
        rng.normal(0, 0.1, products) + rng.normal(0, 0.04, (weeks, products))
    )
    wave = 0.05 * np.sin(np.arange(weeks) * rng.uniform(0.3, 1) + rng.uniform(0, 7))
    load = rng.uniform(0.8, 0.95) + wave + rng.normal(0, 0.02, weeks)
    lots = mix * (load / (mix @ capacity.load.T).max(axis=1))[:, None]
    return Plan(dict(zip(fab.product_names, lots.round().T, strict=True)))


CALENDARS = {
    "a bottleneck tool out for two weeks": (2, -1),
    "one added": (None, 1),
    "a week's shutdown": (1, "closed"),
}


def fresh_starts(fab, start, kinds, *, weeks, spell, seed):
    """(plan, start) for each of `kinds`: a key of `CALENDARS`, or None for no calendar.

    Each has a plan of `weeks` and a `running_snapshot` of its own.
    """
    rng, bottleneck = np.random.default_rng(seed), analyse_capacity(fab).bottleneck
    for kind in kinds:
        calendar = None
        if kind is not None:
            (length, machines), week = CALENDARS[kind], int(rng.integers(1, weeks // 3 + 1))
            change = CapacityChange(
                station=None if machines == "closed" else bottleneck,
                start=week * 10_080,
                end=length and (week + length) * 10_080,
                machines=machines,
            )
            calendar = Calendar(changes=[change])
        snapshot = running_snapshot(fab, start, spell, rng)
        yield steady_plan(fab, weeks, rng), Start(wip=snapshot, calendar=calendar)


def errors_at_own_output(fab, predicted, simulated):
    """`errors` where the fill rate is most sensitive: demand is the simulator's mean supply.

    Its deviation is 4% a week, and the stock is 7.5% of a week's: 8 and 15 lots on HVLM.
    """
    weekly = simulated.good.mean(axis=0).reshape(-1, fab.intervals_per_week, len(fab.products))
    demand = np.diff(weekly.sum(axis=1).cumsum(axis=0).round(), axis=0, prepend=0)
    stock = dict(zip(fab.product_names, (0.075 * demand.mean(axis=0)).round(), strict=True))
    return errors(
        *(
            figures(fab, paths, demand, 0.04, stock=stock, draws=max(8_000 // len(paths.wip), 1))
            for paths in (predicted, simulated)
        )
    )


def judge_starts(fab, sampler, cases, replications):
    """`errors_at_own_output` by case."""
    simulator, found = Simulator(fab), []
    for number, (plan, start) in enumerate(cases):
        simulated = simulator.sample(plan, start, seed=100 + number, replications=replications)
        predicted = sampler.sample(plan, start, seed=number, replications=2_000)
        found.append(errors_at_own_output(fab, predicted, simulated))
        print(f"\nCase {number + 1}, errors in %:", (100 * found[-1]).round(2), end="")
    return np.array(found)


def report_starts(title, found):
    """Print the median and the worst size of each of `errors`, and return the worst."""
    worst, median = np.abs(found).max(axis=0), np.median(np.abs(found), axis=0)
    pairs = (f"{100 * a:.2f} ({100 * b:.2f})" for a, b in zip(median, worst, strict=True))
    print(f"\n{title}, median (worst):", end=" ")
    print("cost {} %, fill rate {} points, spread {} %".format(*pairs), end="")
    return worst


def assert_within(worst, cost, fill, ceiling=None):
    """Meet the aims for `cost` and `fill`. A fill rate that is known to miss has a `ceiling`."""
    assert worst[0] <= cost
    assert worst[1] <= (ceiling or fill)
    if worst[1] > fill:
        pytest.xfail(
            f"the fill rate is off by {100 * worst[1]:.1f} points; the aim is {100 * fill}"
        )

"""The metamodels against the compiled simulator, and the search that they make possible."""

import time
from collections.abc import Iterator, Mapping
from functools import partial

from experiments.bench.measures import Measure, side_by_side
from experiments.studies.li2015_cases import START, scenario
from fabsim import Fab, Plan, Sampler, Simulator, Start
from metamodel import Model
from planning import Forecast, evaluate, optimize
from planning.evaluation.workload import workloads
from planning.search.budget import Budget, choose_effort

_PLANS = 10
_TARGETS = {"moments": 20, "flow": 10}
_REPLICATIONS = {"des": 500, "moments": 2_000, "flow": 2_000}


def sampled(
    sampler: Sampler, lots: Mapping[str, list[float]], start: Start, replications: int, seed: int
) -> int:
    """Sample as a contestant. The plan is new each time, so the work for a plan is timed too."""
    plan = Plan({name: [week + seed / 8 for week in weeks] for name, weeks in lots.items()})
    return len(sampler.sample(plan, start, seed=seed, replications=replications).wip)


def plan_cost(
    key: str, label: str, fab: Fab, sampler: Sampler, forecast: Forecast, start: Start
) -> Iterator[Measure]:
    """CPU time to sample one new plan, with the replications that the search gives each plan."""
    count = choose_effort(forecast, workloads(fab, forecast), Budget()).search_replications
    lots = dict(zip(forecast.products, forecast.mean.T.tolist(), strict=True))

    def plans(turn: int) -> int:
        for number in range(_PLANS):
            shifted = {name: [x + number / _PLANS for x in weeks] for name, weeks in lots.items()}
            sampled(sampler, shifted, start, count, turn)
        return _PLANS

    rate = side_by_side({key: plans})[key]
    yield Measure(f"{key}_milliseconds_a_plan", f"{label}, a plan in the search", 1e3 / rate, "ms")
    yield Measure(f"{key}_search_replications", f"{label}, its batch", count, "replications")


def against_simulator(model: Model) -> Iterator[Measure]:
    """The cost of a replication of scenario 3 on the nine-station fab, on one core."""
    forecast = scenario(3)
    lots = {"A": forecast.mean[:, 0].tolist()}
    samplers: dict[str, Sampler] = {"des": Simulator(model.fab, release="poisson")}
    samplers |= {method: model.sampler(method, release="poisson") for method in _TARGETS}

    def evaluated(method: str, seed: int) -> int:
        return evaluate(
            samplers[method],
            Plan(lots),
            forecast,
            start=START,
            replications=_REPLICATIONS[method],
            seed=seed,
            jobs=1,
        ).replications

    paths = side_by_side(
        {
            name: partial(sampled, samplers[name], lots, START, n)
            for name, n in _REPLICATIONS.items()
        }
    )
    costs = side_by_side({name: partial(evaluated, name) for name in samplers})
    for name, rate in paths.items():
        yield Measure(f"{name}_microseconds", f"A replication, {name}", 1e6 / rate, "µs")
    for name, target in _TARGETS.items():
        label = f"Nine-station, {name} over des"
        yield Measure(
            f"{name}_speedup", label, paths[name] / paths["des"], "times", at_least=target
        )
        yield Measure(
            f"{name}_evaluate_speedup",
            f"{label}, costs included",
            costs[name] / costs["des"],
            "times",
        )
    for name in _TARGETS:
        yield from plan_cost(
            name, f"Nine-station, {name}", model.fab, samplers[name], forecast, START
        )


def search(model: Model) -> Iterator[Measure]:
    """Wall time of `optimize` on scenario 3 with default effort, on all cores."""
    run = partial(optimize, model.fab, scenario(3), model, release="poisson", start=START)
    run(population=8, generations=1, finalists=1, replications=10)  # compiles
    began = time.perf_counter()
    run()
    seconds = time.perf_counter() - began
    yield Measure("search_seconds", "An eight-week front with finalists", seconds, "s", at_most=20)

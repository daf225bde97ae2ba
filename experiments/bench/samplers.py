"""The metamodels against the compiled simulator, and the search that they make possible."""

import time
from collections.abc import Iterator, Mapping
from functools import partial

from experiments.bench.measures import Measure, side_by_side
from experiments.studies.li2015_cases import START, scenario
from fabsim import Plan, Sampler, Simulator, Start
from metamodel import Model
from planning import evaluate, optimize

_TARGETS = {"moments": 20, "flow": 10}
_REPLICATIONS = {"des": 500, "moments": 2_000, "flow": 2_000}


def sampled(
    sampler: Sampler, lots: Mapping[str, list[float]], start: Start, replications: int, seed: int
) -> int:
    """Sample as a contestant. The plan is new each time, so the work for a plan is timed too."""
    plan = Plan({name: [week + seed / 8 for week in weeks] for name, weeks in lots.items()})
    return len(sampler.sample(plan, start, seed=seed, replications=replications).wip)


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


def search(model: Model) -> Iterator[Measure]:
    """Wall time of `optimize` on scenario 3 with default effort, on all cores."""
    run = partial(optimize, model.fab, scenario(3), model, release="poisson", start=START)
    run(population=8, generations=1, finalists=1, replications=10)  # compiles
    began = time.perf_counter()
    run()
    seconds = time.perf_counter() - began
    yield Measure("search_seconds", "An eight-week front with finalists", seconds, "s", at_most=20)

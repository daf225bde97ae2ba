"""The compiled engine against its peers, on the same models and one core."""

import json
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from functools import partial
from importlib.util import find_spec

from experiments.bench.line import Line, ReplicationTotals, describe
from experiments.bench.measures import Measure, run_child, side_by_side
from experiments.bench.simpy_peer import run_simpy
from fabsim import Fab, Plan, Simulator, Start, load_fab, simulate
from fabsim.errors import warn
from fabsim.estimates import Estimate, estimate
from fabsim.runtime.threads import check_jobs, map_threads

Engine = Callable[[int, int], list[ReplicationTotals]]
"""From replications and a seed to what each replication did."""

_NAMES = {"compiled": "compiled engine", "simpy": "lean SimPy", "cimba": "cimba"}
_REPLICATIONS = {"compiled": 150, "simpy": 2, "cimba": 40}  # about half a second of each
_EMPTY = Start(warm_up=0)


@dataclass(frozen=True)
class Case:
    """A fab under Poisson releases, from empty."""

    key: str
    label: str
    fab: Fab
    lots_per_week: float
    weeks: int = 52

    @property
    def line(self) -> Line:
        return describe(self.fab, self.lots_per_week, self.weeks)

    def engines(self) -> dict[str, Engine]:
        """Ours, the baseline, and cimba if it is installed."""
        simulator = Simulator(self.fab, release="poisson")
        plan = Plan({self.fab.product_names[0]: [self.lots_per_week] * self.weeks})

        def compiled(replications: int, seed: int) -> list[ReplicationTotals]:
            runs = (
                simulator.run(plan, _EMPTY, seed=seed, replication=r) for r in range(replications)
            )
            return [ReplicationTotals(run.lot_steps, float(run.mean_wip.sum())) for run in runs]

        engines: dict[str, Engine] = {"compiled": compiled, "simpy": partial(run_simpy, self.line)}
        if find_spec("cimba"):
            from experiments.bench.cimba_peer import run_cimba

            engines["cimba"] = partial(run_cimba, self.line)
        return engines


def mm1() -> Case:
    """One machine at utilisation 0.8, so the steady mean WIP is 4."""
    station = {"name": "server", "process": {"distribution": "exponential", "mean": 8}}
    product = {"name": "A", "route": ["server"]}
    fab = Fab.model_validate(
        {"name": "M/M/1", "interval": 120, "station": [station], "product": [product]}
    )
    return Case("mm1", "M/M/1", fab, 1008)


def nine_station() -> Case:
    return Case("nine_station", "Nine-station", load_fab("nine-station"), 0.82 * 126)


def disagreement(first: Estimate, second: Estimate) -> float:
    """The gap between two independent estimates, in 95% half-widths of that gap."""
    return abs(first.mean - second.mean) / math.hypot(first.halfwidth, second.halfwidth)


def lot_steps(engine: Engine, replications: int, kept: list[ReplicationTotals], seed: int) -> int:
    """Run `engine` as a contestant, and add its replications to `kept`."""
    runs = engine(replications, seed)
    kept.extend(runs)
    return sum(totals.lot_steps for totals in runs)


def simulate_at_defaults() -> Iterator[Measure]:
    """`simulate` on an eight-week plan against lean SimPy, in lot-steps a second of one core.

    Ours pays for its set-up, its statistics and its warm-up, whose lot-steps are not counted.
    """
    case = replace(nine_station(), weeks=8)
    plan = Plan({"A": [round(case.lots_per_week)] * case.weeks})

    def ours(seed: int) -> float:
        result = simulate(case.fab, plan, seed=seed, jobs=1)
        return result.lot_steps.mean * result.replications

    baseline = partial(lot_steps, partial(run_simpy, case.line), 12, [])
    simulator, known = Simulator(case.fab), simulate(case.fab, plan, jobs=1)

    def recorded(seed: int) -> float:
        simulator.record(plan, seed=seed, replications=known.replications)
        return known.lot_steps.mean * known.replications

    rates = side_by_side({"simulate": ours, "record": recorded, "simpy": baseline})
    label = "`simulate`, eight weeks at its defaults"
    for key, name in (("simulate", label), ("simpy", "Lean SimPy, eight weeks")):
        yield Measure(f"eight_weeks_{key}_lot_steps_per_second", name, rates[key], "lot-steps/s")
    ratio = rates["simulate"] / rates["simpy"]
    yield Measure(
        "simulate_speedup_over_simpy", f"{label}, over lean SimPy", ratio, "times", at_least=35
    )
    share = 100 * rates["simulate"] / rates["record"]
    label = "Its speed over that of `Simulator.record`"
    yield Measure("simulate_percent_of_record", label, share, "%", at_least=80)


def against_peers() -> Iterator[Measure]:
    """The kernel's best case, in lot-steps a second, and whether the peers agree on mean WIP."""
    if not find_spec("cimba"):
        warn("cimba is left out: install fabplan's extra `bench` to compare with it")
    # cimba compiles only if it is imported before numba's first use, so this takes a new process.
    for fields in json.loads(run_child(__name__)):
        yield Measure(**fields)


def _race(case: Case, targets: dict[str, float]) -> Iterator[Measure]:
    engines = case.engines()
    kept: dict[str, list[ReplicationTotals]] = {name: [] for name in engines}
    rates = side_by_side(
        {
            name: partial(lot_steps, engines[name], _REPLICATIONS[name], kept[name])
            for name in engines
        }
    )
    wip = {name: estimate([totals.mean_wip for totals in kept[name]]) for name in engines}
    for name, rate in rates.items():
        key, label = f"{case.key}_{name}", f"{case.label}, {_NAMES[name]}"
        yield Measure(f"{key}_lot_steps_per_second", label, rate, "lot-steps/s")
        yield Measure(f"{key}_mean_wip", f"{label}: mean WIP", wip[name].mean, "lots")
        if name != "compiled":
            gap = disagreement(wip[name], wip["compiled"])
            yield Measure(
                f"{key}_disagreement", f"{label}: its gap to ours", gap, "half-widths", at_most=2
            )
            yield Measure(
                f"{case.key}_speedup_over_{name}",
                f"{case.label}, kernel alone on {case.weeks} weeks from empty, over {_NAMES[name]}",
                rates["compiled"] / rate,
                "times",
                at_least=targets.get(name),
            )


def two_cores() -> Iterator[Measure]:
    """Replications a second of wall time, on two threads and on one."""
    if check_jobs(None) < 2:
        warn("two cores cannot be compared with one: this machine has one")
        return
    simulator = Simulator(load_fab("nine-station"), release="poisson")
    plan, chunk, chunks = Plan({"A": [103] * 15}), 50, 30

    def run(jobs: int, seed: int) -> int:
        def record(first: int) -> int:
            return len(
                simulator.record(plan, _EMPTY, seed=seed, replications=chunk, first=first).wip
            )

        return sum(map_threads(record, range(0, chunk * chunks, chunk), jobs=jobs))

    rates = side_by_side({"one": partial(run, 1), "two": partial(run, 2)}, clock=time.perf_counter)
    ratio = rates["two"] / rates["one"]
    yield Measure("two_core_speedup", "Two cores over one", ratio, "times", at_least=1.8)


if __name__ == "__main__":
    races = [*_race(mm1(), {}), *_race(nine_station(), {"simpy": 120, "cimba": 2})]
    print(json.dumps([asdict(measure) for measure in races]))

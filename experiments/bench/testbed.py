"""Speed and memory at full scale, on SMT2020's HVLM model."""

import sys
import tempfile
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path

from experiments.bench.measures import Measure, peak_bytes, run_child, side_by_side
from experiments.bench.samplers import plan_cost, sampled
from experiments.bench.what_if import edit_time
from fabsim import Fab, Simulator, Start, analyse_capacity, load_fab, run_campaign, simulate
from metamodel import Model, default_design, fit
from planning import Forecast, PlanningProblem

_WEEKS = 26
# A replication of the flow model costs the same however well it is fitted.
_SMALL_CAMPAIGN = 60


def engine_speed(folder: Path) -> Iterator[Measure]:
    """Lot-steps a second on one core, over 26 weeks from the fab's own WIP."""
    simulator = Simulator(load_fab(folder))
    rate = side_by_side({"hvlm": lambda seed: simulator.run(weeks=_WEEKS, seed=seed).lot_steps})
    yield Measure("hvlm_lot_steps_per_second", "HVLM, compiled engine", rate["hvlm"], "lot-steps/s")


def memory(folder: Path) -> Iterator[Measure]:
    """Peak memory of `simulate` over one year and over ten."""
    run_child(__name__, folder, 1)  # compiling would set the peak
    one, ten = (int(run_child(__name__, folder, weeks)) for weeks in (52, 520))
    yield Measure("hvlm_megabytes", "HVLM, peak memory of one year", one / 1e6, "MB")
    yield Measure(
        "hvlm_memory_growth", "HVLM, memory of ten years over one", ten / one, "times", at_most=1.1
    )


def flow_speed(folder: Path) -> Iterator[Measure]:
    """The cost of a plan in the search, and of a simulated replication: 26 weeks from its WIP."""
    fab, flow = load_fab(folder), _small_model(folder).sampler("flow")
    lots = _own_releases(fab)
    yield from plan_cost("hvlm_flow", "HVLM, flow", fab, flow, Forecast(lots), Start())
    rate = side_by_side({"des": partial(sampled, Simulator(fab), lots, Start(), 1)})["des"]
    yield Measure("hvlm_des_milliseconds", "HVLM, one simulated replication", 1e3 / rate, "ms")


def what_if(folder: Path) -> Iterator[Measure]:
    """An edit on the what-if page, of 26 weeks from the fab's own WIP."""
    fab = load_fab(folder)
    problem = PlanningProblem(fab, Forecast(_own_releases(fab), std=10))
    yield from edit_time("hvlm_edit", "HVLM", problem, _small_model(folder), most_seconds=0.2)


@cache
def _small_model(folder: Path) -> Model:
    fab = load_fab(folder)
    with tempfile.TemporaryDirectory() as scratch:
        campaign = run_campaign(fab, default_design(fab, replications=_SMALL_CAMPAIGN), scratch)
        return fit(campaign, methods=["flow"])


def _own_releases(fab: Fab) -> dict[str, list[float]]:
    rates = analyse_capacity(fab).own_rates
    return {name: [rate] * _WEEKS for name, rate in zip(fab.product_names, rates, strict=True)}


if __name__ == "__main__":
    simulate(load_fab(sys.argv[1]), weeks=int(sys.argv[2]), replications=1, jobs=1)
    print(peak_bytes())

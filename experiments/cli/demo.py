"""``fabplan demo``."""

from pathlib import Path

import experiments
from experiments.cli.optimize import optimize
from experiments.cli.options import AsJson, Jobs, Seed, StartOptions
from experiments.cli.output import note
from experiments.cli.planning_options import ProblemOptions


def demo(
    *,
    out: Path = Path("fabplan-demo"),
    fill_rate: float = 0.95,
    seed: Seed = 0,
    jobs: Jobs = None,
    json: AsJson = False,
) -> None:
    """Run the whole pipeline on the nine-station fab: campaign, fit, search and report.

    The forecast is scenario 3 of Li (2015), under Poisson releases.

    Args:
        out: The folder for plan.csv and report.html. The example inputs go to its folder inputs.
        fill_rate: The share of demand to meet when it falls due.
    """
    experiments.write_examples(out / "inputs")
    note("Planning eight weeks of the nine-station fab.")
    optimize(
        "nine-station",
        demand=out / "inputs" / "forecast.csv",
        out=out,
        start=StartOptions(warm_up=0.8),
        options=ProblemOptions(
            fill_rate=fill_rate,
            release="poisson",
            demand_ar=0.5,
            demand_arch=0.2,
            demand_garch=0.4,
            seed=seed,
        ),
        jobs=jobs,
        json=json,
    )

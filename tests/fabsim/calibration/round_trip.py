"""Simulate a fab, calibrate on its history, and compare the two fabs at three loads.

    python -m tests.fabsim.calibration.round_trip FAB [REPLICATIONS [SEED]]

prints the rows of the table in docs/validation/calibration.md. FAB may be a MIMAC .txt file.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

from fabsim import Simulator, Start, analyse_capacity, calibrate, load_fab
from tests.fabsim.calibration.histories import spoil, write_history
from tests.fabsim.calibration.mimac import read_mimac

HISTORY_WEEKS, SETTLING_WEEKS, MEASURED_WEEKS = 26, 20, 26
VARIANTS = {
    "with states": (True, 0),
    "without": (False, 0),
    "with states, 2% spoilt": (True, 0.02),
    "without, 2% spoilt": (False, 0.02),
}


def scenarios(fab):
    """Factors on each product's releases. The other mix has 95% of the bottleneck's load."""
    own = analyse_capacity(fab)
    tilt = np.resize([0.7, 1.3], len(fab.products))
    tilt *= 0.95 * (own.load @ own.own_rates).max() / (own.load @ (own.own_rates * tilt)).max()
    factors = {"own load": np.ones_like(tilt), "85%": np.full_like(tilt, 0.85), "other mix": tilt}
    return {name: dict(zip(fab.product_names, f, strict=True)) for name, f in factors.items()}


def cycle_times(fab, wip, factors, replications):
    """Mean cycle times in days, by replication and by product in the order of `factors`."""
    streams = []
    for stream in fab.streams:
        gap, factor = stream.gap, factors[stream.product]
        gap = gap.model_copy(update={"mean": gap.mean / factor, "std": gap.std / factor})
        streams.append(stream.model_copy(update={"gap": gap}))
    simulator, days = Simulator(fab.model_copy(update={"streams": streams})), []
    for number in range(replications):
        run = simulator.run(
            None,
            Start(wip=wip),
            weeks=SETTLING_WEEKS + MEASURED_WEEKS,
            discard_weeks=SETTLING_WEEKS,
            seed=1000,
            replication=number,
        )
        sums = (run.by_stream.cycle_sum, run.by_stream.timed)
        minutes, lots = (np.bincount(run.stream_products, column) for column in sums)
        days.append((minutes / lots / 1440)[[fab.product_names.index(name) for name in factors]])
    return np.array(days)


def round_trip(fab, folder, replications, seed, variants=VARIANTS, only=None):
    """Each variant's name, its calibration, and by scenario the errors and standard errors."""
    history, states = write_history(fab, folder, weeks=HISTORY_WEEKS, seed=seed)
    cases = {name: f for name, f in scenarios(fab).items() if only in (None, name)}
    truth = {name: cycle_times(fab, fab.wip, f, replications) for name, f in cases.items()}
    for variant in variants:
        logged, share = VARIANTS[variant]
        source = spoil(history, folder / "spoilt.parquet", share, seed) if share else history
        with warnings.catch_warnings(action="ignore"):
            found = calibrate(source, states=states if logged else None, holdout_weeks=0)
        errors = {}
        for name, factors in cases.items():
            days = cycle_times(found.fab, found.wip, factors, replications)
            spread = np.hypot(
                *(d.std(axis=0, ddof=1) / d.mean(axis=0) for d in (days, truth[name]))
            )
            error = days.mean(axis=0) / truth[name].mean(axis=0) - 1
            errors[name] = error, spread / np.sqrt(replications)
        yield variant, found, errors


def main(source, replications=10, seed=1):
    fab = read_mimac(Path(source)) if source.endswith(".txt") else load_fab(source)
    own = analyse_capacity(fab)
    print(f"{fab.name}: {own.bottleneck} at {max(own.load @ own.own_rates):.1%}")
    with tempfile.TemporaryDirectory() as folder:
        for variant, found, errors in round_trip(fab, Path(folder), int(replications), int(seed)):
            cells = [
                f"{error[worst]:+.1%} ({standard_error[worst]:.1%})"
                for error, standard_error in errors.values()
                for worst in [np.abs(error).argmax()]
            ]
            station, load = next(iter(found.loads.items()))
            print(f"| {variant} | {' | '.join(cells)} | `{station}` {load:.1%} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])

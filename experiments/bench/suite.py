"""The benchmarks by name."""

import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from pathlib import Path

from experiments.bench import engines, samplers, testbed, what_if
from experiments.bench.campaign import measure_campaign
from experiments.bench.first_runs import check_checkout, first_run
from experiments.bench.measures import Measure, start_up
from fabsim import load_fab
from fabsim.errors import InputError, suggest, warn
from fabsim.runtime.threads import check_jobs
from metamodel import Model
from metamodel.fitting import ensure_model

_CAMPAIGN = 75_000  # replications, as in Li (2015), section 7.1
_SIMULATE = ("simulate", "nine-station", "--rate", "100", "--weeks", "8")
_ON_HVLM = {
    "hvlm": testbed.engine_speed,
    "hvlm-memory": testbed.memory,
    "hvlm-flow": testbed.flow_speed,
    "hvlm-what-if": testbed.what_if,
}


def benchmark(
    names: Sequence[str] = (),
    *,
    model: Model | None = None,
    hvlm: str | Path | None = None,
    against: str | Path | None = None,
    optimize: Sequence[str] = (),
) -> Iterator[Measure]:
    """Run the named benchmarks, or all, and yield each figure as it is measured.

    Args:
        names: As for `fabplan bench`.
        model: Of the nine-station fab; one is fitted if need be.
        hvlm: The folder of SMT2020's HVLM model. Without it, its benchmarks are left out.
        against: Another checkout of fabplan, whose first runs are timed too.
        optimize: The arguments of `fabplan optimize`, but for ``--out``, for ``first-plan``.

    Yields:
        A `Measure` with its value, its unit and any target.
    """

    other = None if against is None else Path(against)

    @cache
    def fitted() -> Model:
        with tempfile.TemporaryDirectory() as folder:
            return model or ensure_model(load_fab("nine-station"), folder, release="poisson")

    suite: dict[str, Callable[[], Iterable[Measure]]] = {
        "simulate": engines.simulate_at_defaults,
        "engines": engines.against_peers,
        "cores": engines.two_cores,
        "start-up": start_up,
        "samplers": lambda: samplers.against_simulator(fitted()),
        "search": lambda: samplers.search(fitted()),
        "what-if": lambda: what_if.small_fab(fitted()),
        "campaign": _campaign,
        "first-simulate": lambda: first_run("simulate", _SIMULATE, other, at_most=60, rounds=5),
        "first-demo": lambda: first_run("demo", ["demo"], other, at_most=50),
    }
    if optimize:
        suite["first-plan"] = lambda: first_run("plan", ["optimize", *optimize], other, at_most=50)
    elif "first-plan" in names:
        raise InputError("the benchmark 'first-plan' needs a problem: give --optimize='FAB ...'")
    if other is not None:
        check_checkout(other)
    known = [*suite, *_ON_HVLM]
    for name in names:
        if name not in known:
            raise InputError(f"unknown benchmark {name!r}; {suggest(name, known)}")
        if name in _ON_HVLM and hvlm is None:
            raise InputError(f"the benchmark {name!r} needs SMT2020's HVLM folder: give --hvlm")
    if model is not None:
        model.check_fab(load_fab("nine-station"))
    for name in names or known:
        if name in suite:
            yield from suite[name]()
        elif hvlm is not None:
            yield from _ON_HVLM[name](Path(hvlm))
        else:
            warn("the full-scale benchmarks are left out: give SMT2020's HVLM folder with --hvlm")


def _campaign() -> Iterator[Measure]:
    """The dissertation's campaign on two cores, beside one of a tenth its size."""
    jobs = min(2, check_jobs(None))
    tenth, whole = (measure_campaign(size, jobs=jobs) for size in (_CAMPAIGN // 10, _CAMPAIGN))
    label = f"Campaign of {_CAMPAIGN:,} x 1,260"
    yield Measure("campaign_seconds", label, whole.seconds, "s", at_most=60)
    yield Measure(
        "campaign_megabytes", f"{label}, peak memory", whole.peak_bytes / 1e6, "MB", at_most=1_000
    )
    time, memory = whole.seconds / tenth.seconds, whole.peak_bytes / tenth.peak_bytes
    yield Measure("campaign_time_growth", "Its time over a tenth's", time, "times", at_most=11)
    yield Measure(
        "campaign_memory_growth", "Its memory over a tenth's", memory, "times", at_most=1.1
    )

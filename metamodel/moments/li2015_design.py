"""The design of experiments of Li (2015), Appendix B, with two validation profiles."""

import itertools
import math

import numpy as np
from numpy.typing import NDArray

from fabsim import limits
from fabsim.campaign.design import Design, Profile, check_release
from fabsim.errors import InputError
from fabsim.fab.model import Fab
from fabsim.sampling import Plan, Release, Start
from fabsim.simulation.simulator import Simulator
from metamodel.moments.design import MAX_LAG, check_load
from metamodel.moments.scales import Scales, scales_of

LOAD = (0.5, 0.92)
LEVELS = 5
PRINTED_LEVELS = (0.71, 0.50, 0.92, 0.61, 0.82)
PRINTED_INTERVALS = 1_260
PRINTED_REPLICATIONS = (75_000, 70_000, 70_000)

# The text describes its validation inputs but shows them in a figure only: these are inferred.
_OVERLOAD_STEPS = (0.6, 0.85, 1.1, 0.7, 0.5, 0.8)
_SINE_RANGE = (0.6, 0.9)
_SINE_PERIODS = 3
_SETTLED = 0.01


def li2015_design(
    fab: Fab,
    *,
    load: tuple[float, float] | None = None,
    precision: float = 0.005,
    pilot: int = 500,
    replications: int | None = None,
    release: Release | None = None,
    printed: bool = False,
    seed: int = 0,
) -> Design:
    """Five release rates in the order of largest jumps, each held for twice the warm-up length.

    The profiles are tagged ``estimation`` and, held out, ``validation-steps`` (with overload) and
    ``validation-sine``. All start from an empty fab. Unless `printed`, this runs short pilots.

    Args:
        fab: A fab with one product.
        load: The lowest and highest utilisation; 0.5 and 0.92 by default.
        precision: The standard error of mean WIP, over that mean, where WIP varies most.
        pilot: Replications of each pilot: for the warm-up length, and for the count.
        replications: In all, in place of the count that `precision` asks for.
        release: Poisson by default.
        printed: Take the levels, 1,260 intervals and 75,000 replications of section 7.1, with
            70,000 for each validation profile.
        seed: Of the pilots.

    Returns:
        The design, for `run_campaign`.
    """
    scales = scales_of(fab)
    mode = "poisson" if release is None else release
    check_release(mode)
    limits.check_number("precision", precision, 1e-4, 1)
    limits.check_count("the pilot's replications", pilot, 10, 100_000)
    limits.check_count("seed", seed, 0, limits.MAX_SEED)
    if printed and load is not None:
        raise InputError("the printed design has its own loads: leave out the load range")
    low, high = check_load(LOAD if load is None else load)
    simulator = Simulator(fab, release=mode)

    def plan(loads: NDArray[np.float64]) -> Plan:
        lots = np.pad(loads, (0, -len(loads) % scales.intervals_per_week), mode="edge")
        return Plan(
            {fab.products[0].name: lots * scales.capacity}, periods_per_week=fab.intervals_per_week
        )

    def pilot_wip(loads: NDArray[np.float64]) -> NDArray[np.float64]:
        paths = simulator.sample(plan(loads), Start(warm_up=0), seed=seed, replications=pilot)
        return paths.wip[:, :, 0].astype(np.float64)

    if printed:
        levels, hold, weights = np.array(PRINTED_LEVELS), PRINTED_INTERVALS // LEVELS, (15, 14, 14)
    else:
        levels, weights = np.linspace(low, high, LEVELS)[list(largest_jumps(LEVELS))], (2, 1, 1)
        hold = 2 * warm_up_length(pilot_wip(_mid_load(low, high, scales)))
    estimation = np.repeat(levels, hold)
    if replications is None and printed:
        replications = sum(PRINTED_REPLICATIONS)
    elif replications is None:
        needed = max(replications_needed(pilot_wip(estimation), precision), pilot)
        replications = math.ceil(needed / weights[0]) * sum(weights)

    length = len(estimation)
    steps = np.repeat(_OVERLOAD_STEPS, math.ceil(length / 10))
    wave = np.sin(2 * np.pi * _SINE_PERIODS * np.arange(len(steps)) / len(steps))
    inputs = {
        "estimation": estimation,
        "validation-steps": steps,
        "validation-sine": np.interp(wave, (-1, 1), _SINE_RANGE),
    }
    profiles = [
        Profile(plan(loads), Start(warm_up=0), mode, tag != "estimation", weight, tag)
        for (tag, loads), weight in zip(inputs.items(), weights, strict=True)
    ]
    return Design(profiles, replications, max_lag=MAX_LAG, raw_paths=500)


def largest_jumps(levels: int) -> tuple[int, ...]:
    """The order of evenly spread levels that makes the smallest jump, then their sum, largest.

    Of equal orders it takes the one that starts nearest the middle, as section 7.1 does.
    """

    def merit(order: tuple[int, ...]) -> tuple[float, ...]:
        jumps = [abs(after - before) for before, after in itertools.pairwise(order)]
        return min(jumps), sum(jumps), -abs(order[0] - (levels - 1) / 2)

    return max(itertools.permutations(range(levels)), key=merit)


def warm_up_length(wip: NDArray[np.float64]) -> int:
    """Intervals until mean WIP from an empty start comes within 1% of its final level.

    Welch's method: average the replications, smooth the average, and see where it flattens. The
    final level is that of the second half. `wip` has shape (replications, instants).
    """
    mean = wip.mean(axis=0)
    half = len(mean) // 2
    instants = np.arange(half)
    reach = instants // 4
    total = np.concatenate([[0.0], np.cumsum(mean)])
    smooth = (total[instants + reach + 1] - total[instants - reach]) / (2 * reach + 1)
    settled = np.flatnonzero(smooth >= (1 - _SETTLED) * mean[half:].mean())
    if not settled.size:
        raise InputError("the fab does not settle at the middle of the load range: lower the range")
    return max(int(settled[0]), 1)


def replications_needed(wip: NDArray[np.float64], precision: float) -> int:
    """The second step of Appendix B: ⌈(s / (precision · mean))²⌉ where s is largest.

    s is the standard deviation of one replication's WIP. `wip` is (replications, instants).
    """
    deviation = wip.std(axis=0, ddof=1)
    widest = int(deviation.argmax())
    if deviation[widest] == 0:
        return 1
    return math.ceil(float(deviation[widest] / (precision * wip[:, widest].mean())) ** 2)


def _mid_load(low: float, high: float, scales: Scales) -> NDArray[np.float64]:
    middle = low + (high - low) / 2
    if middle >= 1:
        raise InputError(
            f"the middle of the load range is {middle:g}, where no fab settles: keep it below 1"
        )
    # A queue's time to settle grows as 1 / (1 - load)²; the pilot runs well past it.
    return np.full(math.ceil(scales.lead * min(max(8 / (1 - middle) ** 2, 40), 400)), middle)

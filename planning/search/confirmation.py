"""Putting one plan just above the target in the simulator, without letting luck choose it.

The plan is aimed on one set of random numbers and judged on another. It is aimed a margin above
the target, so that it most likely meets the target in truth and is seen to.
"""

import math
from dataclasses import dataclass

import numpy as np

from fabsim.estimates import Estimate
from planning.evaluation.result import Evaluation
from planning.search.context import Lots, Problem, Stream
from planning.search.evaluators import NEAR_THE_TOP, Referee
from planning.search.safety_stock import Ladder

_CALIBRATIONS = 6
_ATTEMPTS = 3
# One standard error of the difference between two runs, in half-widths of one run.
_MARGIN = math.sqrt(2) / 1.96


@dataclass(frozen=True)
class _Trial:
    level: float
    predicted: float
    simulated: float


def confirm(problem: Problem, ladder: Ladder, referee: Referee) -> list[tuple[Lots, Evaluation]]:
    """Plans with their figures on fresh random numbers. Each but the last has missed the target."""
    target, count = problem.inputs.fill_rate, problem.effort.replications
    level, reachable = _calibrate(problem, ladder, referee)
    finalists: list[tuple[Lots, Evaluation]] = []
    for attempt in range(_ATTEMPTS):
        plan = ladder.plan(level)
        if any(np.array_equal(plan, earlier) for earlier, _ in finalists):
            break
        figures = referee.run(plan, Stream.FINAL + attempt, count)
        finalists.append((plan, figures))
        simulated = problem.inputs.service(figures)
        if simulated.mean >= target or not reachable:
            break
        trial = _Trial(level, ladder.score(level).fill_rate, simulated.mean)
        level = _next_level(ladder, [trial], _goal(target, simulated))
    return finalists


def _calibrate(problem: Problem, ladder: Ladder, referee: Referee) -> tuple[float, bool]:
    """The level to confirm, and whether the target seems within reach."""
    target = problem.inputs.fill_rate
    trials: list[_Trial] = []
    level = 0.0
    for _ in range(_CALIBRATIONS):
        figures = referee.run(ladder.plan(level), Stream.CALIBRATION, problem.effort.replications)
        simulated = problem.inputs.service(figures)
        trials.append(_Trial(level, ladder.score(level).fill_rate, simulated.mean))
        goal = _goal(target, simulated)
        if _at_the_top(trials, goal):
            break
        level = _next_level(ladder, trials, goal)
        # Over so short a step the metamodel's differences are as good as the simulator's.
        short = abs(goal - simulated.mean) <= 0.1 * (1 - target) + 2 * (goal - target)
        if short and abs(level - trials[-1].level) < 0.5:
            return level, True
        if any(np.array_equal(ladder.plan(level), ladder.plan(trial.level)) for trial in trials):
            break
    highest = max(trial.simulated for trial in trials)
    least = min(goal, highest) if highest >= target else highest - NEAR_THE_TOP
    return min(trial.level for trial in trials if trial.simulated >= least), highest >= target


def _goal(target: float, simulated: Estimate) -> float:
    margin = _MARGIN * float(np.nan_to_num(simulated.halfwidth))
    return min(target + margin, (target + 1) / 2)


def _at_the_top(trials: list[_Trial], goal: float) -> bool:
    """Whether a long step up has gained next to nothing."""
    if len(trials) < 2 or max(trial.simulated for trial in trials) >= goal:
        return False
    before, last = trials[-2:]
    return last.level - before.level >= 4 and last.simulated - before.simulated < NEAR_THE_TOP


def _next_level(ladder: Ladder, trials: list[_Trial], goal: float) -> float:
    """Where the metamodel, corrected by the last trial, puts the simulator at `goal`."""
    last = trials[-1]
    low = max((trial.level for trial in trials if trial.simulated < goal), default=-math.inf)
    high = min((trial.level for trial in trials if trial.simulated >= goal), default=math.inf)
    gain = 1.0
    if len(trials) > 1:
        predicted = abs(last.predicted - trials[-2].predicted)
        gain = min(max(predicted / max(abs(last.simulated - trials[-2].simulated), 1e-9), 0.2), 5)
    aim = last.predicted + gain * (goal - last.simulated)
    level = ladder.level_for(aim, last.level, low, high) if low < high else high
    if level is not None and low < level <= high:
        return level
    # The metamodel sees no way there, but it may be wrong about that.
    return (low + high) / 2 if high < math.inf else low + 4 * max(abs(low), 1)

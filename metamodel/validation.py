"""Says whether a model still holds for a fab that may have changed.

A few trial plans are simulated on the given fab and, on common random numbers, on the fab that
the model was fitted to. The model's error must be under a ceiling, and must not have moved by more
than a tolerance. Both are interval tests, so too few replications give no verdict, not a pass.
"""

import math
import warnings
from dataclasses import asdict, dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from fabsim import limits
from fabsim.campaign.changes import fab_change
from fabsim.campaign.work import lot_steps, profile_seed
from fabsim.engine.start import resolve_start
from fabsim.errors import FabplanWarning, InputError
from fabsim.estimates import halfwidth
from fabsim.fab.capacity import analyse_capacity, check_snapshot
from fabsim.fab.model import Fab
from fabsim.runtime.threads import check_jobs, map_threads
from fabsim.sampling import Plan, Progress, Release, Start
from fabsim.simulation.simulator import Simulator
from metamodel.model import Model
from metamodel.outcomes import WipAndOutput, sample_outcomes

# Each trial plan's load in the thirds of its horizon, as places in the model's load range.
_TRIALS = {"light": (0.35, 0.35, 0.35), "heavy": (0.7, 0.7, 0.7), "surge": (0.5, 1.0, 0.5)}
_WEEKS = (9, 24)
_ROUND_STEPS = 1e7  # the simulator's work on one plan in the first round
_ROUND_SIZE = (4, 500)
_ROUNDS = 3
_TASKS = 8  # of each plan and fab in a round
_MODEL_REPLICATIONS = 2_000

Verdict = Literal["holds", "refit", "inconclusive"]


@dataclass(frozen=True, kw_only=True)
class Check:
    """One measure on one trial plan. Errors are fractions of the simulated figure.

    Attributes:
        measure: ``wip`` (its mean over time) or ``output`` (its total), in lots.
        predicted, simulated: By the model and on the given fab, summed over the products.
        error: The model's error on the given fab, with the products' absolute errors added up.
        known_error: Its error on the fab that it was fitted to.
        shift: How far the signed error has moved between the two fabs, which is
            ``Σ |mean on the given fab − mean on the model's|`` over the products.
        error_halfwidth, growth_halfwidth: 95% bounds on the sampling error in `error` and `shift`.
    """

    plan: str
    measure: str
    predicted: float
    simulated: float
    simulated_halfwidth: float
    error: float
    known_error: float
    growth_halfwidth: float
    shift: float
    error_halfwidth: float

    def excess(self, tolerance: float, max_error: float) -> tuple[float, float]:
        """By how much `shift` and `error` are surely above their limits; negative if not."""
        return (
            self.shift - self.growth_halfwidth - tolerance,
            self.error - self.error_halfwidth - max_error,
        )

    def fails(self, tolerance: float, max_error: float = math.inf) -> bool:
        """Whether an interval lies wholly above its limit."""
        return any(excess > 0 for excess in self.excess(tolerance, max_error))

    def passes(self, tolerance: float, max_error: float = math.inf) -> bool:
        """Whether both intervals lie wholly within their limits."""
        return (
            self.shift + self.growth_halfwidth <= tolerance
            and self.error + self.error_halfwidth <= max_error
        )


@dataclass(frozen=True, kw_only=True)
class Validation:
    """The verdict on one metamodel under one release mode.

    Attributes:
        verdict: ``holds`` if every check passes, ``refit`` if one fails, else ``inconclusive``.
        holds, conclusive: Whether the verdict is ``holds``, and whether it is not ``inconclusive``.
        change: The first difference from the model's fab; None if there is none.
        method, release: What was tested. The verdict says nothing about any other.
        replications: Of each trial plan.
    """

    verdict: Verdict
    holds: bool
    conclusive: bool
    reason: str
    change: str | None
    method: str
    release: Release
    tolerance: float
    max_error: float
    replications: int
    errors: tuple[Check, ...]

    def as_dict(self) -> dict[str, Any]:
        """The attributes, ready for JSON."""
        return asdict(self)


def validate(
    fab: Fab,
    model: Model,
    *,
    method: str | None = None,
    release: Release = "even",
    tolerance: float = 0.03,
    max_error: float = 0.1,
    replications: int | None = None,
    seed: int = 0,
    jobs: int | None = None,
    progress: Progress | None = None,
) -> Validation:
    """Simulate a few trial plans on `fab`, and say whether `model` still holds for it.

    For mean WIP and total output on each plan, with m the model's mean, s the simulator's on `fab`
    and s₀ that on the model's own fab, it tests ``Σ|m − s| / Σs ≤ max_error`` and
    ``Σ|s − s₀| / Σs ≤ tolerance``, with sums over the products and 95% intervals.

    Args:
        fab: The fab as it is now.
        model: From `fit` or `load_model`.
        method: The metamodel to test; by default the model's best.
        release: The release mode to test.
        tolerance: How far an error may move in either direction, as a fraction.
        max_error: The ceiling on an error, as a fraction. It applies to an unchanged fab too.
        replications: Of each trial plan. By default a few seconds' worth, and at least 4, doubled
            up to twice while the verdict is inconclusive.
        seed: Of the random numbers, which are never a campaign's.
        jobs: How many cores to use; all by default.
        progress: Called with the work done and the work in all, for each round.

    Returns:
        The verdict, its reason, and each plan's errors.
    """
    limits.check_number("the tolerance", tolerance, 0, 1)
    limits.check_number("max_error", max_error, 0, 1)
    limits.check_count("the seed", seed, 0, limits.MAX_SEED)
    if replications is not None:
        limits.check_count("replications", replications, 2, limits.MAX_REPLICATIONS)
    jobs = check_jobs(jobs)
    sampler = model.sampler(method, release=release)
    change = fab_change(model.fab, fab)
    checks: list[Check] = []
    count = 0
    if (fab.product_names, fab.interval) == (model.fab.product_names, model.fab.interval):
        trials = _Trials(fab, model, release, seed, jobs, progress)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FabplanWarning)  # its doubts are what we measure
            numbers = range(_MODEL_REPLICATIONS)
            predicted = {
                name: sample_outcomes(sampler, plan, trials.starts[name][-1], seed, numbers)
                for name, plan in trials.plans.items()
            }
        sizes = [trials.round_size() * 2**turn for turn in range(_ROUNDS)]
        for count in sizes if replications is None else [replications]:
            checks = trials.compare(predicted, count)
            if _verdict(checks, tolerance, max_error) != "inconclusive":
                break
    verdict = _verdict(checks, tolerance, max_error)
    return Validation(
        verdict=verdict,
        holds=verdict == "holds",
        conclusive=verdict != "inconclusive",
        reason=_reason(checks, tolerance, max_error),
        change=change,
        method=sampler.name,
        release=release,
        tolerance=tolerance,
        max_error=max_error,
        replications=count,
        errors=tuple(checks),
    )


class _Trials:
    """The trial plans and their replications, on the given fab and then on the model's own."""

    def __init__(
        self,
        fab: Fab,
        model: Model,
        release: Release,
        seed: int,
        jobs: int,
        progress: Progress | None,
    ) -> None:
        self.fabs = [fab] if fab.fingerprint == model.fab.fingerprint else [fab, model.fab]
        self.plans = _trial_plans(model)
        self.starts = {name: _starts(self.fabs, plan) for name, plan in self.plans.items()}
        self._simulators = [Simulator(each, release=release) for each in self.fabs]
        self._seed, self._jobs, self._progress = seed, jobs, progress
        self._count = 0
        self._parts: dict[str, list[list[WipAndOutput]]] = {
            name: [[] for _ in self.fabs] for name in self.plans
        }

    def round_size(self) -> int:
        steps = lot_steps(self.fabs[0], self.plans["heavy"], self.starts["heavy"][0])
        return int(np.clip(_ROUND_STEPS / steps, *_ROUND_SIZE))

    def compare(self, predicted: dict[str, WipAndOutput], count: int) -> list[Check]:
        """Go on to `count` replications, and set them against the model's."""
        size = math.ceil((count - self._count) / _TASKS)
        tasks = [
            (name, side, range(first, min(first + size, count)))
            for first in range(self._count, count, size)
            for name in self.plans
            for side in range(len(self.fabs))
        ]
        results = zip(tasks, map_threads(self._simulate, tasks, jobs=self._jobs), strict=True)
        for done, ((name, side, _), outcomes) in enumerate(results, 1):
            self._parts[name][side].append(outcomes)
            if self._progress:
                self._progress(done, len(tasks))
        self._count = count
        checks = []
        for name, parts in self._parts.items():
            sides = predicted[name], WipAndOutput.join(parts[0]), WipAndOutput.join(parts[-1])
            checks.append(_check(name, "wip", *(side.wip for side in sides)))
            checks.append(_check(name, "output", *(side.output[:, -1] for side in sides)))
        return checks

    def _simulate(self, task: tuple[str, int, range]) -> WipAndOutput:
        name, side, numbers = task
        # No campaign has a profile of negative number, so these streams are fresh.
        seed = profile_seed(self._seed, -1 - list(self.plans).index(name))
        plan, start = self.plans[name], self.starts[name][side]
        return sample_outcomes(self._simulators[side], plan, start, seed, numbers)


def _trial_plans(model: Model) -> dict[str, Plan]:
    """Plans in the fab's usual mix that last several times as long as a lot takes."""
    capacity = analyse_capacity(model.fab)
    raw_weeks = max(capacity.raw_process_hours.values()) / (7 * 24)
    third = math.ceil(np.clip(5 * raw_weeks, *_WEEKS) / 3)
    plans = {}
    for name, places in _TRIALS.items():
        loads = np.repeat(np.interp(places, (0, 1), model.source.load), third)
        lots = np.outer(capacity.mix, loads * capacity.capacity_per_week)
        plans[name] = Plan(dict(zip(capacity.products, lots, strict=True)))
    return plans


def _starts(fabs: list[Fab], plan: Plan) -> list[Start]:
    """For each fab, the given fab's WIP if it suits all; else warm at the first week's rate."""
    if (wip := fabs[0].wip) is not None:
        try:
            check_snapshot(fabs[-1], wip)
        except InputError:
            pass
        else:
            return [Start(wip=wip)] * len(fabs)
    bare = (fab.model_copy(update={"wip": None}) for fab in fabs)
    return [resolve_start(fab, Start(), plan.lots[0]) for fab in bare]


def _check(
    plan: str,
    measure: str,
    predicted: NDArray[np.float64],
    given: NDArray[np.float64],
    own: NDArray[np.float64],
) -> Check:
    """Arrays have shape (replications, products)."""
    prediction = predicted.mean(axis=0)
    base = max(float(given.mean(axis=0).sum()), 1.0)
    error, known_error = (np.abs(prediction - side.mean(axis=0)).sum() for side in (given, own))
    return Check(
        plan=plan,
        measure=measure,
        predicted=float(prediction.sum()),
        simulated=float(given.mean(axis=0).sum()),
        simulated_halfwidth=float(halfwidth(given.sum(axis=1))),
        error=float(error / base),
        known_error=float(known_error / base),
        growth_halfwidth=float(halfwidth(given - own).sum() / base),
        shift=float(np.abs((given - own).mean(axis=0)).sum() / base),
        error_halfwidth=float(np.hypot(halfwidth(given), halfwidth(predicted)).sum() / base),
    )


def _verdict(checks: list[Check], tolerance: float, max_error: float) -> Verdict:
    if not checks or any(check.fails(tolerance, max_error) for check in checks):
        return "refit"
    return "holds" if all(c.passes(tolerance, max_error) for c in checks) else "inconclusive"


def _reason(checks: list[Check], tolerance: float, max_error: float) -> str:
    if not checks:
        return "the fab's products or its interval are not the model's"
    verdict = _verdict(checks, tolerance, max_error)
    if verdict == "holds":
        return f"no error is above {max_error:.1%}, and none has moved by more than {tolerance:.1%}"
    doubtful = [check for check in checks if not check.passes(tolerance, max_error)]
    worst = max(doubtful, key=lambda check: max(check.excess(tolerance, max_error)))
    measure = "WIP" if worst.measure == "wip" else worst.measure
    where = f"on the {worst.plan} plan, its error in {measure}"
    moved = f"{where} has moved by {worst.shift:.1%} ± {worst.growth_halfwidth:.1%}"
    size = f"{where} is {worst.error:.1%} ± {worst.error_halfwidth:.1%}"
    by_shift = worst.fails(tolerance) if verdict == "refit" else not worst.passes(tolerance)
    limit = f"tolerance of {tolerance:.1%}" if by_shift else f"ceiling of {max_error:.1%}"
    remedy = "" if verdict == "refit" else "; it takes more replications to tell"
    return f"{moved if by_shift else size}, against a {limit}{remedy}"

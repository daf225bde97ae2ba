"""How far the difference equations are from the simulator on profiles they were not fitted to."""

import math
from collections.abc import Callable

import numpy as np

from fabsim.fab.schema import Frozen
from metamodel.moments.observed import Observed
from metamodel.moments.raw import DivergenceError
from metamodel.moments.series.moments import Floats, OutputMoments

_FLOOR = 0.1  # of a moment's average: the least that an error is divided by


class MomentErrors(Frozen):
    """Mean relative errors, interval by interval."""

    mean_wip: float
    wip_std: float
    mean_departures: float
    departures_std: float

    def __str__(self) -> str:
        return (
            f"mean WIP {self.mean_wip:.1%}, its deviation {self.wip_std:.1%}, "
            f"mean departures {self.mean_departures:.1%}, their deviation {self.departures_std:.1%}"
        )


class Accuracy(Frozen):
    """The errors on a campaign's held-out profiles of one release mode.

    Attributes:
        free_run: None if a profile diverged.
        noise: What perfect equations would show, because the simulated moments are estimates.
        diverged_at: The step at which each diverging profile did so.
    """

    profiles: int
    replications: int
    free_run: MomentErrors | None
    one_step: MomentErrors
    noise: MomentErrors
    diverged_at: tuple[int, ...] = ()

    def lines(self) -> list[str]:
        steps = ", ".join(map(str, self.diverged_at))
        diverged = f"DIVERGED on {len(self.diverged_at)} of them, at step {steps}"
        return [
            f"Mean relative errors on {self.profiles} held-out plans "
            f"({self.replications:,} replications):",
            f"  free run: {self.free_run or diverged}",
            f"  one step: {self.one_step}",
            f"  sampling noise alone: {self.noise}",
        ]


def relative_errors(predicted: OutputMoments, simulated: OutputMoments) -> Floats:
    """The four figures of `MomentErrors` for one profile."""
    truth = _tracked(simulated)
    return _relative(np.abs(_tracked(predicted) - truth), truth)


def measure(
    free_run: Callable[[Observed], OutputMoments],
    one_step: Callable[[Observed], OutputMoments],
    profiles: list[Observed],
) -> Accuracy:
    """Mean relative errors of the free run and of one-step predictions on `profiles`."""
    free, diverged = [], []
    for profile in profiles:
        try:
            free.append(relative_errors(free_run(profile), profile.moments))
        except DivergenceError as error:
            diverged.append(error.step)
    return Accuracy(
        profiles=len(profiles),
        replications=sum(profile.replications for profile in profiles),
        free_run=None if diverged else _average(free),
        one_step=_average([relative_errors(one_step(one), one.moments) for one in profiles]),
        noise=_average([_noise(profile) for profile in profiles]),
        diverged_at=tuple(diverged),
    )


def _tracked(moments: OutputMoments) -> Floats:
    wip, departures = moments.wip, moments.departures
    return np.array([wip.mean, wip.deviation, departures.mean, departures.deviation])


def _relative(gaps: Floats, truth: Floats) -> Floats:
    floors = np.maximum(_FLOOR * truth.mean(axis=1, keepdims=True), 0.01)
    errors: Floats = (gaps / np.maximum(truth, floors)).mean(axis=1)
    return errors


def _noise(profile: Observed) -> Floats:
    """The mean size of the moments' own errors, by normal theory."""
    truth = _tracked(profile.moments)
    deviations = truth[[1, 1, 3, 3]] * np.sqrt([[1.0], [0.5], [1.0], [0.5]])
    return _relative(deviations * math.sqrt(2 / math.pi / profile.replications), truth)


def _average(rows: list[Floats]) -> MomentErrors:
    return MomentErrors(
        **dict(zip(MomentErrors.model_fields, np.mean(rows, axis=0).tolist(), strict=True))
    )

"""Judges a metamodel against the simulator, on the profiles that were held out of its fit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from fabsim.campaign.design import Profile
from fabsim.errors import InputError
from fabsim.fab.schema import Frozen
from fabsim.runtime.threads import map_threads
from fabsim.sampling import Release, Sampler
from metamodel.outcomes import WipAndOutput, sample_outcomes

if TYPE_CHECKING:
    from fabsim.campaign.store import Campaign

Share = Annotated[float, Field(ge=0)]

# Plans are judged on mean cost to about 1.5% and on its spread to about 10%.
_SPREAD_WEIGHT = 0.15
_PATHS_FOR_SPREAD = 30
_REPLICATIONS = (100, 1_000)
_LEAST_LOTS = 0.05  # a smaller WIP, output or spread is no base for a relative error


class Errors(Frozen):
    """A metamodel's errors as fractions, with the products' absolute errors added up.

    Attributes:
        wip: Of the mean WIP over the horizon.
        output: Of the supply by each week's end, averaged over the weeks, in weeks of output.
        wip_spread, output_spread: Of their standard deviations between replications; None if no
            plan has two raw paths.
    """

    wip: Share
    output: Share
    wip_spread: Share | None = None
    output_spread: Share | None = None


class HeldOutScore(Frozen):
    """How one metamodel does under one release mode.

    Attributes:
        plans, replications: The held-out plans, and the simulator's replications of them in all.
        mean, worst: Over those plans; None if the metamodel failed on one.
        noise: The mean errors that sampling alone would give an exact metamodel.
        failure: Why it failed.
    """

    method: str
    release: Release
    plans: int
    replications: int
    mean: Errors | None = None
    worst: Errors | None = None
    noise: Errors | None = None
    failure: str | None = None

    @property
    def loss(self) -> float:
        """One figure to rank metamodels by; lower is better."""
        if self.mean is None:
            return float("inf")
        spreads = (self.mean.wip_spread or 0) + (self.mean.output_spread or 0)
        return self.mean.wip + self.mean.output + _SPREAD_WEIGHT * spreads

    @property
    def loss_noise(self) -> float:
        """Roughly the standard error of a difference between two losses."""
        if self.noise is None:
            return 0.0
        return (self.noise.wip + self.noise.output) / math.sqrt(max(self.plans, 1))


@dataclass(frozen=True, eq=False)
class Reference:
    """What the simulator gave for one held-out profile.

    Attributes:
        means: Over all `count` replications, as if of a single one.
        paths: Of the replications that were kept whole.
    """

    profile: Profile
    count: int
    means: WipAndOutput
    paths: WipAndOutput


def held_out(campaign: "Campaign") -> list[Reference]:
    """The campaign's held-out profiles that have any results."""
    week = campaign.fab.intervals_per_week
    references = []
    for index, profile in enumerate(campaign.design.profiles):
        if profile.held_out and campaign.counts[index]:
            moments, paths = campaign.moments(index), campaign.paths(index)
            means = WipAndOutput.of(moments.wip[None], moments.good[None], week)
            kept = WipAndOutput.of(paths.wip, paths.good, week)
            references.append(Reference(profile, moments.count, means, kept))
    return references


def score(
    sampler: Sampler, references: Sequence[Reference], *, seed: int = 0, jobs: int | None = None
) -> HeldOutScore:
    """Score `sampler` on `references`, which are all of its release mode."""

    def predict(reference: Reference) -> WipAndOutput:
        # Four times the simulator's count adds a ninth to the noise.
        numbers = range(int(np.clip(4 * reference.count, *_REPLICATIONS)))
        plan, start = reference.profile.plan, reference.profile.start
        return sample_outcomes(sampler, plan, start, seed, numbers)

    blank = HeldOutScore(
        method=sampler.name,
        release=references[0].profile.release,
        plans=len(references),
        replications=sum(reference.count for reference in references),
    )
    try:
        predictions = list(map_threads(predict, references, jobs=jobs))
    except InputError as error:
        return blank.model_copy(update={"failure": str(error)})
    pairs = list(zip(predictions, references, strict=True))
    errors = _errors_by_plan(pairs)
    mean, worst = (
        Errors(**{name: float(reduce(values)) for name, values in errors.items() if values})
        for reduce in (np.mean, np.max)
    )
    wip, output = np.mean([_noise(*pair) for pair in pairs], axis=0)
    noise = Errors(wip=wip, output=output)
    return blank.model_copy(update={"mean": mean, "worst": worst, "noise": noise})


def _level_errors(
    wip_gaps: NDArray[np.float64], output_gaps: NDArray[np.float64], reference: Reference
) -> tuple[float, float]:
    """`Errors.wip` and `Errors.output`, from gaps in lots by product and by week and product."""
    wip, output = reference.means.wip[0], reference.means.output[0]
    by_product = np.abs(output_gaps).mean(axis=0)
    return _relative(wip_gaps, wip), _relative(by_product, output[-1] / len(output))


def _noise(predicted: WipAndOutput, reference: Reference) -> tuple[float, float]:
    """The mean absolute value of a normal error is √(2/π) of its deviation."""
    sample = reference.paths if len(reference.paths.wip) >= _PATHS_FOR_SPREAD else predicted
    scale = np.sqrt(2 / np.pi * (1 / reference.count + 1 / len(predicted.wip)))
    return _level_errors(
        scale * sample.wip.std(axis=0), scale * sample.output.std(axis=0), reference
    )


def _errors_by_plan(pairs: list[tuple[WipAndOutput, Reference]]) -> dict[str, list[float]]:
    errors: dict[str, list[float]] = {"wip": [], "output": []}
    for predicted, reference in pairs:
        wip, output = _level_errors(
            predicted.wip.mean(axis=0) - reference.means.wip[0],
            predicted.output.mean(axis=0) - reference.means.output[0],
            reference,
        )
        errors["wip"].append(wip)
        errors["output"].append(output)
    pairs = [pair for pair in pairs if len(pair[1].paths.wip) > 1]
    # A few paths say little about one plan's spread, so then the plans' variances are pooled.
    few = any(len(reference.paths.wip) < _PATHS_FOR_SPREAD for _, reference in pairs)
    for name in ("wip", "output"):
        errors[f"{name}_spread"] = []
        for group in [pairs] if few else [[pair] for pair in pairs]:
            ours = _spread([getattr(predicted, name) for predicted, _ in group])
            theirs = _spread([getattr(reference.paths, name) for _, reference in group])
            errors[f"{name}_spread"].append(_relative(ours - theirs, theirs))
    return errors


def _spread(samples: list[NDArray[np.float64]]) -> NDArray[np.float64]:
    """By product, the root of the variance between replications, averaged over weeks and plans."""
    variances = [
        sample.var(axis=0, ddof=1).reshape(-1, sample.shape[-1]).mean(axis=0) for sample in samples
    ]
    return np.asarray(np.sqrt(np.mean(variances, axis=0)))


def _relative(gaps: NDArray[np.float64], base: NDArray[np.float64]) -> float:
    return float(np.abs(gaps).sum() / max(base.sum(), _LEAST_LOTS))

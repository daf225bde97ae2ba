"""All that is fitted for one release mode: equations, time-series models, range and errors."""

from dataclasses import dataclass
from typing import Annotated, Literal, Self, get_args

import numpy as np
from pydantic import Field, model_validator

from fabsim import limits
from fabsim.campaign.store import Campaign
from fabsim.errors import InputError, suggest
from fabsim.fab.schema import Frozen
from fabsim.sampling import Release
from metamodel.moments.accuracy import Accuracy, measure
from metamodel.moments.observed import MIN_REPLICATIONS, Observed, observe, steady_stretches
from metamodel.moments.polynomials import MAX_DEGREE
from metamodel.moments.raw import RawEquations, fit_raw
from metamodel.moments.scales import Scales
from metamodel.moments.series.autoregression import Family, check_family
from metamodel.moments.series.bivariate import fit_series
from metamodel.moments.series.selection import Choice, choose_model
from metamodel.moments.stable import StableEquations
from metamodel.moments.stable_fit import fit_stable

Form = Literal["stable", "raw"]

_MAX_STEPS = 24_000  # in all the profiles that are fitted to; it bounds the fit's time
_MIN_PROFILES = 24  # but a fab with short intervals needs as many profiles as any other
_MAX_PATH_PROFILES = 32


class ModeFit(Frozen):
    """The metamodel of one release mode.

    Attributes:
        loads: The lowest and the highest release rate fitted to, as utilisations.
        most_wip: The highest mean WIP fitted to.
        moved: The share of intervals, on the fitted profiles, in which the time series took the
            nearest feasible value; by quantity.
        held_out: None if the campaign held nothing out.
    """

    equations: Annotated[StableEquations | RawEquations, Field(discriminator="form")]
    wip: Choice
    departures: Choice
    profiles: int
    replications: int
    loads: tuple[float, float]
    most_wip: float
    moved: dict[str, float]
    held_out: Accuracy | None

    @model_validator(mode="after")
    def _check_orders(self) -> Self:
        orders = self.equations.wip_order, self.equations.departure_order
        if orders != (self.wip.order, self.departures.order):
            raise ValueError("the equations and the time series have different orders")
        return self

    def lines(self) -> list[str]:
        """A summary, without the equations themselves."""
        equations, terms = self.equations, self.equations.term_counts
        lines = [
            f"Profiles fitted to: {self.profiles} ({self.replications:,} replications), at "
            f"{self.loads[0]:.0%} to {self.loads[1]:.0%} load, mean WIP up to {self.most_wip:.0f}",
            f"{len(terms)} {equations.form} equations of degree {equations.degree} keep "
            f"{min(terms)} to {max(terms)} terms each",
        ]
        for name, choice in (("WIP", self.wip), ("Departures", self.departures)):
            lines += [f"{name}: {choice.title}", *(f"  {reason}" for reason in choice.reasons)]
        moves = [
            f"{name.replace('_', ' ')} {share:.1%}" for name, share in self.moved.items() if share
        ]
        if moves:
            lines.append(f"Intervals moved to the nearest feasible value: {', '.join(moves)}")
        return lines + (self.held_out.lines() if self.held_out else ["No plan was held out"])


@dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments of `fit_moments`."""

    form: Form
    degree: int
    significance: float
    wip_order: int | None
    departure_order: int | None
    wip_family: Family | None
    departure_family: Family | None

    def check(self, max_lag: int) -> None:
        """Raise `InputError` unless they suit a campaign that kept `max_lag` lags."""
        if self.form not in get_args(Form):
            raise InputError(f"form is {self.form!r}; {suggest(str(self.form), get_args(Form))}")
        limits.check_count("degree", self.degree, 1, MAX_DEGREE)
        limits.check_number("significance", self.significance, 1e-12, 1)
        for name, order in (("wip", self.wip_order), ("departure", self.departure_order)):
            if order is not None:
                limits.check_count(
                    f"{name}_order (the campaign kept {max_lag} lags)", order, 0, max_lag
                )
        for name, family in (("wip", self.wip_family), ("departure", self.departure_family)):
            if family is not None:
                check_family(f"{name}_family", family)


def fit_mode(
    campaign: Campaign, release: Release, scales: Scales, options: Options
) -> ModeFit | None:
    """None if the campaign has too few replications of that release mode."""
    fitted, held_out = (_usable(campaign, release, held_out=kind) for kind in (False, True))
    if not fitted:
        return None
    stretches = steady_stretches(campaign, fitted[:_MAX_PATH_PROFILES], scales)
    lags = campaign.design.max_lag
    wip = choose_model(
        stretches[0], max_order=lags, order=options.wip_order, family=options.wip_family
    )
    departures = choose_model(
        stretches[1], max_order=lags, order=options.departure_order, family=options.departure_family
    )
    profiles, unseen = (
        [observe(campaign, index, scales, wip.order, departures.order) for index in indexes]
        for indexes in (fitted, held_out)
    )
    fit = fit_stable if options.form == "stable" else fit_raw
    equations = fit(profiles, scales, degree=options.degree, significance=options.significance)
    plans = [campaign.design.profiles[index].plan for index in fitted]
    rates = np.concatenate([plan.lots.ravel() * plan.periods_per_week for plan in plans])
    return ModeFit(
        equations=equations,
        wip=wip,
        departures=departures,
        profiles=len(profiles),
        replications=sum(profile.replications for profile in profiles),
        loads=(rates.min() / scales.capacity_per_week, rates.max() / scales.capacity_per_week),
        most_wip=max(profile.moments.wip.mean.max() for profile in profiles),
        moved=_moved(equations, profiles, wip.family, departures.family),
        held_out=measure(
            lambda one: equations.free_run(one.releases, one.history), equations.one_step, unseen
        )
        if unseen
        else None,
    )


def _usable(campaign: Campaign, release: Release, *, held_out: bool) -> list[int]:
    """The profiles with enough replications, the best replicated first, up to `_MAX_STEPS`."""
    profiles, counts = campaign.design.profiles, campaign.counts
    chosen: list[int] = []
    steps = 0
    for index in sorted(range(len(profiles)), key=lambda index: -counts[index]):
        profile = profiles[index]
        if (
            (profile.release, profile.held_out) == (release, held_out)
            and not (profile.start.calendar or profile.start.elapsed)
            and counts[index] >= MIN_REPLICATIONS
            and (steps < _MAX_STEPS or len(chosen) < _MIN_PROFILES)
        ):
            chosen.append(index)
            steps += profile.plan.weeks * campaign.fab.intervals_per_week
    return chosen


def _moved(
    equations: StableEquations | RawEquations,
    profiles: list[Observed],
    wip: Family,
    departures: Family,
) -> dict[str, float]:
    shares = []
    for profile in profiles[:8]:
        if isinstance(equations, RawEquations):  # its free run may not last
            moments = equations.one_step(profile)
        else:
            moments = equations.free_run(profile.releases, profile.history)
        moved = fit_series(moments, wip, departures).moved
        shares.append(np.array(list(moved.values())) / len(profile.releases))
    return dict(zip(moved, np.mean(shares, axis=0).tolist(), strict=True))

"""Fit the stable form: one-step least squares first, and then the error of the free run.

One-step errors are a poor guide to a recursion that runs for hundreds of steps: the regressors are
noisy, and a small bias in departures adds up in WIP. So the horizon over which the recursion runs
unaided grows from one step to the whole profile, each fit starting from the last.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

from metamodel.moments import recursion
from metamodel.moments.observed import Observed
from metamodel.moments.polynomials import eliminate, expand, monomials, regress, to_table
from metamodel.moments.recursion import System
from metamodel.moments.scales import Scales
from metamodel.moments.series.moments import Floats, to_partial
from metamodel.moments.stable import (
    MAX_CORRELATION,
    VARIABLES,
    StableEquations,
    inputs_of,
    observed_states,
)

_RIDGE = 0.0025  # what a squared coefficient costs, in squared relative errors of one interval
_REST_RIDGE = 1e-4
_STAGES = ((1.0, 4), (4.0, 4), (0.0, 20))  # horizon in raw process times (0: all), iterations
_PRUNED_LOSS = 1.1
_PROGRESS = 0.002
_WEIGHTS = (1.0, 0.5, 0.5)  # of the errors in mean WIP, its deviation and mean departures


@dataclass(frozen=True, eq=False)
class _FittedProfile:
    """One profile: its inputs, its observed states, and the weight of an error in each."""

    inputs: Floats
    states: Floats
    weights: Floats

    def errors(self, states: Floats) -> Floats:
        errors = states - self.states
        errors[:, 1] = _spread(states) - _spread(self.states)
        return errors * self.weights


def fit_stable(
    profiles: list[Observed], scales: Scales, *, degree: int, significance: float
) -> StableEquations:
    """Equations for `profiles`, which all have one release mode and the same orders."""
    total = sum(profile.replications * len(profile.releases) for profile in profiles)
    deviations = np.concatenate([profile.moments.wip.deviation for profile in profiles])
    spread_scale = max(1.5 * float(np.median(deviations)), 1.0)
    targets = [_target(one, scales, spread_scale, one.replications / total) for one in profiles]
    factors = monomials(len(VARIABLES), degree)
    system = System(
        factors, np.zeros((2, len(factors))), scales.capacity, scales.critical_wip, spread_scale
    )

    system = system._replace(coefficients=_one_step(system, targets))
    kept = np.ones(system.coefficients.size, dtype=np.bool_)
    for leads, iterations in _STAGES:
        system = _descend(system, targets, kept, math.ceil(leads * scales.lead), iterations)
    if significance < 1:
        system = _prune(system, targets, significance, scales.lead)

    rest, ranges = _fit_rest(system, profiles, targets, significance)
    return StableEquations(
        degree=degree,
        wip_order=profiles[0].moments.wip.order,
        departure_order=profiles[0].moments.departures.order,
        capacity=scales.capacity,
        lead=scales.lead,
        wip_scale=system.wip_scale,
        spread_scale=system.spread_scale,
        core=to_table(system.coefficients),
        rest=to_table(rest),
        ranges=tuple((low, high) for low, high in ranges.tolist()),
    )


def _spread(states: Floats) -> Floats:
    return np.sqrt(states[:, 1] + recursion.ROUNDING)


def _target(profile: Observed, scales: Scales, spread_scale: float, share: float) -> _FittedProfile:
    states = observed_states(profile, scales.lead)
    # Errors are relative, with a floor that keeps an idle fab from ruling the fit. The sizes
    # are smoothed: otherwise a value that is low by chance would weigh more, and bias the fit.
    smooth = uniform_filter1d(states, 1 + 2 * math.ceil(3 * scales.lead), axis=0, mode="nearest")
    sizes = np.column_stack(
        [
            smooth[:, 0] + 0.3 * scales.critical_wip,
            _spread(smooth) + 0.2 * spread_scale,
            np.full(len(states), scales.capacity),
        ]
    )
    inputs = inputs_of(profile.releases, profile.history, scales.capacity, scales.lead)
    return _FittedProfile(inputs, states, math.sqrt(share) * np.array(_WEIGHTS) / sizes)


def _one_step(system: System, targets: list[_FittedProfile]) -> Floats:
    terms, changes = [], []
    for target in targets:
        given, weight = target.states, target.weights[0, 2]
        variables = recursion.run(system, target.inputs, given.copy(), horizon=1)
        gain = system.capacity * (1 + _spread(given)[:-1] / system.spread_scale)
        terms.append(weight * expand(variables, system.factors))
        change = np.column_stack([given[1:, 2] / system.capacity, np.diff(given[:, 1]) / gain])
        changes.append(weight * change)
    return regress(np.vstack(terms), np.vstack(changes), significance=1, ridge=1e-3)


def _ridge(targets: list[_FittedProfile]) -> float:
    return _RIDGE / sum(len(target.inputs) for target in targets)


def _loss(system: System, targets: list[_FittedProfile], horizon: int) -> float:
    loss = _ridge(targets) * float((system.coefficients**2).sum())
    for target in targets:
        states = target.states.copy()
        recursion.run(system, target.inputs, states, horizon=horizon)
        loss += float((target.errors(states) ** 2).sum())
    return loss


def _linearise(
    system: System, targets: list[_FittedProfile], horizon: int
) -> tuple[Floats, Floats]:
    """J'J and J'r of the weighted errors r, with the ridge."""
    size, ridge = system.coefficients.size, _ridge(targets)
    gram, gradient = ridge * np.eye(size), ridge * system.coefficients.ravel()
    for target in targets:
        states = target.states.copy()
        slopes = recursion.differentiate(system, target.inputs, states, horizon=horizon)
        weights = target.weights.copy()
        weights[:, 1] /= 2 * _spread(states)
        slopes *= weights[:, :, None]
        jacobian = slopes.reshape(-1, size)
        gram += jacobian.T @ jacobian
        gradient += target.errors(states).ravel() @ jacobian
    return gram, gradient


def _descend(
    system: System,
    targets: list[_FittedProfile],
    kept: NDArray[np.bool_],
    horizon: int,
    iterations: int,
) -> System:
    """Levenberg-Marquardt on the `kept` coefficients.

    It works from J'J, summed profile by profile, where a library would factor the whole Jacobian
    at many times the cost.
    """
    loss, damping = _loss(system, targets, horizon), 1e-5
    for _ in range(iterations):
        with np.errstate(over="ignore", invalid="ignore"):
            gram, gradient = _linearise(system, targets, horizon)
        if not np.isfinite(gram).all():
            break
        gram, before = gram[kept][:, kept], loss
        while loss >= before and damping < 1e4:
            step = np.zeros(kept.size)
            step[kept] = np.linalg.solve(gram + damping * np.diag(np.diag(gram)), -gradient[kept])
            trial = system._replace(coefficients=system.coefficients + step.reshape(2, -1))
            trial_loss = _loss(trial, targets, horizon)
            if trial_loss < loss:
                system, loss, damping = trial, trial_loss, max(damping / 10, 1e-10)
            else:
                damping *= 10
        if loss > (1 - _PROGRESS) * before:
            break
    return system


def _prune(
    system: System, targets: list[_FittedProfile], significance: float, lead: float
) -> System:
    """Backward elimination on the free run's errors, linearised about the fit."""
    with np.errstate(over="ignore", invalid="ignore"):
        gram, _ = _linearise(system, targets, 0)
    if not np.isfinite(gram).all():
        return system
    # Errors within a raw process time of each other hardly count as separate observations.
    loss = _loss(system, targets, 0)
    noise = loss * lead / sum(target.states.size for target in targets)
    factor = np.linalg.cholesky(gram + 1e-12 * np.diag(np.diag(gram))).T.astype(np.float64)
    pruned = eliminate(factor, factor @ system.coefficients.ravel(), noise, significance)
    trial = system._replace(coefficients=pruned.reshape(2, -1))
    trial = _descend(trial, targets, pruned != 0, 0, 8)
    # The linearisation is blind to clipping, and may have dropped a term that was needed.
    return trial if _loss(trial, targets, 0) < _PRUNED_LOSS * loss else system


def _fit_rest(
    system: System, profiles: list[Observed], targets: list[_FittedProfile], significance: float
) -> tuple[Floats, Floats]:
    """The equations that do not feed back, and the range of what each of them gives.

    They are regressed on the free run's variables: those are what they will be given, and unlike
    the observed ones they carry no noise.
    """
    terms, values, weights = [], [], []
    for profile, target in zip(profiles, targets, strict=True):
        wip, departures = profile.moments.wip, profile.moments.departures
        scale = np.maximum(wip.deviation * departures.deviation, 1e-9)
        correlations = np.column_stack(
            [
                to_partial(wip.covariances),
                to_partial(departures.covariances),
                profile.moments.cross / scale,
            ]
        )
        dispersion = departures.deviation**2 / np.maximum(departures.mean, 1e-9)
        links = np.arctanh(np.clip(correlations, -MAX_CORRELATION, MAX_CORRELATION))
        values.append(np.column_stack([dispersion, links]))
        terms.append(
            expand(recursion.run(system, target.inputs, target.states.copy()), system.factors)
        )
        # An idle fab says nothing about correlations, nor do times before the lags exist.
        weight = np.sqrt(profile.replications * departures.mean / system.capacity)
        weight[: min(max(wip.order, departures.order), len(weight) // 2)] = 0
        weights.append(weight)
    all_terms, weight = np.vstack(terms), np.concatenate(weights)[:, None]
    rest = regress(
        all_terms * weight, np.vstack(values) * weight, significance=significance, ridge=_REST_RIDGE
    )
    fitted = all_terms[weight[:, 0] >= np.quantile(weight, 0.1)] @ rest.T
    return rest, np.quantile(fitted, [0.001, 0.999], axis=0).T

"""Lots that an idle machine could not take: those tied to another machine, and those on hold."""

import numpy as np

from fabsim.calibration.estimation.jobs import StationJobs
from fabsim.calibration.estimation.routes import RouteEstimates
from fabsim.calibration.estimation.statistics import members, quantiles
from fabsim.calibration.history import Flags, Floats, Ints

_MIN_LOTS, _MAX_LOTS = 15, 1_000
_MIN_HOLD = 240.0  # minutes
_OVERTAKEN_BY = 3


def find_dedications(jobs: StationJobs, routes: RouteEstimates) -> Ints:
    """By operation, the later one that nearly all its lots do on the same machine; else -1."""
    history = routes.moves.history
    later = np.full(len(jobs.operations), -1)
    if not history.machine_names or len(np.unique(jobs.machine)) < 2:
        return later
    position, product = routes.position[jobs.operations], history.operation_product[jobs.operations]
    for visits in members(product[jobs.visit_operation], 0):
        visits = visits[position[jobs.visit_operation[visits]] >= 0]
        lots, lot = np.unique(history.lot[jobs.visit_row[visits]], return_inverse=True)
        steps, step = np.unique(jobs.visit_operation[visits], return_inverse=True)
        if len(lots) < _MIN_LOTS:
            continue
        stride = len(lots) // _MAX_LOTS + 1
        taken = np.flatnonzero(lot % stride == 0)
        taken = taken[np.argsort(jobs.visit_row[visits[taken]])]  # after rework, the last counts
        machine = np.full((len(steps), len(lots) // stride + 1), -1)
        machine[step[taken], lot[taken] // stride] = jobs.machine[jobs.visit_job[visits[taken]]]
        order = np.argsort(position[steps])
        steps, machine = steps[order], machine[order]
        for second in range(1, len(steps)):
            both = (machine[:second] >= 0) & (machine[second] >= 0)
            same = (both & (machine[:second] == machine[second])).sum(axis=1)
            tied = (same >= np.maximum(0.95 * both.sum(axis=1), _MIN_LOTS)) & (
                later[steps[:second]] < 0
            )
            used = machine[second][machine[second] >= 0]
            # A step that runs on one machine anyway agrees with any other such step.
            if tied.any() and np.bincount(used).max() < 0.8 * len(used):
                later[steps[np.flatnonzero(tied)[-1]]] = steps[second]
    return later


def find_holds(jobs: StationJobs, arrived: Floats, started: Floats, dedicated: Flags) -> Flags:
    """By visit, whether the lot waited far longer than usual while later ones for its step ran.

    Args:
        dedicated: By operation; such lots may well be overtaken.
    """
    known = np.flatnonzero(~np.isnan(arrived) & ~dedicated[jobs.visit_operation])
    operation, wait = jobs.visit_operation[known], (started - arrived)[known].clip(0)
    usual = quantiles(operation, wait, len(dedicated), 0.75)[0][operation]
    long = wait > np.maximum(5 * usual, _MIN_HOLD)
    held = np.zeros(len(arrived), bool)
    for step in np.unique(operation[long]).tolist():
        own = known[operation == step]
        own = own[np.lexsort((started[own], arrived[own]))]
        places_lost = np.argsort(np.argsort(started[own], kind="stable")) - np.arange(len(own))
        came_meanwhile = np.searchsorted(arrived[own], started[own]) - np.arange(len(own))
        # Hot lots overtake too, but they are few of those that come.
        held[own[places_lost >= np.maximum(came_meanwhile / 3, _OVERTAKEN_BY)]] = True
    held[known[~long]] = False
    return held

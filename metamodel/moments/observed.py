"""A campaign's results as the fits need them: the data (4.2) of Li (2015)."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fabsim.campaign.store import Campaign
from fabsim.engine.start import first_week_lots, resolve_start
from metamodel.moments.history import History
from metamodel.moments.scales import Scales
from metamodel.moments.series.moments import Floats, OutputMoments, SeriesMoments

MIN_REPLICATIONS = 10
"""A profile with fewer says too little about second moments."""

_SETTLING_LEADS = 4
_STEADY_LOADS = (0.3, 0.95)


@dataclass(frozen=True, eq=False)
class Observed:
    """The simulator's moments over the T intervals of one profile.

    Attributes:
        releases: The mean of the releases that were really made, shape (T,).
        history: The state at time zero.
    """

    replications: int
    releases: Floats
    history: History
    moments: OutputMoments


def observe(
    campaign: Campaign, index: int, scales: Scales, wip_order: int, departure_order: int
) -> Observed:
    """Profile number `index`, with lags up to the given orders."""
    profile, means = campaign.design.profiles[index], campaign.moments(index)
    unbiased = means.count / max(means.count - 1, 1)

    def series(mean: Floats, lagged: Floats, order: int) -> SeriesMoments:
        times = len(means.departures)
        raw = SeriesMoments(mean[:times, 0], lagged[: order + 1, :times, 0].T)
        return SeriesMoments(
            raw.mean, np.nan_to_num(raw.covariances - raw.lagged_means()) * unbiased
        )

    wip = series(means.wip, means.wip_lagged, wip_order)
    departures = series(means.departures, means.departures_lagged, departure_order)
    cross = (means.wip_departures[:, 0] - wip.mean * departures.mean) * unbiased

    start = resolve_start(campaign.fab, profile.start, first_week_lots(campaign.fab, profile.plan))
    if start.warm_up is None:
        history = History.from_count(wip.mean[0], scales)
    else:
        history = History.steady(wip.mean[0], start.warm_up * scales.capacity, wip.deviation[0])
    moments = OutputMoments(wip, departures, cross)
    return Observed(means.count, means.releases[:, 0], history, moments)


def steady_stretches(
    campaign: Campaign, indexes: list[int], scales: Scales
) -> tuple[list[NDArray[Any]], list[NDArray[Any]]]:
    """Raw WIP and departures from where a rate below capacity has held for some time."""
    wip, departures = [], []
    for index in indexes:
        plan = campaign.design.profiles[index].plan
        loads = plan.per_interval(campaign.fab.product_names, scales.intervals_per_week)[:, 0]
        loads /= scales.capacity
        edges = [0, *(np.flatnonzero(np.diff(loads)) + 1), len(loads)]
        spans, overloaded = [], False
        for begin, end in itertools.pairwise(edges):
            settled = begin + int(min(_SETTLING_LEADS * scales.lead, (end - begin) / 2))
            # The queue of an overload outlasts it.
            if _STEADY_LOADS[0] <= loads[begin] <= _STEADY_LOADS[1] and not overloaded:
                spans.append(slice(max(settled, (begin + end) // 2 if begin == 0 else 0), end))
            overloaded = loads[begin] > _STEADY_LOADS[1]
        paths = campaign.paths(index) if spans else None
        if paths is not None and len(paths.wip) > 1:
            wip += [paths.wip[:, span, 0] for span in spans]
            departures += [paths.departures[:, span, 0] for span in spans]
    return wip, departures

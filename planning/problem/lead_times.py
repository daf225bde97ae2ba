"""Rough lead times by calculation, for the parts of a problem that no sampler may influence."""

import math
from collections import Counter

import numpy as np

from fabsim.engine.zones import expected_minutes
from fabsim.fab import routes
from fabsim.fab.calendar import capacity_shares
from fabsim.fab.capacity import analyse_capacity
from fabsim.fab.model import Fab
from fabsim.fab.schema import MINUTES_PER_DAY, MINUTES_PER_WEEK
from fabsim.sampling import Start
from planning.problem.forecast import Forecast
from planning.problem.values import Lots

_MAX_UTILISATION = 0.95
_MAX_FLOW_FACTOR = 6.0


def lead_weeks(fab: Fab, forecast: Forecast, start: Start) -> Lots:
    """Each planned product's raw process time times the fab's flow factor.

    The flow factor is the larger of two estimates at the mean demand. One is Little's law on the
    snapshot. The other adds Sakasegawa's wait t · u^(√(2(m+1)) − 1) / (2m(1 − u)) at each step,
    for m machines at utilisation u.
    """
    capacity = analyse_capacity(fab)
    rates = _weekly_rates(fab, forecast)
    raw = np.array([capacity.raw_process_hours[name] for name in fab.product_names]) / 168
    busy = np.minimum(capacity.load @ rates, _MAX_UTILISATION)
    machines = np.array([station.machines for station in fab.stations])
    # By Little's law a station's m · u lots in service are joined by this many in its queue.
    queued = busy ** np.sqrt(2 * (machines + 1)) / (2 * (1 - busy))
    in_process = max(float(rates @ raw), 1e-9)
    lots = Counter(lot.product for lot in start.wip.lots if lot.hold is None) if start.wip else {}
    observed = sum(
        lots.get(name, 0) for name, rate in zip(fab.product_names, rates, strict=True) if rate
    )
    factor = min(max(1 + queued.sum() / in_process, observed / in_process), _MAX_FLOW_FACTOR)
    return np.asarray(factor * raw[[fab.product_names.index(name) for name in forecast.products]])


def capacity_on_arrival(fab: Fab, forecast: Forecast, start: Start) -> Lots:
    """The share of its usual capacity that each station has while a week's lots are there.

    It is Σ_d w[k, d] · share[k, day of release + d], where w[k, d] is the part of a lot's work at
    station k that falls d days after its release. Shape (weeks, stations).
    """
    if start.calendar is None:
        return np.ones((forecast.weeks, len(fab.stations)))
    leads = lead_weeks(fab, forecast, start)
    days = math.ceil(7 * leads.max()) + 1
    rows = {station.name: row for row, station in enumerate(fab.stations)}
    work = np.zeros((days, len(rows)))
    for name, lead, share in zip(forecast.products, leads, forecast.mix, strict=True):
        product = fab.products[fab.product_names.index(name)]
        minutes = expected_minutes(fab, product)
        arrivals = (minutes.cumsum() - minutes) / max(minutes.sum(), 1e-9) * 7 * lead
        for step, count, day in zip(
            product.route, routes.visits(product.route), arrivals, strict=True
        ):
            needed = count * routes.machine_minutes(fab, step, product.wafers)
            work[round(day), rows[step.station]] += (share + 1e-9) * needed
    work[0] += work.sum(0) == 0
    daily = capacity_shares(fab, start.calendar, 7 * forecast.weeks + days, MINUTES_PER_DAY)
    by_day = np.lib.stride_tricks.sliding_window_view(daily, days, axis=0)[: 7 * forecast.weeks]
    shares = np.einsum("tkd,dk->tk", by_day, work / work.sum(0)).reshape(forecast.weeks, 7, -1)
    over = min(int(7 * start.elapsed / MINUTES_PER_WEEK), 6)
    return np.vstack([shares[0, over:].mean(0), shares[1:].mean(1)])


def _weekly_rates(fab: Fab, forecast: Forecast) -> Lots:
    """Releases of each of the fab's products: the mean demand, or else the fab's own."""
    rates = analyse_capacity(fab).own_rates.copy()
    rates[[fab.product_names.index(name) for name in forecast.products]] = forecast.mean.mean(0)
    return rates

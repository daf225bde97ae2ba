"""The fit, stage by stage: the fluid, its correction, the noise, and the bias of whole lots."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fabsim.campaign.store import Campaign
from fabsim.fab.capacity import analyse_capacity
from fabsim.runtime.memory import release_memory
from metamodel.design import ZONES
from metamodel.flow.correction import CorrectionNetwork
from metamodel.flow.fit.bias import BiasFit, fit_snapshot_residuals
from metamodel.flow.fit.bounds import calibrate
from metamodel.flow.fit.fluid import fit_fluid, series_count
from metamodel.flow.fit.residual_variance import fit_residual_variance
from metamodel.flow.fit.table import FeatureTable, tabulate_all
from metamodel.flow.fit.training import PathSeries, read_series
from metamodel.flow.network import CellLayout, Floats, Indices, lay_out
from metamodel.flow.parameters import Coverage, Parameters
from metamodel.flow.releases import weekly_load

_MOST_ZONES = 12
_SAMPLED_CELLS = 1_200_000  # instants times products times series; it bounds the memory
_SAMPLED_BLOCKS = {False: 4, True: 16}  # for the noise, by whether releases are Poisson


def fit_parameters(campaign: Campaign, jobs: int, report: Callable[[float], None]) -> Parameters:
    """`report` is given the share of the work that is done."""
    fab, zones = campaign.fab, campaign.design.zones
    network, layout = lay_out(fab, zones if 2 <= zones <= _MOST_ZONES else ZONES)
    capacity, count = analyse_capacity(fab), series_count(fab, campaign.design)
    release_memory()
    series = read_series(campaign, network, layout, count)
    report(0.1)
    network, poisson_waits = fit_fluid(
        network, layout, capacity, series, count, jobs, lambda share: report(0.1 + 0.4 * share)
    )
    series = [replace(one, zones=None) for one in series]
    release_memory()
    bias, modes = _fit_bias(tabulate_all(series, network, poisson_waits, layout), series, layout)
    report(0.65)
    corrections, noises = [], []
    for outputs, sample in modes:
        release_memory()
        heads, noise = fit_residual_variance(
            sample,
            CorrectionNetwork(bias.hidden, outputs),
            layout,
            _information([one for table in sample for one in table.block.series], layout),
        )
        corrections.append(CorrectionNetwork(bias.hidden, np.concatenate([outputs, heads], axis=1)))
        noises.append(noise)
        report(0.65 + 0.08 * len(noises))
    # A mode that the campaign lacks borrows the other's correction.
    fitted = Parameters(
        network=network,
        layout=layout,
        poisson_waits=poisson_waits,
        earliest=_earliest(series, layout),
        even=corrections[0],
        poisson=corrections[-1],
        noise=noises[0],
        coverage=_coverage(campaign, series),
    )
    corrections = [calibrate(fitted, sample, bias) for _, sample in modes]
    report(0.95)
    fitted = fit_snapshot_residuals(fitted, series)
    return replace(fitted, even=corrections[0], poisson=corrections[-1])


def _fit_bias(
    tables: list[FeatureTable], series: list[PathSeries], layout: CellLayout
) -> tuple[BiasFit, list[tuple[Floats, list[FeatureTable]]]]:
    """The fit, and for each release mode its own weights and the tables to fit its noise to."""
    bias, modes = BiasFit(tables, layout, _information(series, layout)), []
    for poisson in sorted({one.poisson for one in series}):
        own = [table for table in tables if table.block.poisson == poisson]
        modes.append((bias.refine(own)[:, None], _some_of(own, _SAMPLED_BLOCKS[poisson])))
    return bias, modes


def _information(series: list[PathSeries], layout: CellLayout) -> float:
    """Roughly the independent observations in the raw paths: one in two raw process times."""
    spans = 2 * np.maximum(layout.lead, 2)
    return sum(one.wip[0].size for one in series) * float((1 / spans).sum()) + 1


def _some_of(tables: list[FeatureTable], most: int) -> list[FeatureTable]:
    """Evenly spread, since the blocks are sorted by length."""
    cells = tables[len(tables) // 2].block.mean.size
    count = min(len(tables), most, max(_SAMPLED_CELLS // cells, 1))
    return [tables[int((number + 0.5) * len(tables) / count)] for number in range(count)]


def _earliest(series: list[PathSeries], layout: CellLayout) -> Indices:
    """The longest lag, up to the raw process time, within which no path has let its lots out."""
    lags = layout.lead.astype(np.int64)
    for one in series:
        recorded = one.releases[:, one.warm_up :]
        released = np.pad(recorded.cumsum(axis=1, dtype=np.float64), ((0, 0), (1, 0)))
        for product, (total, least) in enumerate(zip(released, one.wip.min(axis=2), strict=True)):
            instants = np.arange(len(total))
            while (least < total - total[np.maximum(instants - lags[product], 0)]).any():
                lags[product] -= 1
    return lags


def _coverage(campaign: Campaign, series: list[PathSeries]) -> Coverage:
    fab, profiles = campaign.fab, campaign.design.profiles
    used = sorted({one.profile for one in series})
    per_week = fab.intervals_per_week
    rates = np.concatenate(
        [profiles[i].plan.per_interval(fab.product_names, per_week) for i in used]
    )
    weekly = weekly_load(analyse_capacity(fab), rates, per_week)
    return Coverage(
        releases=tuple(sorted({profiles[index].release for index in used})),
        plans=len(used),
        replications=sum(one.count for one in series),
        load=(float(weekly.min()), float(weekly.max())),
        most_wip=np.max([one.mean.max(axis=1) for one in series], axis=0),
    )

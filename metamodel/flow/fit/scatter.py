"""The size, skewness and persistence of WIP's scatter about its mean, given the fluid's state."""

import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize
from sklearn.decomposition import PCA
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import GammaRegressor, Ridge

from metamodel.flow.fit.table import Table, gather
from metamodel.flow.network import Floats, Layout
from metamodel.flow.noise import Noise, decay_rate, slow_share
from metamodel.flow.readout import Readout

Doubles = NDArray[np.float64]

_COMPONENTS = 32
_LEAST_VARIANCE = 0.01  # lots²
_LAGS = (1, 2, 4, 8, 16, 32, 64)  # in rows of a table
_MOST_CORRELATION = 0.9995


def fit_scatter(
    tables: list[Table], shift: Readout, layout: Layout, information: float
) -> tuple[Floats, Noise]:
    """The readout's weights for the noise, shape (products, 4, terms + 1), and its constants.

    Args:
        shift: A readout whose first output is the fitted shift.
    """
    terms = _Terms(tables, shift.hidden)
    scatters = [_Scatter(table, shift) for table in tables]
    design = gather(tables, terms.values).transpose(0, 2, 1).reshape(-1, terms.count)
    products = len(layout.lead)
    weight = np.tile(gather(tables, (scatter.paths for scatter in scatters)), products)
    scale = layout.noise_scale[:, None] ** 2

    squares = gather(tables, (scatter.mean_of(scatter.now**2) for scatter in scatters))
    squares = ((squares * _unbiased(tables) + _LEAST_VARIANCE) / scale).ravel()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        variance = GammaRegressor(alpha=10 / information, solver="newton-cholesky", max_iter=30)
        variance.fit(design.astype(np.float64), squares, sample_weight=weight)
    log_variance = np.append(variance.coef_, variance.intercept_)
    for scatter, values in zip(scatters, terms.values, strict=True):
        scatter.standardise(np.sqrt(scale[:, None] * np.exp(_linear(log_variance, values))))

    cubes = gather(tables, (scatter.mean_of(scatter.now.clip(-5, 5) ** 3) for scatter in scatters))
    skew = Ridge(alpha=300 * weight.sum() / information)
    skew.fit(design.astype(np.float64), cubes.ravel() / 6, sample_weight=weight)

    logit, log_decay, fast_memory = _fit_persistence(scatters, terms, layout, information)
    heads = [log_variance, np.append(skew.coef_, skew.intercept_), logit, log_decay]
    weights = np.stack([terms.to_basis(head) for head in heads], axis=1)
    weights[:, 0, -1] += np.log(scale[:, 0])
    slow_mixing = _mixing([scatter.now for scatter in scatters])
    fast_mixing = _mixing([scatter.now - scatter.before for scatter in scatters])
    return weights.astype(np.float32), Noise(fast_memory, slow_mixing, fast_mixing)


def _unbiased(tables: list[Table]) -> Floats:
    """Scatter about a sample's own mean is too small by this factor."""
    counts = gather(tables, (table.block.counts for table in tables))
    return counts / np.maximum(counts - 1, 1)


def _linear(weights: Doubles, values: Floats) -> Floats:
    """A head's value, shape (products, ...), from terms of shape (products, terms, ...)."""
    single = weights.astype(np.float32)
    return np.asarray(np.einsum("k,pk...->p...", single[:-1], values) + single[-1])


class _Terms:
    """The leading principal components of the readout's basis, and a flag for each product.

    Attributes:
        values: For each table, shape (products, `count`, instants, series).
    """

    def __init__(self, tables: list[Table], hidden: Floats) -> None:
        bases = [table.basis(hidden) for table in tables]
        rows = gather(tables, bases)
        products, width, _ = rows.shape
        self.centre = rows.mean(axis=2)
        rows = (rows - self.centre[:, :, None]).transpose(0, 2, 1).reshape(-1, width)
        spread = rows.std(axis=0) + 0.02
        pca = PCA(min(_COMPONENTS, len(rows)), svd_solver="covariance_eigh").fit(rows / spread)
        self.axes = pca.components_ / spread / np.sqrt(pca.explained_variance_[:, None] + 0.02)
        self.count = len(self.axes) + products
        self.values = []
        for basis in bases:
            flat = basis.reshape(products, width, -1) - self.centre[:, :, None]
            flags = np.broadcast_to(
                np.eye(products)[:, :, None], (products, products, flat.shape[2])
            )
            values = np.concatenate([self.axes @ flat, flags], axis=1, dtype=np.float32)
            self.values.append(values.reshape(products, self.count, *basis.shape[2:]))

    def to_basis(self, weights: Doubles) -> Doubles:
        """The same linear function of each product's basis, shape (products, terms + 1)."""
        slopes = weights[: len(self.axes)] @ self.axes
        constants = weights[-1] + weights[len(self.axes) : -1] - self.centre @ slopes
        return np.c_[np.tile(slopes, (len(constants), 1)), constants]


class _Scatter:
    """Raw paths less their mean at a table's instants, and one instant before.

    Attributes:
        now, before: Shape (replications, products, instants, series), padded with zeros.
        paths: The replications that count, shape (instants, series).
    """

    def __init__(self, table: Table, shift: Readout) -> None:
        block = table.block
        self.stride = table.rows.step
        instants = np.arange(block.instants)[table.rows]
        kept = np.array([one.wip.shape[2] for one in block.series])
        self.paths = (table.usable * kept).astype(np.float32)
        self.counts = block.counts
        self.now, self.before = np.zeros((2, kept.max(), *table.fluid.shape), np.float32)
        # A lone path's mean is the model's, which is taken to move as the fluid does.
        shifts = shift.predict(table.features)[:, 0]
        for number, one in enumerate(block.series):
            rows = table.usable[:, number]
            at = instants[rows] - one.warm_up
            for out, when, fluid in (
                (self.now, at, table.fluid),
                (self.before, np.maximum(at - 1, 0), table.fluid_before),
            ):
                mean = one.mean[:, when]
                if one.count == 1:
                    mean = fluid[:, rows, number] + shifts[:, rows, number]
                own = out[: kept[number], :, :, number]
                own[:, :, rows] = np.moveaxis(one.wip[:, when], 2, 0) - mean

    def mean_of(self, values: Floats) -> Floats:
        return np.asarray(values.sum(axis=0) / np.maximum(self.paths, 1))

    def standardise(self, deviation: Floats) -> None:
        factor = np.sqrt(self.counts / np.maximum(self.counts - 1, 1)) / deviation
        self.now *= factor
        self.before *= factor


@dataclass(frozen=True)
class _Pairs:
    """Sums over replications for pairs of instants `lag` rows apart; 0 is one interval apart."""

    lag: int
    weight: Floats
    squares: Floats
    products: Floats


def _pairs_of(scatter: _Scatter) -> list[_Pairs]:
    now, paths = scatter.now, scatter.paths
    squares = (now**2).sum(axis=0)
    before = scatter.before
    both = squares + (before**2).sum(axis=0)
    pairs = [_Pairs(0, 0.5 * paths, 0.5 * both, 0.5 * (now * before).sum(axis=0))]
    for lag in _LAGS:
        if lag < len(paths):
            usable = (paths[lag:] > 0) & (paths[:-lag] > 0)
            # Long lags stand for the many between them, which decide the spread of total cost.
            emphasis = np.float32(lag**0.5) * usable
            products = np.einsum("r...,r...->...", now[:, :, lag:], now[:, :, :-lag])
            both = squares[:, lag:] + squares[:, :-lag]
            pairs.append(_Pairs(lag, emphasis * paths[lag:], emphasis * both, emphasis * products))
    return pairs


def _fit_persistence(
    scatters: list[_Scatter], terms: _Terms, layout: Layout, information: float
) -> tuple[Doubles, Doubles, float]:
    """Heads for the slow part's share and decay, and the fast part's memory.

    They maximise the normal likelihood of pairs of instants, at lags from one interval up.
    """
    pairs = [_pairs_of(scatter) for scatter in scatters]
    total = len(layout.lead) * sum(float(pair.weight.sum()) for own in pairs for pair in own)
    width = terms.count + 1
    penalty = np.append(np.tile(np.append(np.full(terms.count, 20 / information), 0), 2), 0)

    def objective(point: Doubles) -> tuple[float, Doubles]:
        loss, slope = 0.0, np.zeros_like(point)
        for scatter, values, own in zip(scatters, terms.values, pairs, strict=True):
            heads = [_linear(part, values) for part in point[:-1].reshape(2, width)]
            part, by_head, by_fast = _pair_loss(*heads, float(point[-1]), own, scatter.stride)
            loss += part
            slope[-1] += by_fast
            for row, by_value in zip(slope[:-1].reshape(2, width), by_head, strict=True):
                row[:-1] += np.einsum("pkts,pts->k", values, by_value)
                row[-1] += by_value.sum()
        return loss / total + 0.5 * penalty @ point**2, slope / total + penalty * point

    lead = max(float(layout.lead.mean()), 1.0)
    point = np.zeros(2 * width + 1)
    point[[width - 1, -2, -1]] = 0.5, -np.log(4 * lead), -0.5 * np.log(lead)
    bounds = [(None, None)] * (2 * width) + [(-6.0, 2.0)]
    options = {"maxfun": 60, "maxcor": 30, "ftol": 1e-7}
    point = minimize(
        objective, point, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    ).x
    return point[:width], point[width:-1], float(np.exp(-np.exp(point[-1])))


def _pair_loss(
    logit: Floats, log_decay: Floats, log_fast: float, pairs: list[_Pairs], stride: int
) -> tuple[float, tuple[Floats, Floats], float]:
    """The pairs' negative log likelihood, and its slopes in the first three arguments."""
    share, decay, fast_decay = slow_share(logit), decay_rate(log_decay), float(np.exp(log_fast))
    slow, fast = np.sqrt(share), np.sqrt(1 - share)
    decayed = stride * (np.cumsum(decay, axis=1) - decay / 2)
    loss = by_fast = 0.0
    by_logit, by_decayed, by_decay = np.zeros((3, *logit.shape), np.float32)
    for pair in pairs:
        late, early = np.s_[:, pair.lag :], np.s_[:, : -pair.lag or None]
        gap = stride * pair.lag or 1
        fading = decayed[late] - decayed[early] if pair.lag else decay
        slow_part = slow[late] * slow[early] * np.exp(-np.minimum(fading, 20))
        fast_part = fast[late] * fast[early] * np.float32(np.exp(-min(gap * fast_decay, 20)))
        correlation = _MOST_CORRELATION * (slow_part + fast_part)
        free = 1 - correlation**2
        misfit = (pair.squares - 2 * correlation * pair.products) / free
        loss += 0.5 * float((pair.weight * np.log(free) + misfit).sum(dtype=np.float64))
        pull = _MOST_CORRELATION * (correlation * (misfit - pair.weight) - pair.products) / free
        slow_pull, fast_pull = pull * slow_part, pull * fast_part
        for end in (late, early):
            by_logit[end] += 0.5 * (slow_pull - share[end] * (slow_pull + fast_pull))
        by_fast -= gap * fast_decay * float(fast_pull.sum())
        if pair.lag:
            by_decayed[late] -= slow_pull
            by_decayed[early] += slow_pull
        else:
            by_decay -= slow_pull
    by_decay += stride * (np.cumsum(by_decayed[:, ::-1], axis=1)[:, ::-1] - by_decayed / 2)
    return loss, (by_logit, by_decay * decay), by_fast


def _mixing(samples: list[Floats]) -> Floats:
    """The Cholesky factor of the correlation between products, shrunk a little towards none."""
    products = samples[0].shape[1]
    flat = [np.moveaxis(values, 1, 0).reshape(products, -1) for values in samples]
    covariance = sum((part @ part.T).astype(np.float64) for part in flat) + 1e-9 * np.eye(products)
    deviation = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(deviation, deviation)
    return np.linalg.cholesky(0.99 * correlation + 0.01 * np.eye(products)).astype(np.float32)

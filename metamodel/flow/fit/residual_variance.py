"""The variance, skewness and persistence of WIP's residuals, given the fluid's state."""

import warnings
from collections.abc import Iterable

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import GammaRegressor, Ridge

from metamodel.flow.correction import CorrectionNetwork
from metamodel.flow.fit.persistence import PairSample, fit_persistence, linear, pairs_of
from metamodel.flow.fit.table import FeatureTable, gather
from metamodel.flow.network import CellLayout, Doubles, Floats
from metamodel.flow.noise import Noise

_COMPONENTS = 32
_LEAST_VARIANCE = 0.01  # lots²


def fit_residual_variance(
    tables: list[FeatureTable], bias: CorrectionNetwork, layout: CellLayout, information: float
) -> tuple[Floats, Noise]:
    """The correction's weights for the noise, shape (products, 4, terms + 1), and its constants.

    Args:
        bias: A correction whose first output is the fitted bias.
    """
    terms = _Terms(tables, bias.hidden)
    residuals = [_Residuals(table, bias) for table in tables]
    design = gather(tables, terms.values).transpose(0, 2, 1).reshape(-1, terms.count)
    design = design.astype(np.float64)
    products = len(layout.lead)
    weight = np.tile(gather(tables, (part.paths for part in residuals)), products)
    scale = layout.noise_scale[:, None] ** 2

    squares = gather(tables, (part.mean_of(part.now**2) for part in residuals))
    fullness = gather(tables, (table.fullness for table in tables))
    ratios = ((squares * _unbiased(tables) / fullness**2 + _LEAST_VARIANCE) / scale).ravel()
    weight *= (fullness**2 * scale).clip(max=1).ravel()  # less than a lot says little
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        variance = GammaRegressor(alpha=10 / information, solver="newton-cholesky", max_iter=30)
        variance.fit(design, ratios, sample_weight=weight)
    log_variance = np.append(variance.coef_, variance.intercept_)
    for table, part, values in zip(tables, residuals, terms.values, strict=True):
        variances = table.fullness**2 * scale[:, None] * np.exp(linear(log_variance, values))
        part.standardise(np.sqrt(variances + _LEAST_VARIANCE))

    cubes = gather(tables, (part.mean_of(part.now.clip(-5, 5) ** 3) for part in residuals))
    skew = Ridge(alpha=300 * weight.sum() / information, copy_X=False)
    skew.fit(design, cubes.ravel() / 6, sample_weight=weight)

    samples = [
        PairSample(
            values, pairs_of(part.now, part.before, part.paths, part.importance), part.stride
        )
        for part, values in zip(residuals, terms.values, strict=True)
    ]
    logit, log_decay, fast_memory = fit_persistence(samples, layout, information)
    heads = [log_variance, np.append(skew.coef_, skew.intercept_), logit, log_decay]
    weights = np.stack([terms.to_basis(head) for head in heads], axis=1)
    weights[:, 0, -1] += np.log(scale[:, 0])
    slow_mixing = _mixing(part.lasting_products() for part in residuals)
    fast_mixing = _mixing(_products(*2 * [part.now - part.before]) for part in residuals)
    return weights.astype(np.float32), Noise(fast_memory, slow_mixing, fast_mixing)


def _unbiased(tables: list[FeatureTable]) -> Floats:
    """Bessel's correction n / (n − 1), for residuals about a sample's own mean."""
    counts = gather(tables, (table.block.counts for table in tables))
    return np.asarray(counts / np.maximum(counts - 1, 1), np.float32)


class _Terms:
    """The leading principal components of the correction's basis, and a flag for each product.

    Attributes:
        values: For each table, shape (products, `count`, instants, series).
    """

    def __init__(self, tables: list[FeatureTable], hidden: Floats) -> None:
        bases = [table.basis(hidden) for table in tables]
        rows = gather(tables, bases)
        products, width, _ = rows.shape
        self.centre = rows.mean(axis=2)
        rows = (rows - self.centre[:, :, None]).transpose(0, 2, 1).reshape(-1, width)
        spread = rows.std(axis=0) + 0.02
        variances, axes = np.linalg.eigh((rows / spread).T @ (rows / spread) / len(rows))
        self.axes = (axes / np.sqrt(variances + 0.02)).T[-_COMPONENTS:] / spread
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
        return np.column_stack([np.tile(slopes, (len(constants), 1)), constants])


class _Residuals:
    """Raw paths less their mean at a table's instants, and one instant before.

    Attributes:
        now, before: Shape (replications, products, instants, series), padded with zeros.
        paths: The replications that count, shape (instants, series).
    """

    def __init__(self, table: FeatureTable, bias: CorrectionNetwork) -> None:
        block = table.block
        self.stride = table.rows.step
        instants = np.arange(block.instants)[table.rows]
        kept = np.array([one.wip.shape[2] for one in block.series])
        self.paths = (table.usable * kept).astype(np.float32)
        self.counts = block.counts
        self.now, self.before = np.zeros((2, kept.max(), *table.fluid.shape), np.float32)
        # A lone path's mean is the model's, which is taken to move as the fluid does.
        biases = table.fullness * bias.predict(table.features)[:, 0]
        for number, one in enumerate(block.series):
            rows = table.usable[:, number]
            at = instants[rows] - one.warm_up
            for out, when, fluid in (
                (self.now, at, table.fluid),
                (self.before, np.maximum(at - 1, 0), table.fluid_before),
            ):
                mean = one.mean[:, when]
                if one.count == 1:
                    mean = fluid[:, rows, number] + biases[:, rows, number]
                own = out[: kept[number], :, :, number]
                own[:, :, rows] = np.moveaxis(one.wip[:, when], 2, 0) - mean

    def mean_of(self, values: Floats) -> Floats:
        return np.asarray(values.sum(axis=0) / np.maximum(self.paths, 1))

    def standardise(self, deviation: Floats) -> None:
        factor = np.sqrt(self.counts / np.maximum(self.counts - 1, 1)) / deviation
        self.now *= factor
        self.before *= factor
        self.deviation = np.sqrt((deviation**2).mean(axis=0))
        # A plan's spread of cost comes from its instants of high variance, which are few.
        usable = self.paths > 0
        typical = (self.deviation**2 * usable).sum(axis=0) / np.maximum(usable.sum(axis=0), 1)
        self.importance = deviation / np.sqrt(typical + _LEAST_VARIANCE)

    def lasting_products(self) -> Doubles:
        """`_products` one row apart. Instants of high variance count most, as they do in cost."""
        scaled = self.now * self.deviation
        return _products(scaled[:, :, 1:], scaled[:, :, :-1])


def _products(first: Floats, second: Floats) -> Doubles:
    """Sums of products between the fab's products, which are the second axis of both."""
    others = (0, 2, 3)
    return np.tensordot(first, second, (others, others)).astype(np.float64)


def _mixing(parts: Iterable[Doubles]) -> Floats:
    """The Cholesky factor of the nearest correlation matrix to a sum of `_products`."""
    covariance = np.sum(list(parts), axis=0)
    deviation = np.sqrt(np.abs(np.diag(covariance)) + 1e-9)
    values, vectors = np.linalg.eigh(
        (covariance + covariance.T) / np.outer(deviation, 2 * deviation)
    )
    root = vectors * np.sqrt(values.clip(min=0.01))
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    return np.linalg.cholesky(root @ root.T).astype(np.float32)

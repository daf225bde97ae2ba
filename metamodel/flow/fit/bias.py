"""The fluid's bias in mean WIP: the correction network's hidden layer and its first output."""

from collections import Counter
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from sklearn.linear_model import Ridge
from sklearn.neural_network import MLPRegressor

from metamodel.flow.correction import BIAS, CorrectionNetwork
from metamodel.flow.fit.table import FeatureTable, gather, tabulate
from metamodel.flow.fit.training import PathSeries, make_blocks
from metamodel.flow.network import CellLayout, Floats, Indices
from metamodel.flow.parameters import Parameters, SnapshotResidual

_UNITS = 24
_BATCH = 500
_DRAWN_ROWS, _PARTS = 300_000, 5
_EPOCHS = 10
_RATE = 0.005
_DECAY = 5.0
_PENALTIES = 10.0 ** np.arange(-7, 3)
_FOLDS = 4
_PLANS = (16, 192)  # behind a mean residual, at least and at most


class BiasFit:
    """Regressions for the simulator's mean WIP less the fluid's.

    Attributes:
        hidden: The correction network's hidden layer.
        weights: The correction network's weights for the bias, shape (products, terms + 1).
    """

    def __init__(self, tables: list[FeatureTable], layout: CellLayout, information: float) -> None:
        """`information` is about how many independent observations the tables hold."""
        self.scale = layout.noise_scale[:, None]
        weight = self._weight(tables)
        error = gather(tables, (table.error for table in tables))
        self.hidden = _train_hidden(tables, error / self.scale, weight, information)
        self.weights = self.regress(tables, [table.error for table in tables])

    def refine(self, tables: list[FeatureTable]) -> Floats:
        """`weights`, moved towards those that suit `tables` alone as far as their data allow."""
        correction = CorrectionNetwork(self.hidden, self.weights[:, None])
        left = [table.error - correction.predict(table.features)[:, 0] for table in tables]
        return self.weights + self.regress(tables, left)

    def regress(self, tables: list[FeatureTable], values: list[Floats]) -> Floats:
        """Weights like `weights` for `values`, of which there is one array for each table."""
        basis = gather(tables, (table.basis(self.hidden) for table in tables))
        target, weight = gather(tables, values), self._weight(tables)
        profiles = (np.array([one.profile for one in table.block.series]) for table in tables)
        fold = np.unique(gather(tables, profiles), return_inverse=True)[1] % _FOLDS
        penalty = _choose_penalty(basis, target / self.scale, weight, fold)
        return _ridge(basis, target, weight, penalty)

    def _weight(self, tables: list[FeatureTable]) -> Floats:
        """Noise grows with WIP and shrinks with replications, down to the model's own error."""
        noise = gather(tables, (table.fluid for table in tables)) / self.scale**2 + 1
        noise /= gather(tables, (table.fullness for table in tables)) ** 2
        weight = 1 / noise / gather(tables, (1 / table.block.counts + 1 / 12 for table in tables))
        return np.asarray(weight / weight.mean(axis=1, keepdims=True))


def _train_hidden(
    tables: list[FeatureTable], target: Floats, weight: Floats, information: float
) -> Floats:
    """One network for all products, in which each has biases of its own."""
    target = target.ravel() / (np.sqrt(np.average(target**2, weights=weight)) + 1e-6)
    # Rows are drawn in proportion to their weights, so that little effort goes to mere noise.
    chances = weight.ravel().astype(np.float64)
    drawn = np.random.default_rng(0).choice(len(target), _DRAWN_ROWS, p=chances / chances.sum())
    product, row = np.divmod(drawn, weight.shape[1])
    inputs, centre, spread = _standardised_features(tables, product, row)
    target, count = target[drawn].astype(np.float32), len(centre)
    network = MLPRegressor(
        hidden_layer_sizes=(_UNITS,),
        activation="tanh",
        alpha=_DECAY * _BATCH / information,
        batch_size=_BATCH,
        learning_rate_init=_RATE,
        shuffle=False,
        random_state=0,
    )
    # In parts, since with many products their flags take more memory than all else.
    flags = np.eye(len(weight), dtype=np.float32)
    for part in np.array_split(np.arange(_DRAWN_ROWS), _PARTS) * _EPOCHS:
        network.partial_fit(np.c_[inputs[part], flags[product[part]]], target[part])
    slopes = network.coefs_[0][:count] / spread[:, None]
    biases = network.intercepts_[0] - centre @ slopes + network.coefs_[0][count:]
    return np.stack([np.c_[slopes.T, bias] for bias in biases]).astype(np.float32, order="C")


def _standardised_features(
    tables: list[FeatureTable], product: Indices, row: Indices
) -> tuple[Floats, Floats, Floats]:
    """These rows, shape (rows, features), and the centres and spreads of all rows."""
    features = gather(tables, (table.features for table in tables))
    centre, spread = features.mean(axis=(0, 2)), features.std(axis=(0, 2)) + 0.02
    chosen = features[product, :, row]
    chosen -= centre
    chosen /= spread
    return chosen, centre, spread


def _choose_penalty(
    basis: Floats, target: Floats, weight: Floats, fold: NDArray[np.int64]
) -> float:
    """The ridge penalty with the least error on plans left out, from sums of squares."""
    errors = np.zeros(len(_PENALTIES))
    for terms, values, weights in zip(basis, target, weight, strict=True):
        columns = np.vstack([terms, np.ones_like(values), values]) * np.sqrt(weights, dtype=float)
        grams = [part @ part.T for part in (columns[:, fold == k] for k in range(_FOLDS))]
        for left_out in grams:
            kept = sum(grams) - left_out
            for number, penalty in enumerate(_PENALTIES):
                ridge = penalty * len(values) * np.diag(np.append(np.ones(len(terms)), 1e-3))
                solved = np.append(np.linalg.solve(kept[:-1, :-1] + ridge, kept[:-1, -1]), -1)
                errors[number] += solved @ left_out @ solved
    return float(_PENALTIES[errors.argmin()])


def _ridge(basis: Floats, target: Floats, weight: Floats, penalty: float) -> Floats:
    fitted = []
    for terms, values, weights in zip(basis, target, weight, strict=True):
        ridge = Ridge(alpha=penalty * len(values), copy_X=False)
        ridge.fit(terms.T.astype(np.float64), values, sample_weight=weights)
        fitted.append(np.append(ridge.coef_, ridge.intercept_))
    return np.array(fitted, np.float32)


def fit_snapshot_residuals(fitted: Parameters, series: list[PathSeries]) -> Parameters:
    """`fitted` with the mean errors, by instant, that are left in the plans from snapshots.

    All snapshots share one, since the simulator restarts maintenance and setups at time zero. The
    campaign's usual snapshot also has its own waves of output.
    """
    from_lots = [one for one in series if len(one.initial.product)]
    starts = Counter(one.initial.content.tobytes() for one in from_lots)
    usual = max(starts, key=starts.__getitem__, default=None)
    alike, others = (
        [one for one in from_lots if (one.initial.content.tobytes() == usual) == same]
        for same in (True, False)
    )
    if (errors := _errors_left(fitted, others)) is not None:
        fitted = replace(fitted, start_bias=_shrunk_mean(errors[0], 3))
    if (errors := _errors_left(fitted, alike)) is not None:
        waves = _shrunk_mean(errors[0] * errors[1], 2)
        waves[:, 0] = 0
        residual = SnapshotResidual(alike[0].initial.content, waves)
        fitted = replace(fitted, snapshot_residual=residual)
    return fitted


def _errors_left(fitted: Parameters, series: list[PathSeries]) -> Floats | None:
    """The errors in the bias and the fullness, shape (2, products, instants, series)."""
    series = series[: _PLANS[1]]
    if len({one.profile for one in series}) < _PLANS[0]:
        return None
    # A shutdown shortens a series, and should not shorten the result.
    instants = int(np.quantile([one.mean.shape[1] for one in series], 0.25))
    parts = []
    for block in make_blocks([one for one in series if one.mean.shape[1] >= instants]):
        rows = slice(instants)
        table = tabulate(block, rows, fitted.network, fitted.poisson_waits, fitted.layout)
        correction = fitted.poisson if block.poisson else fitted.even
        bias = correction.predict(table.features)[:, BIAS] + fitted.start_bias_at(instants)
        parts.append([table.error - bias, table.fullness])
    return np.concatenate(parts, axis=3)


def _shrunk_mean(errors: Floats, decimals: int) -> Floats:
    """The mean over series, less the share of it that noise explains (James and Stein)."""
    mean, noise = errors.mean(axis=2), errors.var(axis=2, ddof=1) / errors.shape[2]
    kept = 1 - noise.sum(axis=1) / ((mean**2).sum(axis=1) + 1e-9)
    return np.asarray((kept.clip(min=0)[:, None] * mean).round(decimals))

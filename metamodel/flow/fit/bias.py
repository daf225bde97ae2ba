"""The readout's hidden layer, and its correction of the fluid's mean WIP."""

import warnings

import numpy as np
from numpy.typing import NDArray
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Ridge
from sklearn.neural_network import MLPRegressor

from metamodel.flow.correction import Readout
from metamodel.flow.fit.table import Table, gather
from metamodel.flow.network import Floats, Layout

_UNITS = 24
_BATCH = 500
_DRAWN_ROWS = 300_000
_EPOCHS = 10
_RATE = 0.005
_DECAY = 5.0
_PENALTIES = 10.0 ** np.arange(-7, 3)
_FOLDS = 4


class ShiftFit:
    """Regressions for the simulator's mean WIP less the fluid's.

    Attributes:
        hidden: The readout's hidden layer.
        weights: The readout's weights for the shift, shape (products, terms + 1).
    """

    def __init__(self, tables: list[Table], layout: Layout, information: float) -> None:
        """`information` is about how many independent observations the tables hold."""
        self.scale = layout.noise_scale[:, None]
        weight = self._weight(tables)
        error = gather(tables, (table.error for table in tables))
        features = gather(tables, (table.features for table in tables))
        self.hidden = _train_hidden(features, error / self.scale, weight, information)
        self.weights = self.regress(tables, [table.error for table in tables])

    def refine(self, tables: list[Table]) -> Floats:
        """`weights`, moved towards those that suit `tables` alone as far as their data allow."""
        readout = Readout(self.hidden, self.weights[:, None])
        left = [table.error - readout.predict(table.features)[:, 0] for table in tables]
        return self.weights + self.regress(tables, left)

    def regress(self, tables: list[Table], values: list[Floats]) -> Floats:
        """Weights like `weights` for `values`, of which there is one array for each table."""
        basis = gather(tables, (table.basis(self.hidden) for table in tables))
        target, weight = gather(tables, values), self._weight(tables)
        profiles = (np.array([one.profile for one in table.block.series]) for table in tables)
        fold = np.unique(gather(tables, profiles), return_inverse=True)[1] % _FOLDS
        penalty = _choose_penalty(basis, target / self.scale, weight, fold)
        return _ridge(basis, target, weight, penalty)

    def _weight(self, tables: list[Table]) -> Floats:
        """Noise grows with WIP and shrinks with replications, down to the model's own error."""
        noise = gather(tables, (table.fluid for table in tables)) / self.scale**2 + 1
        noise /= gather(tables, (table.fullness for table in tables)) ** 2
        weight = 1 / noise / gather(tables, (1 / table.block.counts + 1 / 12 for table in tables))
        return np.asarray(weight / weight.mean(axis=1, keepdims=True))


def _train_hidden(features: Floats, target: Floats, weight: Floats, information: float) -> Floats:
    """One network for all products, in which each has biases of its own."""
    products, count, rows = features.shape
    centre = features.mean(axis=(0, 2))
    spread = features.std(axis=(0, 2)) + 0.02
    inputs = (features.transpose(0, 2, 1).reshape(-1, count) - centre) / spread
    inputs = np.c_[inputs, np.repeat(np.eye(products, dtype=np.float32), rows, axis=0)]
    target = target.ravel() / (np.sqrt(np.average(target**2, weights=weight)) + 1e-6)
    # Rows are drawn in proportion to their weights, so that little effort goes to mere noise.
    chances = weight.ravel().astype(np.float64)
    drawn = np.random.default_rng(0).choice(len(inputs), _DRAWN_ROWS, p=chances / chances.sum())
    network = MLPRegressor(
        hidden_layer_sizes=(_UNITS,),
        activation="tanh",
        alpha=_DECAY * _BATCH / information,
        batch_size=_BATCH,
        learning_rate_init=_RATE,
        max_iter=_EPOCHS,
        shuffle=False,
        random_state=0,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # the outputs are solved exactly later
        network.fit(inputs[drawn], target[drawn].astype(np.float32))
    slopes = network.coefs_[0][:count] / spread[:, None]
    biases = network.intercepts_[0] - centre @ slopes + network.coefs_[0][count:]
    return np.stack([np.c_[slopes.T, bias] for bias in biases]).astype(np.float32, order="C")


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

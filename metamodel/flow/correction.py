"""The correction network: from the fluid's state to the distribution of its error in WIP."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fabsim.runtime.compiling import kernel
from metamodel.flow.fluid import Fluid
from metamodel.flow.network import WATCHED, CellLayout, Floats, Indices

# The outputs. The last four describe the noise.
BIAS, LOG_VARIANCE, SKEW, SLOW_LOGIT, LOG_DECAY = range(5)
OUTPUTS = 5
MOST_SKEW = 0.4

_TILE = 256


@dataclass(frozen=True, eq=False)
class CorrectionNetwork:
    """One hidden layer of tanh units, and linear outputs that also see the features.

    Attributes:
        hidden: Shape (products, units, features + 1); the constant comes last.
        outputs: Shape (products, `OUTPUTS`, features + units + 1).
    """

    hidden: Floats
    outputs: Floats

    def predict(self, features: Floats) -> Floats:
        """Shape (products, `OUTPUTS`, ...) from `features` of shape (products, features, ...)."""
        products, count, *rest = features.shape
        result = np.empty((products, self.outputs.shape[1], features[0, 0].size), np.float32)
        for product, own in enumerate(features):
            basis = expand(self.hidden[product], own.reshape(count, -1))
            _apply(self.outputs[product], basis, result[product])
        return result.reshape(products, -1, *rest)


def expand(hidden: Floats, features: Floats) -> Floats:
    """`features`, of shape (features, rows), with the hidden units' values below them."""
    count = len(features)
    basis = np.empty((count + len(hidden), features.shape[1]), np.float32)
    basis[:count] = features
    _apply(hidden, basis[:count], basis[count:])
    np.tanh(basis[count:], out=basis[count:])
    return basis


def feature_count(zones: int, products: int) -> int:
    return zones + 2 * WATCHED + 12 + (4 if products > 1 else 0)


def state_features(
    layout: CellLayout,
    fluid: Fluid,
    rows: slice,
    *,
    poisson: bool,
    from_snapshot: NDArray[np.bool_],
) -> Floats:
    """Features at the fluid's detailed `rows`, of shape (products, features, instants, paths).

    Each is about 0 to 1 and bounded, so that far outside the campaign the fluid alone decides.

    Args:
        from_snapshot: By path, whether it began with lots in known places.
    """
    (products, instants, paths), zones = fluid.wip.shape, layout.zones
    elapsed = np.arange(instants, dtype=np.float32)[rows, None]
    features = np.empty((products, feature_count(zones, products), len(elapsed), paths), np.float32)
    wip, releases = fluid.wip, fluid.inflow
    # Flows in the interval before each instant; before the first, what Little's law suggests.
    usual = wip[:, :1] / (layout.lead[:, None, None] + fluid.queueing[:, :1])
    inflow = np.concatenate([usual, releases], axis=1)
    outflow = np.concatenate([usual, fluid.finished + fluid.scrapped], axis=1)
    shared = [_squash(wait, 1 + 0.1 * layout.lead.mean()) for wait in fluid.waits]
    shared += [_squash(np.sqrt(variance), 1.0) for variance in fluid.variances]
    if products > 1:
        shared += _fab_features(layout, fluid, inflow, rows)
    for product, own in enumerate(features):
        lead, rate = max(float(layout.lead[product]), 1.0), float(layout.rate[product])
        queueing = fluid.queueing[product]
        congestion = _squash(queueing, lead)
        columns = [
            *_squash(fluid.zone_wip[product], 3 * rate * layout.lead[product] / zones),
            *(_squash(_smooth(inflow[product], k * lead, rows), 3 * rate) for k in (0.25, 1, 4)),
            _squash(outflow[product, rows], 3 * rate),
            _squash(_smooth(outflow[product], lead, rows), 3 * rate),
            congestion[rows],
            _squash(queueing[rows], 8 * lead),
            _smooth(congestion, 6 * lead, rows),
            *(from_snapshot / (1 + elapsed / (k * lead)) ** 2 for k in (0.25, 2, 16)),
            float(poisson),
            *shared,
        ]
        for feature, column in zip(own, columns, strict=True):
            feature[:] = column
    return features


def _fab_features(layout: CellLayout, fluid: Fluid, inflow: Floats, rows: slice) -> list[Floats]:
    """All products together, weighted by their load on the bottleneck."""
    load = layout.bottleneck_load[:, None, None]
    lead = max(float(layout.lead.mean()), 1.0)
    released = (load * inflow).sum(axis=0)
    held = (load[:, None] * fluid.zone_wip).sum(axis=0)
    return [
        *(_squash(_smooth(released, k * lead, rows), 3) for k in (0.5, 2)),
        *(_squash(half.sum(axis=0), 1.5 * lead) for half in np.array_split(held, 2)),
    ]


def _squash(values: Floats, middle: float) -> Floats:
    return values / (values + np.float32(middle))


def _smooth(series: Floats, span: float, rows: slice) -> Floats:
    """Exponential smoothing along the first axis, with a mean age of `span` intervals."""
    kept = np.arange(len(series))[rows]
    smoothed = np.empty((len(kept), series.shape[1]), np.float32)
    _smooth_into(series, np.float32(1 / (1 + span)), kept, series[0].copy(), smoothed)
    return smoothed


@kernel(_nrt=False)
def _smooth_into(
    series: Floats, weight: np.float32, kept: Indices, level: Floats, out: Floats
) -> None:
    """level += weight · (series[t] − level) for each t; `out` gets it at the instants `kept`."""
    trace, done = np.float32(1e-12), 0  # no slow subnormal numbers as a series dies away
    for row, instant in enumerate(kept):
        while done < instant:
            done += 1
            for path in range(len(level)):
                level[path] += weight * (series[done, path] + trace - level[path])
        for path in range(len(level)):
            out[row, path] = level[path]


@kernel(_nrt=False, fastmath={"contract"})
def _apply(weights: Floats, values: Floats, out: Floats) -> None:
    """``weights[:, :-1] @ values + weights[:, -1:]``.

    Unlike BLAS, it uses one core and gives each column the same result in any company.
    """
    count, columns = values.shape
    for first in range(0, columns, _TILE):
        tile = slice(first, min(first + _TILE, columns))
        for unit in range(len(weights)):
            total, own = out[unit, tile], weights[unit]
            for column in range(len(total)):
                total[column] = own[count]
            for row in range(0, count - 3, 4):
                a, b = values[row, tile], values[row + 1, tile]
                c, d = values[row + 2, tile], values[row + 3, tile]
                wa, wb, wc, wd = own[row], own[row + 1], own[row + 2], own[row + 3]
                for column in range(len(total)):
                    total[column] += (
                        wa * a[column] + wb * b[column] + wc * c[column] + wd * d[column]
                    )
            for row in range(count - count % 4, count):
                a, wa = values[row, tile], own[row]
                for column in range(len(total)):
                    total[column] += wa * a[column]

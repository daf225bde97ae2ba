"""Partial autocorrelations of a series whose covariances change with time.

The partial autocorrelation at [t, j - 1] is the correlation of Z(t) and Z(t - j) once the values
between them are regressed out. Any values from -1 to 1 describe a possible series, which is not
true of plain correlations; so the difference equations predict these. Both directions use the
Levinson-Durbin recursion, with separate forward and backward predictors at each time.
"""

import numpy as np

from metamodel.moments.series.moments import Floats

_TINY = 1e-10


def to_partial(covariances: Floats) -> Floats:
    """Partial autocorrelations (T, order) from covariances (T, order + 1); 0 where undefined."""
    partial = np.zeros((covariances.shape[1] - 1, len(covariances)))
    _levinson(np.array(covariances.T, dtype=np.float64, order="C"), partial, build=False)
    return partial.T


def from_partial(variance: Floats, partial: Floats) -> Floats:
    """Covariances (T, order + 1) from variances (T,) and partial autocorrelations (T, order)."""
    covariances = np.zeros((partial.shape[1] + 1, len(partial)))
    covariances[0] = variance
    _levinson(covariances, np.array(partial.T, dtype=np.float64, order="C"), build=True)
    return covariances.T


def _levinson(covariances: Floats, partial: Floats, *, build: bool) -> None:
    """Fill in the lag covariances if `build`, or else the partials. Time is the last axis."""
    order, times = partial.shape
    # Row i weighs Z(t - i) in the error of predicting the latest (forward) or the earliest
    # (backward) value from the others. Each step up in order drops the first time.
    forward, backward = np.ones((1, times)), np.ones((1, times))
    late = early = np.maximum(covariances[0], 0)
    for lag in range(1, min(order + 1, times)):
        forward, late, backward, early = forward[:, 1:], late[1:], backward[:, :-1], early[:-1]
        explained = np.zeros(times - lag)
        for i in range(1, lag):
            explained -= forward[i] * covariances[lag - i, lag - i : times - i]
        varies = np.minimum(late, early) > _TINY
        scale = np.sqrt(np.where(varies, late * early, 1.0))
        if build:
            rest = partial[lag - 1, lag:] * varies
            covariances[lag, lag:] = explained + rest * scale
        else:
            rest = np.clip((covariances[lag, lag:] - explained) / scale, -1, 1) * varies
            partial[lag - 1, lag:] = rest
        ahead, behind = np.zeros((2, lag + 1, times - lag))
        ahead[:-1], behind[1:] = forward, backward
        ahead[1:] -= rest * late / scale * backward
        behind[:-1] -= rest * early / scale * forward
        forward, backward, late, early = ahead, behind, late * (1 - rest**2), early * (1 - rest**2)

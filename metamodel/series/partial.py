"""Partial autocorrelations of a series whose covariances change with time.

The partial autocorrelation at [t, j - 1] is the correlation of Z(t) and Z(t - j) once the values
between them are regressed out. Any values from -1 to 1 describe a possible series, which is not
true of plain correlations; so the difference equations predict these. Both directions use the
Levinson-Durbin recursion, with separate forward and backward predictors at each time.
"""

import numpy as np

from fabsim.compiling import kernel
from metamodel.series.moments import Floats

_TINY = 1e-10


def to_partial(covariances: Floats) -> Floats:
    """Partial autocorrelations (T, order) from covariances (T, order + 1); 0 where undefined."""
    partial = np.zeros((len(covariances), covariances.shape[1] - 1))
    _levinson(np.array(covariances, dtype=np.float64, order="C"), partial, False)
    return partial


def from_partial(variance: Floats, partial: Floats) -> Floats:
    """Covariances (T, order + 1) from variances (T,) and partial autocorrelations (T, order)."""
    covariances = np.zeros((len(partial), partial.shape[1] + 1))
    covariances[:, 0] = variance
    _levinson(covariances, np.array(partial, dtype=np.float64, order="C"), True)
    return covariances


@kernel
def _levinson(covariances: Floats, partial: Floats, build: bool) -> None:
    """Fill in the lag covariances if `build`, or else the partial autocorrelations."""
    times, order = partial.shape
    # At each order, [t, i] weighs Z(t - i) in the error of predicting the latest (forward) or the
    # earliest (backward) value from the others.
    forward, backward = np.zeros((times, order + 1)), np.zeros((times, order + 1))
    forward_error, backward_error = np.zeros(times), np.zeros(times)
    for t in range(times):
        forward[t, 0] = backward[t, 0] = 1.0
        forward_error[t] = backward_error[t] = max(covariances[t, 0], 0.0)
    for lag in range(1, order + 1):
        for t in range(times - 1, lag - 1, -1):
            explained = 0.0
            for i in range(1, lag):
                explained -= forward[t, i] * covariances[t - i, lag - i]
            late, early = forward_error[t], backward_error[t - 1]
            scale = np.sqrt(late * early) if min(late, early) > _TINY else 0.0
            if build:
                covariances[t, lag] = explained + partial[t, lag - 1] * scale
            elif scale > 0:
                partial[t, lag - 1] = min(max((covariances[t, lag] - explained) / scale, -1.0), 1.0)
            rest = partial[t, lag - 1] if scale > 0 else 0.0
            ratio = late / scale if scale > 0 else 1.0
            for i in range(lag + 1):
                ahead, behind = forward[t, i], backward[t - 1, i - 1] if i else 0.0
                forward[t, i] = ahead - rest * ratio * behind
                backward[t, i] = behind - rest / ratio * ahead
            forward_error[t], backward_error[t] = late * (1 - rest**2), early * (1 - rest**2)

"""What is left of the mean error in all the plans that start from the campaign's own snapshot."""

from collections import Counter

import numpy as np

from metamodel.flow.correction import SHIFT
from metamodel.flow.fit.table import tabulate
from metamodel.flow.fit.training import Series, make_blocks
from metamodel.flow.parameters import Anchor, Parameters

_SERIES = (16, 128)


def fit_anchor(fitted: Parameters, series: list[Series]) -> Anchor | None:
    """The mean error by instant, shrunk by the share of it that noise explains."""
    from_lots = [one for one in series if len(one.opening.product)]
    starts = Counter(one.opening.content.tobytes() for one in from_lots)
    usual = max(starts, key=starts.__getitem__, default=None)
    alike = [one for one in from_lots if one.opening.content.tobytes() == usual][: _SERIES[1]]
    if len({one.profile for one in alike}) < _SERIES[0]:
        return None
    instants = min(one.mean.shape[1] for one in alike)
    parts = []
    for block in make_blocks(alike):
        table = tabulate(
            block, slice(instants), fitted.network, fitted.poisson_waits, fitted.layout
        )
        readout = fitted.poisson if block.poisson else fitted.even
        parts.append(table.fullness * (table.error - readout.predict(table.features)[:, SHIFT]))
    errors = np.concatenate(parts, axis=2)
    mean, noise = errors.mean(axis=2), errors.var(axis=2, ddof=1) / errors.shape[2]
    mean[:, 0] = 0
    kept = 1 - noise.sum(axis=1) / ((mean**2).sum(axis=1) + 1e-9)
    return Anchor(alike[0].opening.content, (kept.clip(min=0)[:, None] * mean).round(2))

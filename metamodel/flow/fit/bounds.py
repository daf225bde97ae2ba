"""Makes up for what whole lots and their bounds do to the mean and the variance of WIP.

Where few lots leave in an interval, a path often meets the bound that departures are not negative.
That lowers WIP and its variance, so the distribution must ask for a little more of both.
"""

import numpy as np

from fabsim.sampling import Paths
from metamodel.flow.correction import BIAS, LOG_VARIANCE, CorrectionNetwork
from metamodel.flow.fit.bias import BiasFit
from metamodel.flow.fit.table import FeatureTable, tabulate
from metamodel.flow.network import Floats
from metamodel.flow.noise import PathBounds, draw_paths, residual_distribution
from metamodel.flow.parameters import Parameters
from metamodel.flow.starts import wip_floor

_ROUNDS = 2
_DRAWS = 2
_NO_BOUND = np.float32(1e6)
_MOST_SHIFT = 2  # standard deviations
_ROUNDING_VARIANCE = 1 / 12
_SMALL_VARIANCE = 0.2  # lots²; whole lots cannot match much less than this


def calibrate(fitted: Parameters, tables: list[FeatureTable], fit: BiasFit) -> CorrectionNetwork:
    """A correction whose sampled paths have the mean and variance that the fitted one predicts.

    The tables are all of one release mode.
    """
    wanted = correction = fitted.poisson if tables[0].block.poisson else fitted.even
    for turn in range(_ROUNDS):
        # A trial holds the features of every instant, so there is one at a time.
        found = [
            _BoundsTrial(fitted, wanted, table).run(correction, turn * len(tables) + number)
            for number, table in enumerate(tables)
        ]
        outputs = correction.outputs.copy()
        outputs[:, BIAS] -= fit.regress(tables, [bias for bias, _ in found])
        outputs[:, LOG_VARIANCE] -= fit.regress(tables, [excess for _, excess in found])
        correction = CorrectionNetwork(correction.hidden, outputs)
    return correction


class _BoundsTrial:
    """Samples one table's series."""

    def __init__(self, fitted: Parameters, wanted: CorrectionNetwork, table: FeatureTable) -> None:
        block = table.block
        whole = tabulate(block, slice(None), fitted.network, fitted.poisson_waits, fitted.layout)
        releases = block.releases
        floor = [
            wip_floor(fitted.earliest, one.initial, one.time.enters, np.take(releases, [n], axis=2))
            for n, one in enumerate(block.series)
        ]
        self.bounds = PathBounds(whole.fluid, np.concatenate(floor, axis=2), block.entering)
        self.features, self.rows, self.noise = whole.features, table.rows, fitted.noise
        self.fullness, self.room = whole.fullness, self.bounds.fluid - self.bounds.floor
        outputs = wanted.predict(table.features)
        self.wanted = residual_distribution(outputs, table.fullness, self.room[:, table.rows])

    def run(self, correction: CorrectionNetwork, seed: int) -> tuple[Floats, Floats]:
        """The error of the mean, and the relative error of the variance, at the table's instants.

        The same draws without the bounds have known moments, and take out most of the noise.
        """
        dist = residual_distribution(correction.predict(self.features), self.fullness, self.room)
        fluid, floor, releases = self.bounds
        sides = self.bounds, PathBounds(fluid, floor - _NO_BOUND, releases + _NO_BOUND)
        out = Paths(*(np.empty(part.shape[::-1], np.float32) for part in (floor, releases)))
        bounded, free = deviations = np.empty((2, _DRAWS, *self.wanted.bias.shape), np.float32)
        for side, draw in np.ndindex(2, _DRAWS):
            draw_paths(out, sides[side], dist, self.noise, seed=seed * _DRAWS + draw, first=0)
            deviations[side, draw] = out.wip.T[:, self.rows] - fluid[:, self.rows]
        bounded -= self.wanted.bias
        free -= dist.bias[:, self.rows]
        drawn = dist.spread[:, self.rows] ** 2
        variance = (bounded**2 - free**2).mean(axis=0) + drawn + _ROUNDING_VARIANCE
        target = self.wanted.spread**2
        shift = (bounded - free).mean(axis=0)
        # Where the bounds rule out the mean itself, its square would pass for a huge variance.
        within = np.abs(shift) <= _MOST_SHIFT * self.wanted.spread + 1
        excess = within * (variance - target) / (target + _SMALL_VARIANCE)
        return shift / self.fullness[:, self.rows], excess

"""Makes up for what whole lots and their bounds do to the mean and the variance of WIP.

Where few lots leave in an interval, a path often meets the bound that departures are not negative.
That lowers WIP and its variance, so the law must ask for a little more of both.
"""

import numpy as np

from fabsim.sampling import Paths
from metamodel.flow.correction import LOG_VARIANCE, SHIFT, Readout
from metamodel.flow.fit.bias import ShiftFit
from metamodel.flow.fit.table import Table, tabulate
from metamodel.flow.network import Floats
from metamodel.flow.noise import Frame, draw_paths, law_of
from metamodel.flow.parameters import Parameters
from metamodel.flow.starts import lots_held

_ROUNDS = 2
_DRAWS = 2
_NO_BOUND = np.float32(1e6)
_ROUNDING_VARIANCE = 1 / 12
_SMALL_VARIANCE = 0.2  # lots²; whole lots cannot match much less than this


def calibrate(fitted: Parameters, tables: list[Table], fit: ShiftFit) -> Readout:
    """A readout whose sampled paths have the mean and variance that the fitted one predicts.

    The tables are all of one release mode.
    """
    readout = fitted.poisson if tables[0].block.poisson else fitted.even
    trials = [_Trial(fitted, readout, table) for table in tables]
    for turn in range(_ROUNDS):
        found = [trial.run(readout, turn * len(trials) + n) for n, trial in enumerate(trials)]
        outputs = readout.outputs.copy()
        outputs[:, SHIFT] -= fit.regress(tables, [bias for bias, _ in found])
        outputs[:, LOG_VARIANCE] -= fit.regress(tables, [excess for _, excess in found])
        readout = Readout(readout.hidden, outputs)
    return readout


class _Trial:
    """Samples one table's series."""

    def __init__(self, fitted: Parameters, wanted: Readout, table: Table) -> None:
        block = table.block
        whole = tabulate(block, slice(None), fitted.network, fitted.poisson_waits, fitted.layout)
        held = [
            lots_held(fitted.earliest, one.opening, np.take(block.releases, [number], axis=2))
            for number, one in enumerate(block.series)
        ]
        self.frame = Frame(whole.fluid, np.concatenate(held, axis=2), block.releases)
        self.features, self.rows, self.noise = whole.features, table.rows, fitted.noise
        self.fullness, self.room = whole.fullness, self.frame.fluid - self.frame.held
        outputs = wanted.predict(table.features)
        self.wanted = law_of(outputs, table.fullness, self.room[:, table.rows])

    def run(self, readout: Readout, seed: int) -> tuple[Floats, Floats]:
        """The error of the mean, and the relative error of the variance, at the table's instants.

        The same draws without the bounds have known moments, and take out most of the noise.
        """
        law = law_of(readout.predict(self.features), self.fullness, self.room)
        fluid, held, releases = self.frame
        frames = self.frame, Frame(fluid, held - _NO_BOUND, releases + _NO_BOUND)
        out = Paths(*(np.empty(part.shape[::-1], np.float32) for part in (held, releases)))
        bounded, free = deviations = np.empty((2, _DRAWS, *self.wanted.shift.shape), np.float32)
        for side, draw in np.ndindex(2, _DRAWS):
            draw_paths(out, frames[side], law, self.noise, seed=seed * _DRAWS + draw, first=0)
            deviations[side, draw] = out.wip.T[:, self.rows] - fluid[:, self.rows]
        bounded -= self.wanted.shift
        free -= law.shift[:, self.rows]
        drawn = law.spread[:, self.rows] ** 2
        variance = (bounded**2 - free**2).mean(axis=0) + drawn + _ROUNDING_VARIANCE
        target = self.wanted.spread**2
        bias = (bounded - free).mean(axis=0) / self.fullness[:, self.rows]
        return bias, (variance - target) / (target + _SMALL_VARIANCE)

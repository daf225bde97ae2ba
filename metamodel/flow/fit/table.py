"""The fitted fluid's features and errors on a grid of instants: what the regressions read."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from metamodel.flow.correction import expand, state_features
from metamodel.flow.fit.training import Block, PathSeries, make_blocks
from metamodel.flow.network import CellLayout, Floats, FluidNet

_ROWS = {False: 60_000, True: 100_000}  # of all products, by whether releases are Poisson
_LEAST_ROWS = 12  # of a series


@dataclass(frozen=True, eq=False)
class FeatureTable:
    """One block at the instants in `rows`. Arrays end in the axes (instants, series).

    Attributes:
        features: Shape (products, features, ...).
        fluid, fluid_before: The fluid's WIP then and one instant earlier, shape (products, ...).
        fullness: See `CellLayout.fullness`.
    """

    block: Block
    rows: slice
    features: Floats
    fluid: Floats
    fluid_before: Floats
    fullness: Floats

    @property
    def usable(self) -> NDArray[np.bool_]:
        return self.block.usable[self.rows]

    @cached_property
    def error(self) -> Floats:
        """The simulator's mean WIP less the fluid's, over the fullness: what the bias is to be."""
        return (self.block.mean[:, self.rows] - self.fluid) / self.fullness

    def basis(self, hidden: Floats) -> Floats:
        """Features and hidden units, shape (products, terms, ...)."""
        _, count, *rest = self.features.shape
        pairs = zip(hidden, self.features, strict=True)
        return np.stack([expand(h, own.reshape(count, -1)).reshape(-1, *rest) for h, own in pairs])


def tabulate(
    block: Block, rows: slice, network: FluidNet, poisson_waits: float, layout: CellLayout
) -> FeatureTable:
    fluid = block.runner(layout.zones, rows)(network, poisson_waits)
    features = state_features(
        layout,
        fluid,
        rows,
        poisson=block.poisson,
        from_snapshot=block.from_snapshot,
    )
    wip, instants = fluid.wip - block.ahead, np.arange(block.instants)[rows]
    now, before = wip[:, instants], wip[:, np.maximum(instants - 1, 0)]
    return FeatureTable(block, rows, features, now, before, layout.fullness(now))


def tabulate_all(
    series: list[PathSeries], network: FluidNet, poisson_waits: float, layout: CellLayout
) -> list[FeatureTable]:
    blocks = make_blocks(series)
    return [
        tabulate(block, rows, network, poisson_waits, layout)
        for block, rows in zip(blocks, _grids(blocks, len(layout.lead)), strict=True)
    ]


def _grids(blocks: list[Block], products: int) -> list[slice]:
    """For each block, evenly spaced instants; the blocks begin at different ones."""
    cells = dict.fromkeys(_ROWS, 0)
    for block in blocks:
        cells[block.poisson] += int(block.usable.sum()) * products
    slices = []
    for number, block in enumerate(blocks):
        stride = min(cells[block.poisson] // _ROWS[block.poisson], block.instants // _LEAST_ROWS)
        stride |= 1  # odd, so that it seldom keeps step with the week
        slices.append(slice(1 + number % stride, None, stride))
    return slices


def gather(tables: Sequence[FeatureTable], arrays: Iterable[NDArray[np.generic]]) -> Floats:
    """Join one array for each table, whose last two axes become one of the usable rows."""
    ends = np.cumsum([0, *(table.usable.sum() for table in tables)])
    joined = np.empty(0, np.float32)
    for number, (table, array) in enumerate(zip(tables, arrays, strict=True)):
        part = np.broadcast_to(array, (*array.shape[:-2], *table.usable.shape))[..., table.usable]
        if not number:
            joined = np.empty_like(part, np.float32, shape=(*part.shape[:-1], ends[-1]))
        joined[..., ends[number] : ends[number + 1]] = part
    return joined

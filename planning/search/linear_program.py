"""A linear program put together from blocks of variables and rows, and solved by HiGHS."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.optimize import linprog

from planning.problem.values import Lots

Matrix: TypeAlias = Any
"""A dense or sparse array."""


class Solution(NamedTuple):
    """The variables' values, and the objective's slope in each row's bound."""

    values: Lots
    duals: Lots


class Span(NamedTuple):
    """Consecutive variables or rows."""

    start: int
    stop: int

    def of(self, values: Lots) -> Lots:
        return values[self.start : self.stop]


class LinearProgram:
    """Minimise cost · v subject to low ≤ v ≤ high and low ≤ A v ≤ high. Arrays are flattened."""

    def __init__(self) -> None:
        self._columns = np.empty((3, 0))
        self._bounds = np.empty((2, 0))
        self._entries: list[tuple[Lots, Lots, Lots]] = []

    def variables(
        self, count: int, *, cost: ArrayLike = 0, low: ArrayLike = 0, high: ArrayLike = np.inf
    ) -> Span:
        first = self._columns.shape[1]
        self._columns = np.hstack([self._columns, _flat(count, cost, low, high)])
        return Span(first, first + count)

    def cost(self, variables: Span, cost: ArrayLike) -> None:
        """Add to the cost of `variables`."""
        variables.of(self._columns[0])[:] += np.ravel(cost)

    def rows(
        self, terms: Mapping[Span, Matrix], low: ArrayLike = -np.inf, high: ArrayLike = np.inf
    ) -> Span:
        """Add low ≤ Σ matrix @ variables ≤ high."""
        first = self._bounds.shape[1]
        for variables, matrix in terms.items():
            entries: Any = sparse.coo_array(matrix)
            self._entries.append((entries.data, entries.row + first, entries.col + variables.start))
        self._bounds = np.hstack([self._bounds, _flat(entries.shape[0], low, high)])
        return Span(first, self._bounds.shape[1])

    def solve(self) -> Solution | None:
        """None if there is no optimum."""
        data, rows, columns = map(np.concatenate, zip(*self._entries, strict=True))
        (low, high), cost = self._bounds, self._columns[0]
        matrix: Any = sparse.csr_array((data, (rows, columns)), shape=(len(low), len(cost)))
        equal = low == high
        upper, lower = np.isfinite(high) & ~equal, np.isfinite(low) & ~equal
        inequalities: Any = sparse.vstack([matrix[upper], -matrix[lower]])
        bounds: Any = self._columns[1:].T
        unit = float(np.median(np.abs(cost[cost != 0]))) if cost.any() else 1.0
        found: Any = linprog(
            cost / unit,
            A_ub=inequalities,
            b_ub=np.concatenate([high[upper], -low[lower]]),
            A_eq=matrix[equal],
            b_eq=low[equal],
            bounds=bounds,
        )
        if not found.success:
            return None
        duals = np.zeros(len(low))
        duals[equal] = found.eqlin.marginals
        duals[upper] += found.ineqlin.marginals[: upper.sum()]
        duals[lower] -= found.ineqlin.marginals[upper.sum() :]
        return Solution(found.x, duals * unit)


def _flat(count: int, *arrays: ArrayLike) -> Lots:
    return np.array([np.broadcast_to(np.ravel(array), count) for array in arrays], dtype=np.float64)

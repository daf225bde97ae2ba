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

# Variables. On HVLM's clearing functions, with 73,000, the simplex method runs for minutes and
# fails. The interior-point method takes seconds, but stalls on some of them with presolve, and on
# others without.
_MOST_FOR_SIMPLEX = 50_000
_INTERIOR_POINT: list[dict[str, Any]] = [
    {"method": "highs-ipm", "options": {"presolve": presolve}} for presolve in (True, False)
]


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
        self._standard_form: tuple[Any, dict[str, Any]] | None = None

    def variables(
        self, count: int, *, cost: ArrayLike = 0, low: ArrayLike = 0, high: ArrayLike = np.inf
    ) -> Span:
        first, self._standard_form = self._columns.shape[1], None
        self._columns = np.hstack([self._columns, _flat(count, cost, low, high)])
        return Span(first, first + count)

    def cost(self, variables: Span, cost: ArrayLike) -> None:
        """Add to the cost of `variables`."""
        variables.of(self._columns[0])[:] += np.ravel(cost)

    def rows(
        self, terms: Mapping[Span, Matrix], low: ArrayLike = -np.inf, high: ArrayLike = np.inf
    ) -> Span:
        """Add low ≤ Σ matrix @ variables ≤ high."""
        first, self._standard_form = self._bounds.shape[1], None
        for variables, matrix in terms.items():
            entries: Any = sparse.coo_array(matrix)
            self._entries.append((entries.data, entries.row + first, entries.col + variables.start))
        self._bounds = np.hstack([self._bounds, _flat(entries.shape[0], low, high)])
        return Span(first, self._bounds.shape[1])

    def solve(self, given: Mapping[Span, ArrayLike] | None = None) -> Solution | None:
        """With some variables fixed at `given` values. None if there is no optimum."""
        if self._standard_form is None:
            self._standard_form = self._standardise()
        (equal, upper, lower), constraints = self._standard_form
        cost = self._columns[0]
        bounds: Any = self._columns[1:].T.copy()
        for variables, values in (given or {}).items():
            variables.of(bounds)[:] = np.reshape(values, (-1, 1))
        unit = float(np.median(np.abs(cost[cost != 0]))) if cost.any() else 1.0
        for method in _INTERIOR_POINT if len(cost) > _MOST_FOR_SIMPLEX else [{}]:
            found: Any = linprog(cost / unit, bounds=bounds, **method, **constraints)
            if found.success:
                break
        else:
            return None
        duals = np.zeros(len(equal))
        duals[equal] = found.eqlin.marginals
        duals[upper] += found.ineqlin.marginals[: upper.sum()]
        duals[lower] -= found.ineqlin.marginals[upper.sum() :]
        return Solution(found.x, duals * unit)

    def _standardise(self) -> tuple[Any, dict[str, Any]]:
        """Which rows are equations, upper bounds and lower bounds; and SciPy's arguments."""
        data, rows, columns = map(np.concatenate, zip(*self._entries, strict=True))
        low, high = self._bounds
        shape = len(low), self._columns.shape[1]
        matrix: Any = sparse.csr_array((data, (rows, columns)), shape=shape)
        equal = low == high
        upper, lower = np.isfinite(high) & ~equal, np.isfinite(low) & ~equal
        return (equal, upper, lower), {
            "A_ub": sparse.vstack([matrix[upper], -matrix[lower]], format="coo"),
            "b_ub": np.concatenate([high[upper], -low[lower]]),
            "A_eq": matrix[equal].tocoo(),
            "b_eq": low[equal],
        }


def differences(periods: int, width: int) -> Matrix:
    """Maps values, flattened from (periods, width), to each period's less those before it."""
    return sparse.eye_array(periods * width) - sparse.eye_array(periods * width, k=-width)


def _flat(count: int, *arrays: ArrayLike) -> Lots:
    return np.array([np.broadcast_to(np.ravel(array), count) for array in arrays], dtype=np.float64)

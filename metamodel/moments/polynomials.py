"""Polynomials (C.2) of Li (2015), and the backward elimination of their terms."""

import itertools
import math
import textwrap
from collections import Counter
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular
from scipy.special import ndtri

from metamodel.moments.series.moments import Floats

MAX_DEGREE = 3
MAX_TERMS = 600

Table = tuple[tuple[float, ...], ...]
"""Coefficients as they are stored: a row for each equation and a column for each monomial."""


def term_count(variables: int, degree: int) -> int:
    return math.comb(variables + degree, degree)


def monomials(variables: int, degree: int) -> NDArray[np.int64]:
    """Each term's factors, shape (terms, degree). Variables count from 1; 0 is the number one."""
    factors = itertools.combinations_with_replacement(range(variables + 1), degree)
    return np.array(list(factors), dtype=np.int64)


def expand(values: Floats, factors: NDArray[np.int64]) -> Floats:
    """The terms (rows, terms) at `values` (rows, variables)."""
    padded = np.vstack([np.ones(len(values)), values.T])
    terms: Floats = padded[factors[:, 0]]
    for column in factors.T[1:]:
        terms *= padded[column]
    return terms.T


def to_table(coefficients: Floats) -> Table:
    return tuple(map(tuple, coefficients.tolist()))


def check_table(name: str, table: Table, equations: int, variables: int, degree: int) -> None:
    """Raise `ValueError` unless `table` has the shape that these sizes give."""
    terms = term_count(variables, degree)
    if len(table) != equations or any(len(row) != terms for row in table):
        raise ValueError(f"{name} must hold {equations} equations of {terms} terms")


def eliminate(factor: Floats, projected: Floats, noise: float, significance: float) -> Floats:
    """Backward elimination, Appendix C: drop the weakest term while it is insignificant.

    It works on square roots throughout, as raw moments are too nearly collinear for X'X.

    Args:
        factor, projected: R and Q'y, where X = QR.
        noise: The variance of a residual.
        significance: A term stays if its two-sided p-value is below this; 1 keeps all.

    Returns:
        The least-squares coefficients of the terms that stay, and zero for the others.
    """
    # The coefficients are root @ projected, and their covariance is noise * root @ root.T.
    root = solve_triangular(factor, np.eye(len(factor)))
    kept, critical = np.arange(len(factor)), noise * ndtri(significance / 2) ** 2
    while kept.size:
        lengths = np.einsum("ij,ij->i", root, root)
        loss = (root @ projected) ** 2 / lengths
        weakest = int(loss.argmin())
        if loss[weakest] >= critical:
            break
        dropped, root = root[weakest], np.delete(root, weakest, axis=0)
        root -= np.outer(root @ dropped / lengths[weakest], dropped)
        kept = np.delete(kept, weakest)
    coefficients = np.zeros(len(factor))
    coefficients[kept] = root @ projected
    return coefficients


def regress(terms: Floats, targets: Floats, *, significance: float, ridge: float) -> Floats:
    """Least squares with backward elimination for each column of `targets`: (targets, terms).

    `ridge`, above zero, is the share of its own size that is added to each diagonal entry of X'X.
    """
    rows, count = terms.shape
    sizes = np.linalg.norm(terms, axis=0)
    sizes[sizes == 0] = 1
    penalty = math.sqrt(ridge) * np.eye(count, count + targets.shape[1])
    upper = np.asarray(np.linalg.qr(np.block([[terms / sizes, targets], [penalty]]), mode="r"))
    noises = (upper[count:, count:] ** 2).sum(axis=0) / max(rows - count, 1)
    fits = [
        eliminate(upper[:count, :count], projected, noise, significance)
        for projected, noise in zip(upper[:count, count:].T, noises, strict=True)
    ]
    coefficients: Floats = np.array(fits) / sizes
    return coefficients


def written(left: str, row: Sequence[float], names: Sequence[str], degree: int) -> list[str]:
    """The lines of ``left = polynomial``, without its dropped terms."""
    parts = []
    for value, factors in zip(row, monomials(len(names), degree), strict=True):
        if value:
            powers = Counter(names[factor - 1] for factor in factors if factor)
            words = (name if power == 1 else f"{name}^{power}" for name, power in powers.items())
            parts.append("*".join([f"{value:+.5g}", *words]))
    text = f"{left} = {' '.join(parts).removeprefix('+') or 0}"
    return textwrap.wrap(text, 96, subsequent_indent="    ", break_on_hyphens=False)

"""Polynomials (C.2) of Li (2015), and the backward elimination of their terms."""

import itertools
import math
import textwrap
from collections import Counter
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from metamodel.series.moments import Floats

MAX_DEGREE = 4
MAX_TERMS = 600

Table = tuple[tuple[float, ...], ...]
"""Coefficients as they are stored: a row for each equation and a column for each monomial."""


def term_count(variables: int, degree: int) -> int:
    return math.comb(variables + degree, degree)


def monomials(variables: int, degree: int) -> NDArray[np.int64]:
    """Each term's factors, shape (terms, degree). Variables count from 1; 0 stands for the number 1."""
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


def eliminate(gram: Floats, estimate: Floats, noise: float, significance: float) -> Floats:
    """Backward elimination, Appendix C: drop the least significant term until none is left.

    Args:
        gram: X'X, with any ridge already added.
        estimate: The least-squares coefficients of all terms.
        noise: The variance of a residual.
        significance: A term stays if its two-sided p-value is below this; 1 keeps all.

    Returns:
        The coefficients refitted after each drop, zero for the dropped terms.
    """
    sizes = np.sqrt(np.diag(gram))
    covariance = np.linalg.inv(gram / np.outer(sizes, sizes))
    coefficients, kept = estimate * sizes, np.arange(len(estimate))
    critical = noise * ndtri(significance / 2) ** 2
    while kept.size:
        loss = coefficients**2 / np.maximum(np.diag(covariance), 1e-300)
        weakest = int(loss.argmin())
        if loss[weakest] >= critical:
            break
        link = covariance[weakest] / covariance[weakest, weakest]
        others = np.arange(kept.size) != weakest
        coefficients = (coefficients - link * coefficients[weakest])[others]
        covariance = (covariance - np.outer(link, covariance[weakest]))[others][:, others]
        kept = kept[others]
    result = np.zeros(len(estimate))
    result[kept] = coefficients / sizes[kept]
    return result


def regress(terms: Floats, targets: Floats, *, significance: float, ridge: float) -> Floats:
    """Least squares with backward elimination for each column of `targets`: (targets, terms).

    `ridge` is the share of its own size that is added to each diagonal entry of X'X.
    """
    gram = terms.T @ terms
    sizes = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1.0))
    scaled = gram / np.outer(sizes, sizes) + ridge * np.eye(len(gram))
    estimates = np.linalg.solve(scaled, terms.T @ targets / sizes[:, None]).T
    residuals = targets - terms @ (estimates / sizes).T
    noises = (residuals**2).sum(axis=0) / max(len(terms) - len(gram), 1)
    rows = [
        eliminate(scaled, estimate, noise, significance)
        for estimate, noise in zip(estimates, noises, strict=True)
    ]
    return np.array(rows) / sizes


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

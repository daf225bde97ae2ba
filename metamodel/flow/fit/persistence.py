"""How long WIP's residuals persist, which decides the spread of a plan's total cost.

A residual has a fast part with a fixed memory, and a slow part whose share and rate of decay
depend on the fluid's state. Both are first-order autoregressions, and the slow part's coefficient
exp(−decay) is near 1 while queues are long and near 0 while they are empty.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize

from metamodel.flow.network import CellLayout, Doubles, Floats
from metamodel.flow.noise import decay_rate, slow_share

_LAGS = (1, 2, 4, 8, 16, 32, 64)  # in rows of a table
_MOST_CORRELATION = 0.9995


@dataclass(frozen=True)
class Pairs:
    """Sums over replications for pairs of instants `lag` rows apart; 0 is one interval apart."""

    lag: int
    weight: Floats
    squares: Floats
    products: Floats


@dataclass(frozen=True)
class PairSample:
    """What one table says.

    Attributes:
        terms: Those of which the heads are linear, shape (products, terms, instants, series).
        stride: The intervals between its rows.
    """

    terms: Floats
    pairs: list[Pairs]
    stride: int


def linear(weights: Doubles, values: Floats) -> Floats:
    """A head's value, shape (products, ...), from terms of shape (products, terms, ...)."""
    single = weights.astype(np.float32)
    return np.asarray(np.einsum("k,pk...->p...", single[:-1], values) + single[-1])


def pairs_of(
    now: Floats, before: Floats, paths: Floats, importance: Floats | None = None
) -> list[Pairs]:
    """From standardised residuals, of shape (replications, products, instants, series).

    Args:
        before: The same one interval earlier.
        paths: The replications that count, shape (instants, series); the others are zero.
        importance: A pair counts by the product of its two; shape (products, instants, series).
    """
    size = np.ones_like(now[0]) if importance is None else importance
    squares = (now**2).sum(axis=0)
    both = squares + (before**2).sum(axis=0)
    half = 0.5 * size**2
    pairs = [Pairs(0, half * paths, half * both, half * (now * before).sum(axis=0))]
    for lag in _LAGS:
        if lag < len(paths):
            usable = (paths[lag:] > 0) & (paths[:-lag] > 0)
            # Long lags stand for the many between them, which decide the spread of total cost.
            emphasis = np.float32(lag**0.5) * usable * size[:, lag:] * size[:, :-lag]
            products = np.einsum("r...,r...->...", now[:, :, lag:], now[:, :, :-lag])
            both = squares[:, lag:] + squares[:, :-lag]
            pairs.append(Pairs(lag, emphasis * paths[lag:], emphasis * both, emphasis * products))
    return pairs


def fit_persistence(
    samples: list[PairSample], layout: CellLayout, information: float
) -> tuple[Doubles, Doubles, float]:
    """Heads for the slow part's share and decay, and the fast part's memory.

    They maximise the normal likelihood of pairs of instants, at lags from one interval up.
    """
    total = sum(float(pair.weight.sum()) for s in samples for pair in s.pairs)
    width = samples[0].terms.shape[1] + 1
    penalty = np.append(np.tile(np.append(np.full(width - 1, 20 / information), 0), 2), 0)

    def objective(point: Doubles) -> tuple[float, Doubles]:
        loss, slope = 0.0, np.zeros_like(point)
        for sample in samples:
            logit, decay = (linear(part, sample.terms) for part in point[:-1].reshape(2, width))
            part, by_head, by_fast = pair_loss(
                logit, decay, float(point[-1]), sample.pairs, sample.stride
            )
            loss += part
            slope[-1] += by_fast
            for row, by_value in zip(slope[:-1].reshape(2, width), by_head, strict=True):
                row[:-1] += np.einsum("pkts,pts->k", sample.terms, by_value)
                row[-1] += by_value.sum()
        return loss / total + 0.5 * penalty @ point**2, slope / total + penalty * point

    lead = max(float(layout.lead.mean()), 1.0)
    point = np.zeros(2 * width + 1)
    point[[width - 1, -2, -1]] = 0.5, -np.log(4 * lead), -0.5 * np.log(lead)
    bounds = [(-np.inf, np.inf)] * (2 * width) + [(-6.0, 2.0)]
    options: Any = {"maxfun": 60, "maxcor": 30, "ftol": 1e-7}
    point = minimize(
        objective, point, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    ).x
    return point[:width], point[width:-1], float(np.exp(-np.exp(point[-1])))


def pair_loss(
    logit: Floats, log_decay: Floats, log_fast: float, pairs: list[Pairs], stride: int
) -> tuple[float, tuple[Floats, Floats], float]:
    """The pairs' negative log likelihood, and its slopes in the first three arguments."""
    share, decay, fast_decay = slow_share(logit), decay_rate(log_decay), float(np.exp(log_fast))
    slow, fast = np.sqrt(share), np.sqrt(1 - share)
    decayed = stride * (np.cumsum(decay, axis=1) - decay / 2)
    loss = by_fast = 0.0
    by_logit, by_decayed, by_decay = np.zeros((3, *logit.shape), np.float32)
    for pair in pairs:
        late, early = np.s_[:, pair.lag :], np.s_[:, : -pair.lag or None]
        gap = stride * pair.lag or 1
        fading = decayed[late] - decayed[early] if pair.lag else decay
        slow_part = slow[late] * slow[early] * np.exp(-np.minimum(fading, 20))
        fast_part = fast[late] * fast[early] * np.float32(np.exp(-min(gap * fast_decay, 20)))
        correlation = _MOST_CORRELATION * (slow_part + fast_part)
        free = 1 - correlation**2
        misfit = (pair.squares - 2 * correlation * pair.products) / free
        loss += 0.5 * float((pair.weight * np.log(free) + misfit).sum(dtype=np.float64))
        pull = _MOST_CORRELATION * (correlation * (misfit - pair.weight) - pair.products) / free
        slow_pull, fast_pull = pull * slow_part, pull * fast_part
        for end in (late, early):
            by_logit[end] += 0.5 * (slow_pull - share[end] * (slow_pull + fast_pull))
        by_fast -= gap * fast_decay * float(fast_pull.sum())
        if pair.lag:
            by_decayed[late] -= slow_pull
            by_decayed[early] += slow_pull
        else:
            by_decay -= slow_pull
    by_decay += stride * (np.cumsum(by_decayed[:, ::-1], axis=1)[:, ::-1] - by_decayed / 2)
    return loss, (by_logit, by_decay * decay), by_fast

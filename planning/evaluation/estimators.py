"""Estimates from outcomes that come in chunks, in memory that does not grow with their number."""

import math

import numpy as np
from numpy.typing import NDArray

from fabsim.errors import InputError
from fabsim.estimates import t_quantile
from planning.evaluation.control_variates import ReleaseControls
from planning.evaluation.result import Band, Evaluation, ProductEvaluation, Weekly
from planning.problem.accounting import Accounts, Outcomes
from planning.problem.costs import LABELS

_BAND_QUANTILES = (0.05, 0.95)
_BAND_SAMPLE = 4_000
_BAND_VALUES = 4_000_000


class Summary:
    """Running sums. Intervals come from the replications, which are independent.

    The draws of demand on one path are not, so each replication counts with its mean over them.
    In the arrays, a last column for all products together follows those of the products.
    """

    def __init__(
        self, accounts: Accounts, method: str, controls: ReleaseControls | None = None
    ) -> None:
        self.replications = 0
        self._controls = controls
        self._method = method
        self._products = accounts.forecast.products
        self._draws = 1
        columns, weeks = len(self._products) + 1, accounts.forecast.weeks
        # Cost and fill rate are summed about the first replication's, lest squares lose digits.
        self._origin = np.zeros((2, columns))
        self._sums = np.zeros((2, columns))
        self._squares = np.zeros((2, columns))
        self._spread = np.zeros(3)
        self._terms = dict.fromkeys(LABELS, 0.0)
        self._weekly = np.zeros((7, weeks, columns))
        self._band_sample = max(min(_BAND_SAMPLE, _BAND_VALUES // (weeks * columns)), 20)
        self._wip: list[NDArray[np.float64]] = []
        self._stock: list[NDArray[np.float64]] = []

    def add(self, outcomes: Outcomes) -> None:
        if not outcomes.finite:
            raise InputError(
                f"the {self._method} metamodel diverged on this plan: use another method, or fit "
                "it to a range of loads that covers the plan"
            )
        cost = _with_total(outcomes.product_cost)
        short, demanded = map(_with_total, outcomes.totals)
        fill = 1 - short / np.maximum(demanded, 1)
        means = np.stack([cost.mean(1), fill.mean(1)], axis=1)
        if not self.replications:
            self._origin, self._draws = means[0].copy(), cost.shape[1]
        means -= self._origin
        if self._controls is not None:
            self._controls.add_outcomes(outcomes, means)
        self._sums += means.sum(0)
        self._squares += (means**2).sum(0)
        square = ((cost[..., -1] - self._origin[0, -1]) ** 2).mean(1)
        self._spread += square.sum(), (square**2).sum(), (square * means[:, 0, -1]).sum()
        for term, charged in outcomes.costs.items():
            self._terms[term] += float(charged.mean(1).sum())
        self._add_weeks(outcomes)
        self.replications += len(cost)

    def _add_weeks(self, outcomes: Outcomes) -> None:
        wip, stock = _with_total(outcomes.wip), _with_total(outcomes.net_stock())
        short = _with_total(outcomes.short)
        mean_short, demanded = short.mean(1), _with_total(outcomes.mean_demand)
        self._weekly += [
            wip.sum(0),
            stock.mean(1).sum(0),
            _with_total(outcomes.output).sum(0),
            (short > 0).mean(1).sum(0),
            mean_short.sum(0),
            (mean_short**2).sum(0),
            demanded.sum(0),
        ]
        # Quantiles come from the first replications, with few enough draws to leave room for many.
        stock = stock[:, : max(self._band_sample // 250, 1)].reshape(-1, *wip.shape[1:])
        for kept, lots in ((self._wip, wip), (self._stock, stock)):
            room = self._band_sample - sum(map(len, kept))
            if room > 0:
                kept.append(lots[:room].copy())

    def variation(self) -> float:
        """One replication's standard deviation over the mean: the larger of cost and fill rate."""
        means, variances = self._estimates()
        means, deviations = np.abs(means[:, -1]), np.sqrt(variances[:, -1])
        return float(np.divide(deviations, means, out=np.zeros(2), where=means > 0).max())

    def evaluation(self) -> Evaluation:
        count = self.replications
        means, variances = self._estimates()
        cost, fill = means[0].tolist(), np.clip(means[1], 0, 1).tolist()
        cost_error, fill_error = (t_quantile(count) * np.sqrt(variances / count)).tolist()
        std_cost, std_cost_error = self._std_cost()
        weekly = self._weeks()
        # Control variates adjust the total alone, and the terms share that in proportion.
        share = cost[-1] / (sum(self._terms.values()) or 1)
        terms = {term: total * share for term, total in self._terms.items()}
        return Evaluation(
            method=self._method,
            replications=count,
            demand_draws=self._draws,
            mean_cost=cost[-1],
            mean_cost_halfwidth=cost_error[-1],
            std_cost=std_cost,
            std_cost_halfwidth=t_quantile(count) * std_cost_error,
            fill_rate=fill[-1],
            fill_rate_halfwidth=fill_error[-1],
            wip_cost=terms["wip"],
            stock_cost=terms["stock"],
            costs=terms,
            products={
                name: ProductEvaluation(
                    mean_cost=cost[p],
                    mean_cost_halfwidth=cost_error[p],
                    fill_rate=fill[p],
                    fill_rate_halfwidth=fill_error[p],
                    weekly=weekly[p],
                )
                for p, name in enumerate(self._products)
            },
            weekly=weekly[-1],
        )

    def _estimates(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Mean cost and fill rate, and one replication's variance in each."""
        plain = self._sums / self.replications, self._variances()
        means, variances = (self._controls and self._controls.estimate()) or plain
        return self._origin + means.reshape(2, -1), variances.reshape(2, -1)

    def _variances(self) -> NDArray[np.float64]:
        scatter = np.maximum(self._squares - self._sums**2 / self.replications, 0)
        return scatter / (self.replications - 1 or math.nan)

    def _std_cost(self) -> tuple[float, float]:
        """The spread of cost, and its standard error by the delta method."""
        count = self.replications
        if count < 2:
            return math.nan, math.nan
        mean, mean_variance = self._sums[0, -1] / count, self._variances()[0, -1]
        square, square_square, square_mean = self._spread / count
        std = math.sqrt(max(square - mean**2 + mean_variance / count, 0))
        # A replication moves the variance by its mean square less twice `mean` times its mean.
        influence = (
            square_square
            - square**2
            - 4 * mean * (square_mean - square * mean)
            + 4 * mean**2 * mean_variance * (count - 1) / count
        )
        return std, math.sqrt(max(influence, 0) / (count - 1)) / (2 * std) if std else 0.0

    def _weeks(self) -> list[Weekly]:
        count = self.replications
        wip, stock, output, chance, short, square, demanded = (
            self._weekly.transpose(0, 2, 1) / count
        )
        demanded = np.maximum(demanded, 1e-9)
        error = t_quantile(count) * np.sqrt(np.maximum(square - short**2, 0) / max(count - 1, 1))
        wip_bands, stock_bands = _bands(self._wip, wip), _bands(self._stock, stock)
        return [
            Weekly(
                wip=wip_bands[p],
                stock=stock_bands[p],
                output=tuple(output[p].tolist()),
                shortage_chance=tuple(chance[p].tolist()),
                fill_rate=tuple((1 - short[p] / demanded[p]).tolist()),
                fill_rate_halfwidth=tuple((error[p] / demanded[p]).tolist()),
            )
            for p in range(len(wip))
        ]


def _with_total(by_product: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.concatenate([by_product, by_product.sum(-1, keepdims=True)], axis=-1)


def _bands(sample: list[NDArray[np.float64]], means: NDArray[np.float64]) -> list[Band]:
    low, high = np.quantile(np.concatenate(sample), _BAND_QUANTILES, axis=0)
    rows = zip(low.T.tolist(), means.tolist(), high.T.tolist(), strict=True)
    return [Band(*map(tuple, row)) for row in rows]

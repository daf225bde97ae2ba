"""A forecast's bias and errors, estimated from past forecasts and the demand that came.

With f[t] the forecast and m[t] its moving average, one product's demand is

    actual[t] = b[t] · f[t] + √(f[t] · m[t]) · u[t].

The ratio b is a random walk, and the error u is AR(1). The model is linear in the state (b, u), so
the Kalman filter gives today's state with its covariance, and from it the error over any lead time.
"""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from planning.problem.values import Lots

MIN_WEEKS = 13

_AVERAGE_WEEKS = 13
# The prior is uniform on this grid. It has no drift of zero, which maximum likelihood often finds
# in a short history, and which would make the bias look certain.
_DRIFTS = np.geomspace(0.02, 0.8, 7)  # over the error's size
_PERSISTENCES = np.linspace(-0.4, 0.9, 9)
_DIFFUSE = 1e4
# Higher sample moments come from a single week, and say little of the next.
_MAX_SKEWNESS, _MAX_KURTOSIS = 4.0, 30.0


@dataclass(frozen=True, kw_only=True)
class ForecastErrors:
    """One product's model, and its state in the first week to come.

    All deviations are in lots of demand per lot of forecast.

    Attributes:
        weeks: Of history that it was estimated from.
        ratio, ratio_std: The estimate of b, and its standard error.
        drift: The standard deviation of a week's change in b.
        size, persistence: The standard deviation of u, and its lag-one correlation.
        skewness, kurtosis: Of u's innovations. The kurtosis is the excess over the normal's.
        error, error_std: The u to expect in the first week, and its standard deviation.
        covariance: Of b and u in that week.
        average: The moving average m before that week, in lots.
    """

    weeks: int
    ratio: float
    ratio_std: float = 0.0
    drift: float = 0.0
    size: float = 0.0
    persistence: float = 0.0
    skewness: float = 0.0
    kurtosis: float = 0.0
    error: float = 0.0
    error_std: float = 0.0
    covariance: float = 0.0
    average: float

    def scales(self, forecast: Lots) -> Lots:
        """√(f · m) for the weeks of `forecast`."""
        return np.sqrt(forecast * moving_average(forecast, self.average))

    def corrected(self, forecast: Lots) -> Lots:
        """The demand to expect, week by week."""
        expected = self.error * self.persistence ** np.arange(len(forecast))
        return np.asarray(np.maximum(self.ratio * forecast + self.scales(forecast) * expected, 0))

    def covariances(self, forecast: Lots) -> NDArray[np.float64]:
        """Of the weeks' demands, in lots squared. Shape (weeks, weeks)."""
        week, scale = np.arange(len(forecast)), self.scales(forecast)
        fading = scale * self.persistence**week
        ratio = self.ratio_std**2 + self.drift**2 * np.minimum.outer(week, week)
        error = self.size**2 * self.persistence ** np.abs(np.subtract.outer(week, week))
        both = self.covariance * np.outer(forecast, fading)
        known = (self.size**2 - self.error_std**2) * np.outer(fading, fading)
        total = np.outer(forecast, forecast) * ratio + np.outer(scale, scale) * error
        return np.asarray(total + both + both.T - known)

    def draw(
        self,
        lots: NDArray[np.float32],
        column: int,
        forecast: Lots,
        source: int,
        seed: int,
        first: int,
    ) -> float:
        """Fill a `column` of `lots` with these `covariances` and tails. See `draw_estimated`."""
        from planning.problem.demand_kernel import draw_estimated

        weeks, ratio = len(forecast), max(self.ratio, 1e-9)
        logs = np.log1p((self.ratio_std**2 + self.drift**2 * np.arange(weeks)) / ratio**2)
        steps = np.sqrt(np.diff(logs, prepend=0))
        coupling = self.covariance / (ratio * steps[0]) if steps[0] else 0.0
        coupling = min(max(coupling, -self.error_std), self.error_std)
        shocks = np.full(weeks, self.size * math.sqrt(1 - self.persistence**2))
        shocks[0] = math.sqrt(self.error_std**2 - coupling**2)
        rows = self.corrected(forecast), self.ratio * forecast, self.scales(forecast), steps, shocks
        # Skewness is 3 · mixing · tilt, and excess kurtosis is 3 · mixing + 4/3 · skewness².
        mixing = max(self.kurtosis / 3 - 4 * self.skewness**2 / 9, self.skewness**2 / 9, 1e-9)
        process = float(self.persistence), float(coupling), mixing, self.skewness / (3 * mixing)
        return draw_estimated(lots, column, np.column_stack(rows), *process, source, seed, first)

    def carry_over(self, weeks: float) -> float:
        """The regression of the next `weeks`' total error on the first week's."""
        first = self.covariances(np.full(math.ceil(weeks) + 1, self.average))[0]
        total = np.interp(weeks, np.arange(len(first)), first.cumsum() - first[0])
        return float(total / first[0]) if first[0] else 0.0

    def after(self, forecast: Lots) -> "ForecastErrors":
        """The state after the weeks of `forecast`, whose demand was not seen."""
        fading = self.persistence ** len(forecast)
        return replace(
            self,
            ratio_std=math.sqrt(self.ratio_std**2 + len(forecast) * self.drift**2),
            error=self.error * fading,
            error_std=math.sqrt(self.size**2 * (1 - fading**2) + (self.error_std * fading) ** 2),
            covariance=self.covariance * fading,
            average=float([self.average, *moving_average(forecast, self.average)][-1]),
        )

    def describe(self) -> str:
        """What was found, in a planner's terms."""
        found = f"demand is {self.ratio:.2f} ± {1.96 * self.ratio_std:.2f} times the forecast"
        if not self.size:
            return f"{found}, without any error in {self.weeks} weeks"
        return (
            f"{found}, drifting by {self.drift / self.ratio:.1%} a week; a week's error is "
            f"{self.size / self.ratio:.0%} of demand, with persistence {self.persistence:z.2f}, "
            f"skewness {self.skewness:z.1f} and excess kurtosis {self.kurtosis:z.1f} "
            f"({self.weeks} weeks)"
        )

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)


def moving_average(forecast: Lots, start: float) -> Lots:
    """Exponentially weighted, up to and with each week. Weeks without a forecast are passed by."""
    averages = np.empty(len(forecast))
    for week, lots in enumerate(forecast.tolist()):
        if lots > 0:
            start += (lots - start) / _AVERAGE_WEEKS
        averages[week] = start
    return averages


def usable_weeks(forecast: Lots, actual: Lots) -> NDArray[np.bool_]:
    """A week tells of the ratio only if it has a forecast above zero and an actual."""
    return np.asarray((forecast > 0) & np.isfinite(actual))


def estimate_errors(forecast: Lots, actual: Lots) -> ForecastErrors:
    """Fit the model to one product's weeks, of which `MIN_WEEKS` or more must be usable.

    Drift and persistence are posterior means over a grid. The size is concentrated out of the
    likelihood, and the tails are the moments of the standardised one-week errors.
    """
    from scipy.stats import kurtosis, skew

    usable = usable_weeks(forecast, actual)
    first, weeks = int(usable.argmax()), int(usable.sum())
    usable, forecast, actual = usable[first:], forecast[first:], actual[first:]
    average = moving_average(forecast, float(forecast[usable][:_AVERAGE_WEEKS].mean()))
    ratio = float(actual[usable].sum() / forecast[usable].sum())
    if np.allclose(actual[usable], ratio * forecast[usable], rtol=1e-6, atol=0):
        return ForecastErrors(weeks=weeks, ratio=ratio, average=float(average[-1]))

    scale = np.where(usable, np.sqrt(forecast * average), np.nan)
    model = _StateSpace(actual / scale, np.nan_to_num(forecast / scale), ratio)
    fits = np.array([[model.at(q, ar).loglike() for ar in _PERSISTENCES] for q in _DRIFTS])
    weights = np.exp(fits - fits.max())
    weights /= weights.sum()
    drift, persistence = math.sqrt(weights.sum(1) @ _DRIFTS**2), weights.sum(0) @ _PERSISTENCES
    found = model.at(drift, persistence).filter()
    (ratio, error), spread = found.predicted_state[:, -1], found.predicted_state_cov[:, :, -1]
    shocks, size = found.standardized_forecasts_error[0, usable][1:], math.sqrt(found.scale)
    return ForecastErrors(
        weeks=weeks,
        ratio=_positive_mean(ratio, math.sqrt(spread[0, 0])),
        ratio_std=math.sqrt(spread[0, 0]),
        drift=drift * size,
        size=size,
        persistence=float(persistence),
        skewness=float(np.clip(skew(shocks, bias=False), -_MAX_SKEWNESS, _MAX_SKEWNESS)),
        kurtosis=float(np.clip(kurtosis(shocks, bias=False), 0, _MAX_KURTOSIS)),
        error=float(error),
        error_std=math.sqrt(spread[1, 1]),
        covariance=float(spread[0, 1]),
        average=float(average[-1]),
    )


class _StateSpace:
    """observed[t] = loading[t] · b[t] + u[t], in units in which u has a variance of 1."""

    def __init__(self, observed: Lots, loading: Lots, ratio: float) -> None:
        from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

        self._filter = KalmanFilter(1, 2, filter_concentrated=True, loglikelihood_burn=1)
        self._filter.bind(observed[:, None].copy())
        self._filter["design"] = np.array([[loading, np.ones_like(loading)]])
        self._filter["selection"] = np.eye(2)
        self._filter.initialize_known(np.array([ratio, 0.0]), np.diag([_DIFFUSE, 1.0]))

    def at(self, drift: float, persistence: float) -> Any:
        self._filter["transition"] = np.diag([1.0, persistence])
        self._filter["state_cov"] = np.diag([drift**2, 1 - persistence**2])
        return self._filter


def _positive_mean(mean: float, std: float) -> float:
    """Of a normal variate, given that it is positive. It matters where demand is dying away."""
    from scipy.special import erfcx

    return float(mean + std * math.sqrt(2 / math.pi) / erfcx(-mean / std / math.sqrt(2)))

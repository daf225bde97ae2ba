"""The demand forecast, and draws of the demand that may come (Li 2015, Appendix I)."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fabsim import limits
from fabsim.errors import InputError
from planning.problem.forecast_errors import ForecastErrors
from planning.problem.values import Lots, check_products, checked_numbers, weekly_table

MAX_DELIVERIES_PER_WEEK = 168

_EXCESS_DRAWS = 500


@dataclass(frozen=True, eq=False, init=False)
class Forecast:
    """Expected demand by week and product, and the distribution of its error.

    A week's demand falls due in equal parts, at the end of each `deliveries_per_week`-th of the
    week. A delivery's error is ``ar`` times the last one plus a GARCH(1, 1) innovation
    (Li 2015, eq. I.1 and I.2): e[k] = ar · e[k−1] + std[k] · s[k], where s[k] is normal with
    variance v[k] = 1 − arch − garch + arch · s[k−1]² + garch · v[k−1]. Errors start at zero, and
    products' errors are independent. A product in `errors` follows that model instead, and a
    week's demand, error included, is shared equally among its deliveries.

    Attributes:
        mean: Lots a week, shape (weeks, products), read-only.
        std: The unconditional standard deviation of each delivery's innovation, in lots, in the
            same shape. Zero is firm demand.
        labels: One per week, as the user wrote them; 1, 2, ... by default.
        errors: By product, what `ForecastHistory.correct` has estimated.
        uncorrected: The demand as it was given. `mean` has the bias of `errors` taken out.

    Example:
        >>> Forecast({"A": [80, 95]}, std=[3, 4]).spread().tolist()
        [[3.0], [5.0]]
    """

    mean: NDArray[np.float64]
    std: NDArray[np.float64]
    products: tuple[str, ...]
    labels: tuple[str, ...]
    deliveries_per_week: int
    ar: float
    arch: float
    garch: float
    errors: Mapping[str, ForecastErrors]
    uncorrected: NDArray[np.float64]

    def __init__(
        self,
        demand: Mapping[str, ArrayLike],
        *,
        std: ArrayLike | Mapping[str, ArrayLike] | None = None,
        labels: Sequence[str] = (),
        deliveries_per_week: int = 1,
        ar: float = 0.0,
        arch: float = 0.0,
        garch: float = 0.0,
        errors: Mapping[str, ForecastErrors] | None = None,
    ) -> None:
        """Take each product's demand by week: ``Forecast({"A": [80, 95, 110]}, std=8)``.

        `std` is a number, one number a week, or either of those by product.
        """
        mean = _checked_demand(demand)
        weeks, products = len(mean), tuple(demand)
        if len(labels) not in (0, weeks):
            raise InputError(f"the forecast has {weeks} weeks but {len(labels)} week labels")
        if isinstance(std, Mapping):
            check_products("the forecast's std", std, products)
            std = {name: std.get(name, 0.0) for name in products}
        error = weekly_table(
            "the forecast's std",
            0.0 if std is None else std,
            weeks,
            products,
            limits.MAX_LOTS_PER_WEEK,
        )
        _check_error_process(ar, arch, garch)
        count = limits.check_count(
            "deliveries per week", deliveries_per_week, 1, MAX_DELIVERIES_PER_WEEK
        )
        uncorrected, errors = mean.copy(), _checked_errors(errors, products)
        for name, model in errors.items():
            column = products.index(name)
            error[:, column] = model.size * model.scales(mean[:, column]) / count
            corrected = model.corrected(mean[:, column])
            mean[:, column] = checked_numbers(
                f"the corrected demand for {name!r}", corrected, 0, limits.MAX_LOTS_PER_WEEK
            )
        mean.flags.writeable = error.flags.writeable = uncorrected.flags.writeable = False
        fields = {
            "mean": mean,
            "std": error,
            "products": products,
            "labels": tuple(map(str, list(labels) or range(1, weeks + 1))),
            "deliveries_per_week": count,
            "ar": float(ar),
            "arch": float(arch),
            "garch": float(garch),
            "errors": errors,
            "uncorrected": uncorrected,
        }
        for name, value in fields.items():
            object.__setattr__(self, name, value)

    @property
    def weeks(self) -> int:
        return len(self.labels)

    @property
    def mix(self) -> NDArray[np.float64]:
        """Products' shares of all the demand; equal if there is none."""
        totals = self.mean.sum(0) if self.mean.any() else np.ones(len(self.products))
        return np.asarray(totals / totals.sum())

    def ordered_as(self, products: Sequence[str]) -> "Forecast":
        """The same forecast with its columns in the order of `products`, which may have more."""
        check_products("the forecast", self.products, products)
        columns = {name: self.products.index(name) for name in products if name in self.products}
        chosen = list(columns.values())
        demand, std = self.uncorrected[:, chosen], self.std[:, chosen]
        return self._with(tuple(columns), demand, std, self.labels, self.errors)

    def with_errors(self, errors: Mapping[str, ForecastErrors]) -> "Forecast":
        """The same forecast, corrected by these `errors` in place of any earlier ones."""
        return self._with(self.products, self.uncorrected, self.std, self.labels, errors)

    def after(self, weeks: int, share: float = 1.0) -> "Forecast":
        """Without the first `weeks`, and with this `share` of the next one's demand."""
        mean, std = self.uncorrected[weeks:].copy(), self.std[weeks:].copy()
        mean[0] *= share
        std[0] *= math.sqrt(share)
        errors = {name: model.after(lots[:weeks]) for name, _, model, lots in self._estimated()}
        return self._with(self.products, mean, std, self.labels[weeks:], errors)

    def first(self, weeks: int) -> "Forecast":
        """The first `weeks` alone."""
        errors = {name: model for name, _, model, _ in self._estimated()}
        mean, std = self.uncorrected[:weeks], self.std[:weeks]
        return self._with(self.products, mean, std, self.labels[:weeks], errors)

    def _with(
        self,
        products: Sequence[str],
        mean: Lots,
        std: Lots,
        labels: Sequence[str],
        errors: Mapping[str, ForecastErrors],
    ) -> "Forecast":
        return Forecast(
            dict(zip(products, mean.T, strict=True)),
            std=dict(zip(products, std.T, strict=True)),
            labels=labels,
            deliveries_per_week=self.deliveries_per_week,
            ar=self.ar,
            arch=self.arch,
            garch=self.garch,
            errors=errors,
        )

    def sample(self, *, seed: int, replications: int, first: int = 0) -> NDArray[np.float32]:
        """Whole lots demanded, shape (replications, deliveries, products).

        Demand is cut off at zero, and rounding carries its remainder to the next delivery: a firm
        0.4 lots a week is two lots in five weeks, not none. A replication depends on the seed
        and its own number only.
        """
        from planning.problem.demand_kernel import draw_demand

        seed = limits.check_count("seed", seed, 0, limits.MAX_SEED)
        limits.check_count("replications", replications, 1, limits.MAX_REPLICATIONS)
        first = limits.check_count("the first replication", first, 0, 2**40)
        mean, std = self._by_delivery()
        lots = np.empty((replications, *mean.shape), dtype=np.float32)
        # Streams go by the names' rank, so that the order of a file's columns changes nothing.
        ranks = np.argsort(np.argsort(self.products))
        if len(self.errors) < len(self.products):
            draw_demand(lots, mean, std, self.ar, self.arch, self.garch, ranks, seed, first)
        for _, column, model, given in self._estimated():
            model.draw(lots, column, given, int(ranks[column]), seed, first)
        return lots

    def spread(self) -> NDArray[np.float64]:
        """The standard deviation of the demand up to each week's end, shape (weeks, products).

        The cut-off at zero is left out.
        """
        total = covariance = np.zeros(len(self.products))
        variances = self._error_variances()
        for delivery, error in enumerate(variances.copy()):
            total = total + error + 2 * self.ar * covariance
            covariance = self.ar * covariance + error
            variances[delivery] = total
        weekly = variances[self.deliveries_per_week - 1 :: self.deliveries_per_week]
        for _, column, model, given in self._estimated():
            weekly[:, column] = model.covariances(given).cumsum(0).cumsum(1).diagonal()
        return np.sqrt(np.maximum(weekly, 0))

    def carry_over(self, weeks: Lots) -> Lots:
        """By product, the demand to expect over the next `weeks` per lot of a delivery's error."""
        deliveries = weeks * self.deliveries_per_week
        ahead = np.arange(math.ceil(deliveries.max()) + 1)
        lots = np.interp(deliveries, ahead, np.cumsum(self.ar**ahead) - 1)
        for _, column, model, _ in self._estimated():
            lots[column] = model.carry_over(weeks[column]) * self.deliveries_per_week
        return np.asarray(lots)

    def excess(self) -> NDArray[np.float64]:
        """The lots, by product, that the cut-off at zero adds to the expected total demand.

        Exact for normal errors, and close for GARCH ones. It is sampled for estimated ones.
        """
        std = np.sqrt(self._error_variances())
        z = np.minimum(self._by_delivery()[0] / np.maximum(std, 1e-9), 30)
        excess = np.asarray((std * normal_loss(z)).sum(0))
        for _, column, model, given in self._estimated():
            draws = np.empty((_EXCESS_DRAWS, self.weeks, 1), dtype=np.float32)
            excess[column] = model.draw(draws, 0, given, 0, 0, 0)
        return excess

    def describe_errors(self) -> list[str]:
        """What a history has shown, in a line for each product."""
        return [f"{name}: {model.describe()}" for name, model in self.errors.items()]

    def as_dict(self) -> dict[str, Any]:
        estimated = {
            "errors": {name: model.as_dict() for name, model in self.errors.items()},
            "uncorrected": dict(zip(self.products, self.uncorrected.T.tolist(), strict=True)),
        }
        return {
            "weeks": list(self.labels),
            "demand": dict(zip(self.products, self.mean.T.tolist(), strict=True)),
            "std": dict(zip(self.products, self.std.T.tolist(), strict=True)),
            "deliveries_per_week": self.deliveries_per_week,
            "ar": self.ar,
            "arch": self.arch,
            "garch": self.garch,
            **(estimated if self.errors else {}),
        }

    def _estimated(self) -> Iterator[tuple[str, int, ForecastErrors, Lots]]:
        """Each product in `errors`, its column, its model and its uncorrected forecast."""
        for column, name in enumerate(self.products):
            if name in self.errors:
                yield name, column, self.errors[name], self.uncorrected[:, column]

    def _error_variances(self) -> NDArray[np.float64]:
        variances = self._by_delivery()[1] ** 2
        for delivery in range(1, len(variances)):
            variances[delivery] += self.ar**2 * variances[delivery - 1]
        return variances

    def _by_delivery(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        count = self.deliveries_per_week
        return np.repeat(self.mean / count, count, axis=0), np.repeat(self.std, count, axis=0)


def normal_loss(z: NDArray[np.float64]) -> NDArray[np.float64]:
    """By how much a standard normal variate exceeds `z`, on average."""
    from scipy.special import ndtr

    return np.asarray(np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi) - z * ndtr(-z))


def _checked_demand(demand: Mapping[str, ArrayLike]) -> NDArray[np.float64]:
    shape = "a forecast maps each product to equally many numbers, as in {'A': [80, 95]}"
    if not isinstance(demand, Mapping) or not all(isinstance(name, str) for name in demand):
        raise InputError(shape)
    limits.check_count("the forecast's number of products", len(demand), 1, limits.MAX_PRODUCTS)
    columns = [
        checked_numbers(f"the demand for {name!r}", column, 0, limits.MAX_LOTS_PER_WEEK)
        for name, column in demand.items()
    ]
    if any(column.ndim != 1 or column.shape != columns[0].shape for column in columns):
        raise InputError(shape)
    limits.check_count("the forecast's number of weeks", len(columns[0]), 1, limits.MAX_WEEKS)
    return np.stack(columns, axis=-1)


def _checked_errors(
    errors: Mapping[str, ForecastErrors] | None, products: Sequence[str]
) -> dict[str, ForecastErrors]:
    errors = {} if errors is None else errors
    if not isinstance(errors, Mapping) or not all(
        isinstance(model, ForecastErrors) for model in errors.values()
    ):
        raise InputError("a forecast's errors come from a history: use history.correct(forecast)")
    check_products("the forecast's errors", errors, products)
    return {name: errors[name] for name in products if name in errors}


def _check_error_process(ar: float, arch: float, garch: float) -> None:
    limits.check_number("the demand's AR coefficient", ar, -1, 1)
    limits.check_number("the demand's ARCH coefficient", arch, 0, 1)
    limits.check_number("the demand's GARCH coefficient", garch, 0, 1)
    if arch + garch > 1 or math.isclose(arch + garch, 1):
        raise InputError(
            f"the demand's ARCH and GARCH coefficients add up to {arch + garch:g}, so its "
            "variance has no bound: keep the sum below 1"
        )

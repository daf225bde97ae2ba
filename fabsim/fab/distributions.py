"""Random times, in minutes."""

import math
import numbers
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Discriminator, Tag, model_validator

from fabsim.errors import InputError
from fabsim.fab.messages import UNION_TAGS, quoted
from fabsim.fab.schema import (
    MAX_TIME,
    Frozen,
    Minutes,
    later_field,
    refuse_unknown_keys,
)

# The largest std / mean. Past the first three, times would be negative (for a normal, often).
_MAX_SPREAD = {
    "uniform": 1 / math.sqrt(3),
    "triangular": 1 / math.sqrt(6),
    "normal": 0.5,
    "lognormal": 20.0,
    "gamma": 20.0,
    "weibull": 20.0,
}


class Distribution(Frozen):
    """A random time given by its mean and standard deviation.

    `std` is 0 for a constant and equals the mean for an exponential. A uniform or (symmetric)
    triangular time is centred on its mean. A normal time is cut off at zero. Wherever a
    distribution is expected, a bare number stands for a constant.

    A uniform or triangular time may be given by `min` and `max` instead, and a triangular one
    also by its `mode`, which is kept only if it is not the mean.
    """

    distribution: Literal[
        "constant",
        "exponential",
        "uniform",
        "triangular",
        "normal",
        "lognormal",
        "gamma",
        "weibull",
    ]
    mean: Minutes
    std: Minutes = 0.0
    mode: Minutes | None = later_field(None)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, data: Any) -> Any:
        return refuse_unknown_keys(cls, _from_range(data))

    @property
    def range(self) -> tuple[float, float]:
        """The least and the most that a uniform or triangular time can be."""
        if self.distribution != "triangular":
            return self.mean - self.std * math.sqrt(3), self.mean + self.std * math.sqrt(3)
        mode = self.mean if self.mode is None else self.mode
        middle = (3 * self.mean - mode) / 2
        half = math.sqrt(max(6 * self.std**2 - (middle - mode) ** 2 / 3, 0))
        return middle - half, middle + half

    @model_validator(mode="after")
    def _check(self) -> Self:
        given = "std" in self.model_fields_set
        if self.distribution == "exponential" and not given:
            self._derive("std", self.mean)
        kind = self.distribution
        if self.mode is not None:
            low, high = self.range
            slack = 1e-9 * self.mean
            if kind != "triangular" or not -slack <= low <= self.mode + slack <= high + 2 * slack:
                raise InputError("mode belongs to a triangular time; give it with min and max")
        elif kind in _MAX_SPREAD:
            if not given:
                raise InputError(f"a {kind} time needs a std; add it, or use a constant")
            if self.std > _MAX_SPREAD[kind] * self.mean * (1 + 1e-9):
                spread = f"{self.std / self.mean:.3g} times the mean" if self.mean else "above zero"
                other = ", or a gamma or lognormal time" if _MAX_SPREAD[kind] < 1 else ""
                raise InputError(
                    f"std is {spread}, too wide for a {kind} time of this mean; use at most "
                    f"{_MAX_SPREAD[kind]:.3g} times the mean{other}"
                )
        elif kind == "constant" and self.std:
            raise InputError(
                "a constant time has no std; remove it, or choose another distribution"
            )
        elif kind == "exponential" and not math.isclose(self.std, self.mean):
            raise InputError("an exponential time's std equals its mean; remove std, or use gamma")
        if self.std == 0:  # so that no sampler divides by it
            self._derive("distribution", "constant")
        return self


def _from_range(data: Any) -> Any:
    """`min`, `max` and `mode` as the mean and standard deviation that they stand for."""
    if not isinstance(data, dict) or not {"min", "max"} & set(data):
        return data
    rest = {key: value for key, value in data.items() if key not in ("min", "max", "mode")}
    kind = rest.get("distribution")
    if kind not in ("uniform", "triangular") or (kind == "uniform" and "mode" in data):
        raise InputError("min and max are for a uniform time, or with a mode for a triangular one")
    if {"mean", "std"} & set(data) or not {"min", "max"} <= set(data):
        raise InputError("give either min and max, or mean and std")
    for key in ("min", "mode", "max"):
        if isinstance(value := data.get(key, 0), bool) or not isinstance(value, int | float):
            raise InputError(f"{key} is {quoted(value)}; use a number with no unit")
    low, high = data["min"], data["max"]
    mode = data.get("mode", (low + high) / 2)
    if not 0 <= low <= mode <= high <= MAX_TIME:
        order = "min ≤ mode ≤ max" if "mode" in data else "min ≤ max"
        raise InputError(f"the time runs from {low:g} to {high:g}; use 0 ≤ {order}")
    if kind == "uniform":
        return rest | {"mean": mode, "std": (high - low) / math.sqrt(12)}
    variance = ((high - low) ** 2 - (mode - low) * (high - mode)) / 18
    skewed = {} if math.isclose(2 * mode, low + high) else {"mode": mode}
    return rest | {"mean": (low + mode + high) / 3, "std": math.sqrt(variance), **skewed}


def _number_as_constant(value: Any) -> Any:
    if isinstance(value, str):
        raise InputError(f"{quoted(value)} is text; use a number with no unit, or a distribution")
    return {"distribution": "constant", "mean": value} if isinstance(value, numbers.Real) else value


Time = Annotated[Distribution, BeforeValidator(_number_as_constant)]


_FIXED, _RANDOM = UNION_TAGS


def _form(value: Any) -> str:
    return _RANDOM if isinstance(value, dict | Distribution) else _FIXED


def _constant_as_number(time: float | Distribution) -> float | Distribution:
    return time.mean if isinstance(time, Distribution) and not time.std else time


# A fixed time stays a bare number, in programs and in a fab's fingerprint.
SetupTime = Annotated[
    Annotated[Minutes, Tag(_FIXED)] | Annotated[Distribution, Tag(_RANDOM)],
    Discriminator(_form),
    AfterValidator(_constant_as_number),
]


def mean_of(time: float | Distribution) -> float:
    return time.mean if isinstance(time, Distribution) else time

"""Random times, in minutes."""

import math
import numbers
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, model_validator

from fabsim.errors import InputError
from fabsim.fab.messages import quoted
from fabsim.fab.schema import (
    Frozen,
    Minutes,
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

    @model_validator(mode="after")
    def _check(self) -> Self:
        given = "std" in self.model_fields_set
        if self.distribution == "exponential" and not given:
            self._derive("std", self.mean)
        kind = self.distribution
        if kind in _MAX_SPREAD:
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


def _number_as_constant(value: Any) -> Any:
    if isinstance(value, str):
        raise InputError(f"{quoted(value)} is text; use a number with no unit, or a distribution")
    return {"distribution": "constant", "mean": value} if isinstance(value, numbers.Real) else value


Time = Annotated[Distribution, BeforeValidator(_number_as_constant)]

"""Building blocks of the immutable input models. Every time is held in minutes."""

from typing import Annotated

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationInfo

MINUTES_PER_DAY = 24 * 60
MINUTES_PER_WEEK = 7 * MINUTES_PER_DAY
MINUTES_IN = {"s": 1 / 60, "min": 1.0, "h": 60.0, "day": float(MINUTES_PER_DAY)}


class Frozen(BaseModel):
    """An immutable record that refuses unknown keys, NaN and infinity."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        validate_by_name=True,
        defer_build=True,
    )


def _to_minutes(value: float, info: ValidationInfo) -> float:
    """Scale from the file's unit, which a reader passes as ``context={"minutes": ...}``."""
    return value * float(info.context["minutes"]) if info.context else value


Instant = Annotated[float, AfterValidator(_to_minutes)]
Minutes = Annotated[float, Field(ge=0), AfterValidator(_to_minutes)]
Name = Annotated[str, Field(min_length=1, max_length=200)]
Count = Annotated[int, Field(ge=1, le=1_000_000)]
Priority = Annotated[int, Field(ge=-1_000_000, le=1_000_000)]

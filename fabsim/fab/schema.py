"""Building blocks of the immutable input models. Every time is held in minutes."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from functools import cache
from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from fabsim.errors import InputError, suggest
from fabsim.fab.messages import explain, quoted

MINUTES_PER_DAY = 24 * 60
MINUTES_PER_WEEK = 7 * MINUTES_PER_DAY
MINUTES_IN = {"s": 1 / 60, "min": 1.0, "h": 60.0, "day": float(MINUTES_PER_DAY)}
MAX_TIME = 10**12  # in any unit; as good as never, and far from overflow


class Frozen(BaseModel):
    """An immutable record. However it is made, bad input raises a one-line `InputError`."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        validate_by_name=True,
        coerce_numbers_to_str=True,
        defer_build=True,
    )

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, data: Any) -> Any:
        # First, so that a misspelt key is not reported as a missing one.
        return refuse_unknown_keys(cls, data)

    # Hidden from type checkers, which should see pydantic's own signatures.
    if not TYPE_CHECKING:

        def __init__(self, /, **data):
            try:
                super().__init__(**data)
            except ValidationError as error:
                raise explain(error, data, _title(type(self), data)) from None

        # Otherwise pydantic builds nested records through __init__, and drops the time unit.
        __init__.__pydantic_base_init__ = True

        @classmethod
        def model_validate(cls, obj, **options):
            try:
                return super().model_validate(obj, **options)
            except ValidationError as error:
                raise explain(error, obj) from None

        @classmethod
        def model_validate_json(cls, json_data, **options):
            try:
                return super().model_validate_json(json_data, **options)
            except ValidationError as error:
                raise explain(error, None) from None

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        """A copy with the fields in `update` changed. It is validated, and inherits no cache."""
        if not update:
            return super().model_copy(deep=deep)
        given = {name: getattr(self, name) for name in self.model_fields_set}
        return type(self)(**{**given, **update})

    def _derive(self, field: str, value: object) -> None:
        """Fill in a field that follows from the others. For validators only."""
        self.__dict__[field] = value


def refuse_unknown_keys(cls: type[BaseModel], data: Any) -> Any:
    if isinstance(data, dict):
        spellings = _spellings(cls)
        for key in data:
            if key not in spellings:
                remedy = suggest(str(key), dict.fromkeys(spellings.values()))
                raise InputError(f"unknown key {quoted(key)}; {remedy}")
    return data


@cache
def _spellings(model: type[BaseModel]) -> dict[str, str]:
    """Each accepted key, with the spelling that files use for it."""
    aliases = {name: field.alias or name for name, field in model.model_fields.items()}
    return aliases | {alias: alias for alias in aliases.values()}


def _title(model: type[BaseModel], data: Mapping[str, Any]) -> str:
    return f"{model.__name__} {quoted(data['name'])}" if "name" in data else model.__name__


def _refuse_flag(value: object) -> object:
    if isinstance(value, bool):
        raise InputError(f"{str(value).lower()} is not a number; use a number")
    return value


def _to_minutes(value: float, info: ValidationInfo) -> float:
    """Scale from the file's unit, which a reader passes as ``context={"minutes": ...}``."""
    return min(value * float(info.context["minutes"]), MAX_TIME) if info.context else value


NUMBER = BeforeValidator(_refuse_flag)
Instant = Annotated[float, Field(ge=-MAX_TIME, le=MAX_TIME), NUMBER, AfterValidator(_to_minutes)]
Minutes = Annotated[float, Field(ge=0, le=MAX_TIME), NUMBER, AfterValidator(_to_minutes)]
Name = Annotated[str, Field(min_length=1, max_length=200)]
Count = Annotated[int, Field(ge=1, le=1_000_000), NUMBER]
Priority = Annotated[int, Field(ge=-1_000_000, le=1_000_000), NUMBER]


def refuse_repeats(what: str, names: Iterable[Hashable]) -> None:
    for name, times in Counter(names).items():
        if times > 1:
            raise InputError(f"{what} {name!r} is given {times} times; keep or rename one")


def later_field(default: Any, **options: Any) -> Any:
    """A field that is left out of dumps at its default, so that older digests stay as they are."""
    return Field(default=default, exclude_if=lambda value: value == default, **options)

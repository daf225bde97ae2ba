"""The fab as immutable data. Times are in minutes, and steps are numbered from 1."""

import hashlib
import json
from functools import cached_property
from typing import Any, Self

from pydantic import model_validator

from fabsim.errors import InputError
from fabsim.fab import checks
from fabsim.fab.description import FabDescription
from fabsim.fab.routes import default_interval
from fabsim.fab.schema import (
    MINUTES_PER_WEEK,
)


class Fab(FabDescription):
    """A wafer fab. Read one with `load_fab`.

    Attributes:
        interval: The metamodels' time step; a week is a whole number of them. By default it
            follows from the raw process time.
        closed: Weekly hours in which no job starts, as in ``["Sat 00:00 - Mon 00:00"]``.
        queue_time: What a queue-time limit covers: from one job's end to the other's start, or
            also the unload before it and the setup and load after it.
        work_left: Whether the critical ratio's remaining work is that of a full lot of the
            product, or follows each lot's own size.
        wip: The fab's own WIP, where runs start by default.
        source_unit: The unit of the file that it was read from. It scales nothing.

    Example:
        >>> fab = Fab(
        ...     name="line",
        ...     station=[{"name": "etch", "process": 30}],
        ...     product=[{"name": "A", "route": ["etch", "etch"]}],
        ... )
        >>> fab.product_names, fab.intervals_per_week
        (('A',), 168)
    """

    @model_validator(mode="before")
    @classmethod
    def _refuse_time_unit(cls, data: Any) -> Any:
        if isinstance(data, dict) and "time_unit" in data:
            raise InputError("time_unit belongs to files; give minutes, or read with load_fab")
        return data

    @model_validator(mode="after")
    def _check(self) -> Self:
        checks.check_fab(self)
        if "interval" not in self.model_fields_set:
            self._derive("interval", default_interval(self))
        checks.check_interval(self.interval)
        self._derive("interval", MINUTES_PER_WEEK / self.intervals_per_week)  # undo rounding
        return self

    @property
    def time_unit(self) -> str:
        """`source_unit` under its name in files. As a field, it would seem to scale the times."""
        return self.source_unit

    @property
    def intervals_per_week(self) -> int:
        return round(MINUTES_PER_WEEK / self.interval)

    @property
    def fingerprint(self) -> str:
        """A digest of all that shapes the flow of lots: all but the name, step ids and WIP."""
        return self._fingerprint

    @cached_property
    def _fingerprint(self) -> str:
        # Without defaults and in sorted order, so that fields added later leave it as it is.
        labels: dict[str, Any] = dict.fromkeys(("name", "wip", "source_unit"), True)
        labels["products"] = {"__all__": {"route": {"__all__": {"id"}}}}
        content = self.model_dump(mode="json", exclude=labels, exclude_defaults=True)
        return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def require_fab(fab: object) -> None:
    """Refuse anything else, such as the name of a fab's file."""
    if not isinstance(fab, Fab):
        raise InputError(f"the fab is a {type(fab).__name__}: read one with load_fab")

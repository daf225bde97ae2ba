"""The tables that change, laid in one block so that a replication resets them with one copy."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from fabsim.engine.compiled.calendar import new_timers
from fabsim.engine.compiled.layout import Tables

_CHANGING = Tables._fields[: Tables._fields.index("memory")]
_LINE = 64  # bytes of a cache line


class Memory:
    """A block of `words`, and the `tables` that are views of it. It starts as zeros."""

    def __init__(self, like: Mapping[str, NDArray[Any]]) -> None:
        sizes = {name: -(-like[name].nbytes // _LINE) * _LINE for name in _CHANGING}
        block = np.zeros(sum(sizes.values()) + _LINE, np.uint8)
        offset = -block.ctypes.data % _LINE
        self.words = block[offset : offset - _LINE].view(np.int64)
        self.tables: dict[str, NDArray[Any]] = {}
        for name, size in sizes.items():
            self.tables[name] = np.ndarray(like[name].shape, like[name].dtype, block, offset)
            offset += size

    @classmethod
    def of(cls, tables: Mapping[str, NDArray[Any]]) -> Self:
        memory = cls(tables)
        for name, table in memory.tables.items():
            table[...] = tables[name]
        return memory

    def __reduce__(self) -> tuple[Any, ...]:
        """A plain pickle would part the tables from their block."""
        return self.of, (self.tables,)

    def copy(self) -> Self:
        memory = type(self)(self.tables)
        memory.words[:] = self.words
        return memory

    def doubled(self) -> Self:
        """A copy with twice the rows for lots."""
        tables = dict(self.tables)
        rows = len(tables["lots"])
        for name in ("lots", "notes"):
            tables[name] = np.zeros((2 * rows, *tables[name].shape[1:]), tables[name].dtype)
            tables[name][:rows] = self.tables[name]
        tables["lot_timers"] = new_timers(2 * rows, tables["lot_timers"][rows:])
        return self.of(tables)

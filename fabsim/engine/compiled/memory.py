"""The tables that change, laid in one block so that a replication resets them with one copy."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from fabsim.engine.compiled.events import new_timers
from fabsim.engine.compiled.layout import Tables

_CHANGING = Tables._fields[: Tables._fields.index("memory")]
_LINE = 64  # bytes of a cache line


class Memory:
    """A block of `words`, and the `tables` that are views of it."""

    def __init__(self, like: Mapping[str, NDArray[Any]]) -> None:
        """Zeros, in tables of the same shapes and types as those given."""
        sizes = {name: -(-like[name].nbytes // _LINE) * _LINE for name in _CHANGING}
        block = np.zeros(sum(sizes.values()) + _LINE, np.uint8)
        offset = -block.ctypes.data % _LINE
        self.words = block[offset : offset - _LINE].view(np.int64)
        self.tables: dict[str, NDArray[Any]] = {}
        for name, size in sizes.items():
            self.tables[name] = np.ndarray(like[name].shape, like[name].dtype, block, offset)
            offset += size

    @classmethod
    def of(cls, tables: Mapping[str, NDArray[Any]], lot_rows: int | None = None) -> Self:
        """A copy of the tables, with room for more lots if asked."""
        given = dict(tables)
        like = dict(tables)
        if lot_rows:
            for name in ("lots", "notes"):
                like[name] = np.broadcast_to(given[name][0], (lot_rows, *given[name].shape[1:]))
            leaves = np.split(given["lot_timers"], 2)[1]
            like["lot_timers"] = given["lot_timers"] = new_timers(lot_rows, leaves)
        memory = cls(like)
        for name, table in memory.tables.items():
            table[np.s_[: len(given[name])] if table.ndim else ...] = given[name]
        return memory

    def blank(self) -> Self:
        return type(self)(self.tables)

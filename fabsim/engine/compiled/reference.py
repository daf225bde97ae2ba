"""Cheap calls between kernels: the tables go by one pointer, as they would in C.

numba passes a tuple of arrays by value, seven words an array, and tests every signed index for
wrap-around. Both would cost more than the simulation itself. Inside a kernel,
``sim = by_reference(tables)`` has the tuple's attributes, except that a 0-d array gives its one
record and that a negative index is an error, which ``NUMBA_BOUNDSCHECK=1`` reports.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeVar, cast

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_builtin,
    lower_getattr_generic,
    models,
    register_model,
)
from numba.np.arrayobj import load_item, store_item

from fabsim.runtime.linking import Part

Function = TypeVar("Function", bound=Callable[..., Any])


class _Inner(Part):
    """Compiled once for all its callers, whatever the width of their integers."""

    def get_call_template(self, args: Any, kws: Any) -> Any:
        widened = [types.int64 if isinstance(arg, types.Integer) else arg for arg in args]
        return super().get_call_template(widened, kws)


def _inner(function: Function, *, forceinline: bool) -> Function:
    options = {"_nrt": False, "error_model": "numpy", "forceinline": forceinline}
    return cast(Function, _Inner(function, options))


def called(function: Function) -> Function:
    """Mark a function that only kernels call. It is cached as a part of them."""
    return _inner(function, forceinline=False)


def inlined(function: Function) -> Function:
    """Like `called`, for the hot path: LLVM merges the function into its callers."""
    return _inner(function, forceinline=True)


class _Table(types.Array):  # type: ignore[misc]
    def __init__(self, array: Any) -> None:
        super().__init__(array.dtype, array.ndim, "C", name=f"Table({array})")


class _Reference(types.Type):  # type: ignore[misc]
    def __init__(self, tables: Any) -> None:
        self.tables = tables
        super().__init__(f"Reference({tables.instance_class.__name__})")

    @property
    def key(self) -> Any:
        return self.tables


register_model(_Table)(models.ArrayModel)


@register_model(_Reference)
class _ReferenceModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, reference: Any) -> None:
        tables = manager.lookup(reference.tables).get_value_type()
        super().__init__(manager, reference, tables.as_pointer())


@intrinsic  # type: ignore[untyped-decorator]
def by_reference(_typing: Any, tables: Any) -> Any:
    """A pointer to a named tuple of C-ordered arrays, valid until the calling kernel returns."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once_value(builder, arguments[0])

    return _Reference(tables)(tables), generate


@intrinsic  # type: ignore[untyped-decorator]
def prefetch(_typing: Any, record: Any) -> Any:
    """Start to bring a record's first two cache lines near. This reads nothing."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        start = builder.bitcast(arguments[0], cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [start.type, *[cgutils.int32_t] * 3])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for offset in (0, 64):
            line = builder.gep(start, [cgutils.int32_t(offset)])
            builder.call(hint, [line, *map(cgutils.int32_t, (0, 3, 1))])  # read, keep, data

    return types.none(record), generate


@infer_getattr
class _Attributes(AttributeTemplate):  # type: ignore[misc]
    key = _Reference

    def generic_resolve(self, reference: Any, name: str) -> Any:
        array = reference.tables[reference.tables.fields.index(name)]
        return _Table(array) if array.ndim else array.dtype


@lower_getattr_generic(_Reference)  # type: ignore[untyped-decorator]
def _attribute(context: Any, builder: Any, reference: Any, pointer: Any, name: str) -> Any:
    index = reference.tables.fields.index(name)
    array = reference.tables[index]
    table = builder.load(cgutils.gep_inbounds(builder, pointer, 0, index))
    return table if array.ndim else _field(context, builder, array, table, "data")


def _field(context: Any, builder: Any, array: Any, value: Any, name: str) -> Any:
    """Unlike ``make_array``, this does not copy the array's seven words to the stack."""
    return context.data_model_manager[array].get(builder, value, name)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    table, index = signature.args[:2]
    indices = [(arguments[1], index)]
    if isinstance(index, types.BaseTuple):
        indices = list(zip(cgutils.unpack_tuple(builder, arguments[1]), index, strict=True))
    places = [context.cast(builder, value, kind, types.intp) for value, kind in indices]
    if context.enable_boundscheck:
        array = context.make_array(table)(context, builder, arguments[0])
        return cgutils.get_item_pointer(context, builder, table, array, places, boundscheck=True)
    offset = places[0]
    for axis, place in enumerate(places[1:], 1):
        size = builder.extract_value(_field(context, builder, table, arguments[0], "shape"), axis)
        offset = builder.add(builder.mul(offset, size), place)
    return builder.gep(_field(context, builder, table, arguments[0], "data"), [offset])


def _get_item(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    address = _address(context, builder, signature, arguments)
    return load_item(context, builder, signature.args[0], address)


def _set_item(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    table = signature.args[0]
    value = context.cast(builder, arguments[2], signature.args[2], table.dtype)
    store_item(context, builder, table, value, _address(context, builder, signature, arguments))


for _index in (types.Integer, types.BaseTuple):
    lower_builtin(operator.getitem, _Table, _index)(_get_item)
    lower_builtin(operator.setitem, _Table, _index, types.Any)(_set_item)

"""A kernel and all that it calls are optimised and turned into machine code once, as a whole.

numba does both for each function, with its callees linked in, so code that is five calls deep goes
through LLVM six times. Here a callee is only lowered to LLVM's IR, as a `Part` of its callers.
"""

from collections.abc import Callable, Iterator
from typing import Any

from llvmlite.binding import Linkage
from numba.core import ir, types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, Flags
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.registry import CPUDispatcher
from numba.core.typed_passes import InlineOverloads, NopythonRewrites
from numba.core.untyped_passes import InlineClosureLikes, IRProcessing, WithLifting
from numba.cpython.builtins import cast_int, max_vararg, min_vararg
from numba.extending import intrinsic


class Part(CPUDispatcher):  # type: ignore[misc]
    """A function as kernels call it. Python calls the plain function."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        super().__init__(function, {}, _options(options, wrapped=False), _PartCompiler)

    def get_call_template(self, args: Any, kws: Any) -> Any:
        # Otherwise each constant that is passed gets a copy of the function.
        return super().get_call_template(list(map(types.unliteral, args)), kws)

    def __call__(self, *arguments: Any) -> Any:
        return self.py_func(*arguments)


class Whole(CPUDispatcher):  # type: ignore[misc]
    """A function as Python calls it. Kernels call its `Part`."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self._part = Part(function, options)
        super().__init__(function, {}, _options(options, wrapped=True), _WholeCompiler)

    @property
    def _numba_type_(self) -> Any:
        return self._part._numba_type_


def _options(options: dict[str, Any], *, wrapped: bool) -> dict[str, Any]:
    wrappers = {"no_cpython_wrapper": not wrapped, "no_cfunc_wrapper": True}
    return {**options, "nopython": True, **wrappers}


class _Library(JITCodeLibrary):  # type: ignore[misc]
    def _optimize_functions(self, module: Any) -> None:
        """The passes over the whole kernel include these."""
        module.data_layout = self._codegen._data_layout


class _PartLibrary(_Library):
    """One function's IR, in which its callees are only declared."""

    @property
    def codegen(self) -> Any:
        return _NoMachineCode(self._codegen)

    def finalize(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0

    def _get_module_for_linking(self) -> Any:
        """For a caller that numba compiles in its own way, and that expects the callees within."""
        module = super()._get_module_for_linking().clone()
        for callee in dict.fromkeys(self._linking_libraries):
            module.link_in(callee._get_module_for_linking(), preserve=True)
        return module


class _NoMachineCode:
    """A code generator, less the one step that needs a function's machine code."""

    def __init__(self, codegen: Any) -> None:
        self._codegen = codegen

    def __getattr__(self, name: str) -> Any:
        return getattr(self._codegen, name)

    def set_env(self, name: str, environment: Any) -> None:
        """Only code that handles Python objects reads a function's environment."""


class _WholeLibrary(_Library):
    """A kernel's IR, into which each function that it reaches is linked once."""

    def finalize(self) -> None:
        self._exported = {function.name for function in self._defined()}
        reached = list(_reached(self, set()))
        for library in reached:
            if isinstance(library, _PartLibrary):
                self._final_module.link_in(library._final_module, preserve=True)
        self._linking_libraries = [each for each in reached if not isinstance(each, _PartLibrary)]
        super().finalize()

    def _optimize_final_module(self) -> None:
        for function in self._defined():
            if function.name not in self._exported:
                # Not `internal`: the loader would bind other numba code to this changed copy.
                function.linkage = Linkage.private
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)

    def _defined(self) -> Iterator[Any]:
        return (each for each in self._final_module.functions if not each.is_declaration)


def _reached(caller: Any, seen: set[Any]) -> Iterator[Any]:
    """Each library that `caller` calls, directly or not."""
    for callee in caller._linking_libraries:
        if callee not in seen:
            seen.add(callee)
            yield callee
            if isinstance(callee, _PartLibrary):  # numba's own have their callees within
                yield from _reached(callee, seen)


def _of_arguments(of_tuple: Any) -> Any:
    def typed(typing: Any, *values: Any) -> Any:
        numbers = list(map(types.unliteral, values[0] if len(values) == 1 else values))
        return of_tuple._defn(typing, types.StarArgTuple.from_types(numbers))

    return intrinsic(typed)


# By built-in function: the fewest arguments with which it is replaced, and the replacement.
_DIRECT = {
    min: (2, _of_arguments(min_vararg)),
    max: (2, _of_arguments(max_vararg)),
    int: (1, cast_int),
}


@register_pass(mutates_CFG=False, analysis_only=False)
class _DirectBuiltins(FunctionPass):  # type: ignore[misc]
    """`min`, `max` and `int` of numbers become numba's instructions for them, with no call.

    numba would compile a function around those for each combination of types.
    """

    _name = "direct_builtins"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            for call in block.find_exprs("call"):
                callee = state.func_ir._definitions[call.func.name][0]
                for builtin, (fewest, direct) in _DIRECT.items():
                    named = isinstance(callee, ir.Global) and callee.value is builtin
                    if named and len(call.args) >= fewest:
                        callee.value = direct
        return True


class _Flags(Flags):  # type: ignore[misc]
    """numba hashes and compares its flags for each overload that it tries, option by option."""

    def values(self) -> dict[str, Any]:
        return {**_DEFAULT_FLAGS, **self._values}


_DEFAULT_FLAGS: dict[str, Any] = Flags().values()
# They find nothing to do in a function that allocates nothing, but take a tenth of its time.
_FOR_ALLOCATION = (WithLifting, InlineClosureLikes, InlineOverloads, NopythonRewrites)


class _PartCompiler(Compiler):  # type: ignore[misc]
    _library: type[_Library] = _PartLibrary

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.flags = _Flags(self.state.flags)
        return super().compile_extra(function)

    def define_pipelines(self) -> Any:
        state = self.state
        state.library = self._library(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        [passes] = super().define_pipelines()
        if not state.flags.nrt:
            passes.passes = [each for each in passes.passes if each[0] not in _FOR_ALLOCATION]
        passes.add_pass_after(_DirectBuiltins, IRProcessing)
        passes.finalize()
        return [passes]


class _WholeCompiler(_PartCompiler):
    _library = _WholeLibrary

"""The decorator behind every compiled kernel, and its cache on disk.

numba's own cache can serve stale code in two ways. It watches the kernel's file alone, not those
of its callees and constants. And it writes an index before the data, whose name it reuses, so a
failed write or a second machine leaves the index pointing at other code.

Here there is no index. A file is named ``module.kernel.sources.variant.nbc`` after all that its
code depends on: `sources` is the `source_digest`, and `variant` a digest of the signature, the
options, the CPU and the compiler. Keep kernel modules' imports few: an edit to any recompiles them.
"""

import functools
import gc
import hashlib
import json
import os
import pickle
import re
import secrets
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar, overload

import llvmlite
import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

from fabsim.errors import warn
from fabsim.runtime.linking import Whole
from fabsim.runtime.reporting import on_compiling
from fabsim.runtime.sources import source_digest

Function = TypeVar("Function", bound=Callable[..., Any])

# Those of numba's environment variables that change the code it makes.
_SETTINGS = ("BOUNDSCHECK", "DEBUGINFO_DEFAULT", "LOOP_VECTORIZE", "OPT", "SLP_VECTORIZE")
_CHECKSUM_BYTES = hashlib.sha256().digest_size


@overload
def kernel(function: Function, /) -> Function: ...
@overload
def kernel(**options: Any) -> Callable[[Function], Function]: ...
def kernel(function: Any = None, /, **options: Any) -> Any:
    """Compile on first call, without the GIL, and cache on disk where that is possible.

    `options` go to ``numba.njit``. ``_nrt=False`` drops reference counting from a kernel that
    allocates nothing, which matters wherever arrays are passed down a hot call.
    """
    if function is None:
        return functools.partial(kernel, **options)
    options = {"nogil": True, "error_model": "numpy", **options}
    if numba.config.DISABLE_JIT:
        return function
    compiled = _Kernel(function, options)
    try:
        compiled._cache = _KernelCache(function, options)
    except (RuntimeError, OSError):
        _say_uncached()
    return compiled


@contextmanager
def compiling_beside(module: str, sign: Any, *, wanted: bool) -> Iterator[None]:
    """Run `module` in another process during this block, unless the kernel `sign` is cached.

    numba compiles one kernel at a time in a process. Whatever the other has not finished when a
    kernel is needed, or fails to, is compiled here as usual.
    """
    cache, child = getattr(sign, "_cache", None), None
    if wanted and isinstance(cache, _KernelCache) and not cache.has_files():
        # -P and the path make it import this very code, whatever the working folder holds.
        paths = filter(None, [str(Path(__file__).parents[2]), os.environ.get("PYTHONPATH")])
        with suppress(OSError):
            child = subprocess.Popen(
                [sys.executable, "-P", "-m", module],
                env=os.environ | {"PYTHONPATH": os.pathsep.join(paths)},
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )
    try:
        yield
    finally:
        if child is not None:
            child.kill()
            child.wait()


class _Kernel(Whole):
    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        super().__init__(function, options)
        self._compiler.compile = functools.partial(_compile, self._compiler.compile)


def _compile(compiler: Callable[..., Any], *signature: Any) -> Any:
    for listener in on_compiling:
        listener()
    # The compiler makes millions of objects that stay alive, and the collector would visit them
    # again and again.
    collecting = gc.isenabled()
    gc.disable()
    try:
        return compiler(*signature)
    finally:
        if collecting:
            gc.enable()


class _KernelCache(FunctionCache):  # type: ignore[misc]
    """One kernel's files. numba still chooses their folder, and serialises the machine code."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        super().__init__(function)
        self._options = options
        self._module = Path(function.__code__.co_filename)
        # Now, not at the first call: by then the files may differ from what Python has loaded.
        self._sources = source_digest(self._module)

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        path = self._path(signature, context.codegen())
        try:
            content = path.read_bytes()
        except OSError:
            return None
        checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        if checksum != _checksum(path, payload):
            return None
        try:
            stored_signature, code = pickle.loads(payload)
        except (AttributeError, ImportError):  # a class of an argument has moved
            return None
        return self._impl.rebuild(context, code) if stored_signature == signature else None

    def save_overload(self, signature: Any, result: Any) -> None:
        if not self._impl.check_cachable(result):
            return
        path = self._path(signature, result.codegen)
        payload = dumps((signature, self._impl.reduce(result)))
        partial = path.with_suffix(f".{secrets.token_hex(4)}.partial")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._remove_outdated()
            partial.write_bytes(_checksum(path, payload) + payload)
            partial.replace(path)
        except OSError:
            if not path.is_file():  # Windows refuses to replace a file that is being read
                _say_uncached()
        finally:
            with suppress(OSError):
                partial.unlink()

    def has_files(self) -> bool:
        """Whether the present sources have been compiled, for some signature and machine."""
        return any(Path(self.cache_path).glob(f"{self._stem}.*.nbc"))

    @property
    def _stem(self) -> str:
        function = re.sub(r"\W+", "_", self._py_func.__qualname__)
        return f"{self._module.stem}.{function}.{self._sources}"

    def flush(self) -> None:
        """Nothing to forget: no file can be stale."""

    def _path(self, signature: Any, codegen: Any) -> Path:
        variant = {
            "signature": _describe(signature),
            "options": self._options,
            "cpu, bytecode and closure": self._index_key(signature, codegen)[1:],
            "python": [sys.implementation.cache_tag, getattr(sys, "abiflags", "")],
            "libraries": [library.__version__ for library in (numba, llvmlite, np)],
            "settings": [repr(getattr(numba.config, name)) for name in _SETTINGS],
        }
        text = json.dumps(variant, sort_keys=True, default=_describe)
        digest = hashlib.sha256(text.encode()).hexdigest()[:16]
        return Path(self.cache_path, f"{self._stem}.{digest}.nbc")

    def _remove_outdated(self) -> None:
        """Remove what came from other sources of this module, or from a module that is gone."""
        for path in Path(self.cache_path).iterdir():
            if path.suffix not in (".nbc", ".nbi", ".partial"):
                continue
            module, *rest = path.name.split(".")
            changed = module == self._module.stem and self._sources not in rest
            if changed or not self._module.with_name(f"{module}.py").exists():
                with suppress(OSError):
                    path.unlink()


def _describe(value: Any) -> Any:
    """JSON data for a numba type or an option, the same in every process."""
    if isinstance(value, set | frozenset):
        return sorted(value)
    if isinstance(value, tuple | numba.types.BaseTuple):
        # A named tuple's type does not print its fields, whose order is compiled in.
        return [getattr(value, "fields", ()), str(value), [_describe(item) for item in value]]
    return str(value)


def _checksum(path: Path, payload: bytes) -> bytes:
    """Damaged machine code would run, or crash. With the name, no file passes for another."""
    return hashlib.sha256(path.name.encode() + payload).digest()


@functools.cache
def _say_uncached() -> None:
    warn(
        "compiled code cannot be cached, so every run compiles it again; "
        "set NUMBA_CACHE_DIR to a writable folder"
    )

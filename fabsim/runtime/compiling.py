"""The decorator behind every compiled kernel.

numba keys its disk cache on the kernel's own file, so an edit to a callee or a constant in
another file would run stale code. Here the key covers every project module that the kernel's
module imports, directly or not. Keep kernel modules' imports few.
"""

import functools
import hashlib
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from pickle import UnpicklingError
from typing import Any, TypeVar, overload

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile

from fabsim.errors import warn

Function = TypeVar("Function", bound=Callable[..., Any])

_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(
    r"^from ((?:fabsim|metamodel|planning|experiments)[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE
)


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
    compiled = numba.njit(**{"nogil": True, "error_model": "numpy", **options})(function)
    if not numba.config.DISABLE_JIT:
        try:
            compiled._cache = _SourceKeyedCache(function)
        except RuntimeError:
            _say_uncached()
    return compiled


@functools.cache
def source_digest(path: Path, root: Path = _ROOT) -> str:
    """A digest of the module at `path` and of the project modules that it imports."""
    seen, pending = set(), [path]
    while pending:
        module = pending.pop()
        if module not in seen and module.is_file():
            seen.add(module)
            pending.extend(_imported_files(module, root))
    return hashlib.sha256(b"".join(sorted(module.read_bytes() for module in seen))).hexdigest()


@functools.cache
def _imported_files(module: Path, root: Path) -> list[Path]:
    """Files that `module`'s top-level imports may name; not all of them exist."""
    files = []
    for package, names in _IMPORT.findall(module.read_text(encoding="utf-8")):
        folder = root.joinpath(*package.split("."))
        files.append(folder.with_suffix(".py"))
        files.extend(folder / f"{name}.py" for name in re.findall(r"\w+", names))
    return files


class _SourceKeyedCache(FunctionCache):  # type: ignore[misc]
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # Code built with bounds checks must not be served to a run without them, nor the reverse.
        checked = ".checked" if numba.config.BOUNDSCHECK else ""
        self._cache_file = IndexDataCacheFile(
            cache_path=self._cache_path,
            filename_base=self._impl.filename_base + checked,
            source_stamp=source_digest(Path(function.__code__.co_filename)),
        )

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except (EOFError, OSError, UnpicklingError):
            # A power cut can truncate an entry; an empty index makes way for a new one.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, data: Any) -> None:
        try:
            super().save_overload(signature, data)
        except (EOFError, OSError, UnpicklingError):
            _say_uncached()


@functools.cache
def _say_uncached() -> None:
    warn(
        "compiled code cannot be cached, so every run compiles it again; "
        "set NUMBA_CACHE_DIR to a writable folder"
    )

"""The disk cache of compiled kernels never serves stale code, and is never required."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import fabsim

CALLER = """
from fabsim.runtime.compiling import kernel
from fabsim.callee import offset

@kernel
def shifted(x):
    return x + offset()
"""
CALLEE = """
from fabsim.runtime.compiling import kernel

@kernel
def offset():
    return {}
"""
REPORT = "from fabsim.caller import shifted as f; print(f(1), len(f.stats.cache_hits))"


@pytest.fixture
def package(tmp_path):
    """A copy of the decorator, with a kernel that calls one in another file."""
    folder = tmp_path / "fabsim"
    folder.mkdir()
    for name in ("compiling.py", "errors.py"):
        shutil.copy(Path(fabsim.__file__).with_name(name), folder)
    (folder / "__init__.py").touch()
    (folder / "caller.py").write_text(CALLER)
    (folder / "callee.py").write_text(CALLEE.format(10))
    return folder


def call(package, **environment):
    inherited = {key: value for key, value in os.environ.items() if not key.startswith("NUMBA")}
    return subprocess.run(
        [sys.executable, "-B", "-c", REPORT],
        cwd=package.parent,
        env=inherited | environment,
        capture_output=True,
        text=True,
        check=True,
    )


def test_editing_a_callee_in_another_file_recompiles_its_caller(package):
    assert call(package).stdout == "11 0\n"
    assert call(package).stdout == "11 1\n"
    (package / "callee.py").write_text(CALLEE.format(20))
    assert call(package).stdout == "21 0\n"


def test_with_nowhere_to_cache_kernels_run_and_say_so_once(package):
    # Files where the folders should be stop even root, which permissions do not.
    (package / "__pycache__").touch()
    nowhere = str(package / "__pycache__")
    done = call(package, HOME=nowhere, XDG_CACHE_HOME=nowhere)
    assert done.stdout == "11 0\n"
    assert done.stderr.count("cannot be cached") == 1


def test_a_damaged_cache_is_compiled_again(package):
    call(package)
    for index in (package / "__pycache__").glob("*.nb[ic]"):
        index.write_bytes(index.read_bytes()[:40])
    assert call(package).stdout == "11 0\n"
    assert call(package).stdout == "11 1\n"

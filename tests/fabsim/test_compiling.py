"""The disk cache of compiled kernels never serves stale code, and is never required."""

import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import fabsim
from fabsim.runtime.sources import code_only

CALLER = """
from fabsim.runtime.compiling import kernel
from fabsim.callee import offset

@kernel(fastmath={"nsz", "reassoc", "contract"})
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


FULL_DISK = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000)); "
SOURCE = Path(fabsim.__file__).parent


def call(package, before="", **environment):
    inherited = {key: value for key, value in os.environ.items() if not key.startswith("NUMBA")}
    return subprocess.run(
        [sys.executable, "-B", "-c", before + REPORT],
        cwd=package.parent,
        env=inherited | environment,
        capture_output=True,
        text=True,
        check=True,
    )


def cached(package):
    return sorted((package / "__pycache__").iterdir())


@pytest.fixture(scope="module")
def compiled(tmp_path_factory):
    """A copy of the decorator, with a kernel that calls one in another file, run once."""
    folder = tmp_path_factory.mktemp("compiled") / "fabsim"
    shutil.copytree(SOURCE / "runtime", folder / "runtime", ignore=shutil.ignore_patterns("__py*"))
    shutil.copy(SOURCE / "errors.py", folder)
    (folder / "__init__.py").touch()
    (folder / "caller.py").write_text(CALLER)
    (folder / "callee.py").write_text(CALLEE.format(10))
    assert call(folder).stdout == "11 0\n"
    return folder


@pytest.fixture
def package(compiled, tmp_path):
    """That package and its cache, in another place and with other dates."""
    return shutil.copytree(compiled, tmp_path / "fabsim", copy_function=shutil.copy)


def test_place_dates_line_endings_comments_and_docstrings_do_not_recompile(package):
    source = CALLEE.format("10  # lots").replace("():", '():\n    """Ten."""\n')
    (package / "callee.py").write_text(f'"""A module."""\n{source}', newline="\r\n")
    assert call(package).stdout == "11 1\n"


def test_editing_a_callee_recompiles_its_caller_and_clears_the_old_files(package):
    for name in ("gone.f.0.0.nbc", "caller.shifted-5.py311.nbi", "caller.shifted.0.0.0.partial"):
        (package / "__pycache__" / name).touch()
    old = cached(package)
    (package / "callee.py").write_text(CALLEE.format(20))
    assert call(package).stdout == "21 0\n"
    assert len(cached(package)) == 1
    assert not set(old) & set(cached(package))


def test_editing_the_linker_recompiles(package):
    with (package / "runtime" / "linking.py").open("a") as file:
        file.write("EDITED = True\n")
    assert call(package).stdout == "11 0\n"


def test_listeners_hear_of_compiling_and_not_of_loading(package):
    listen = (
        "from fabsim.runtime.reporting import on_compiling as c; c.append(lambda: print('!')); "
    )
    assert call(package, listen).stdout == "11 1\n"
    cached(package)[0].unlink()
    assert call(package, listen).stdout == "!\n11 0\n"


@pytest.mark.slow
def test_another_process_compiles_what_is_not_cached(package):
    (package / "rehearsal.py").write_text("from fabsim.caller import shifted; shifted(1)")
    cached(package)[0].unlink()
    beside = """
import time
from fabsim.caller import shifted
from fabsim.runtime.compiling import compiling_beside
with compiling_beside("fabsim.rehearsal", shifted, wanted=True):
    deadline = time.monotonic() + 120
    while not shifted._cache.has_files() and time.monotonic() < deadline:
        time.sleep(0.05)
"""
    assert call(package, beside).stdout == "11 1\n"


@pytest.mark.skipif(os.name == "nt", reason="needs a limit on the size of files")
def test_a_failed_save_does_not_bring_the_old_code_back(package):
    (package / "callee.py").write_text(CALLEE.format(20))
    assert "cannot be cached" in call(package, FULL_DISK).stderr
    assert cached(package) == []
    assert call(package).stdout == "21 0\n"


@pytest.mark.slow
@pytest.mark.parametrize("other", [{"NUMBA_CPU_NAME": "generic"}, {"NUMBA_BOUNDSCHECK": "1"}])
def test_other_cpus_and_settings_have_files_of_their_own(package, other):
    assert call(package, **other).stdout == "11 0\n"
    assert len(cached(package)) == 2
    assert call(package).stdout == call(package, **other).stdout == "11 1\n"


def test_with_nowhere_to_cache_kernels_run_and_say_so_once(package):
    # Files where the folders should be stop even root, which permissions do not.
    shutil.rmtree(package / "__pycache__")
    (package / "__pycache__").touch()
    nowhere = str(package / "__pycache__")
    done = call(package, HOME=nowhere, XDG_CACHE_HOME=nowhere)
    assert done.stdout == "11 0\n"
    assert done.stderr.count("cannot be cached") == 1


def test_a_damaged_cache_is_compiled_again(package):
    [caller] = cached(package)
    whole = caller.read_bytes()
    caller.write_bytes(whole[:40])
    assert call(package).stdout == "11 0\n"
    content = bytearray(whole)
    content[content.index(b"shifted")] ^= 1  # it can still be unpickled
    caller.write_bytes(content)
    assert call(package).stdout == "11 0\n"
    assert call(package).stdout == "11 1\n"


@pytest.mark.parametrize(
    "source",
    [
        'x = "# {}"',
        "x = '\\\\' + '\\'# {}'",
        'x = f(\n    """{}"""\n)',
        'x = {{\n    1:\n    """{}"""\n}}',
        'def f():\n    """{}""".join(x)\n',
        "x = '''\ndef f():\n    \"\"\"{}\"\"\"\n'''",
        "# it's\nx = {}  # isn't",
    ],
)
def test_what_only_looks_like_a_comment_or_a_docstring_counts(source):
    assert code_only(source.format(1)) != code_only(source.format(2))


def test_the_engines_code_is_all_kept_as_pythons_own_parser_sees_it():
    for path in (SOURCE / "engine" / "compiled").glob("*.py"):
        source = path.read_text(encoding="utf-8")
        tree = ast.parse(source)
        for node in ast.walk(tree):
            documented = isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef)
            if documented and ast.get_docstring(node):
                del node.body[0]
        if all(getattr(node, "body", True) for node in ast.walk(tree)):
            assert ast.dump(ast.parse(code_only(source))) == ast.dump(tree), path

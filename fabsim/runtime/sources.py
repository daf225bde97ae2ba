"""A digest of the source code that a kernel is compiled from.

It covers the kernel's module and every project module that this imports at its top level, directly
or not. It depends on their code alone: not on their place, dates, line endings, comments or
docstrings. Regular expressions do this, since parsing would add several times as much to a start.
"""

import functools
import hashlib
import re
from pathlib import Path

_ROOT = Path(__file__).parents[2]
# All that the decorator decides is among a kernel's options, which have a digest of their own.
_DECORATOR = Path(__file__).with_name("compiling.py")
_LINKER = Path(__file__).with_name("linking.py")  # shapes all machine code

_MODULE = r"((?:fabsim|metamodel|planning|experiments)[\w.]*)"
_IMPORT = re.compile(rf"^(?:from|import) {_MODULE}(?: import (\([^)]*\)|.*))?", re.MULTILINE)
_LONG = r'"""(?:[^"\\]++|\\[\s\S]|"(?!""))*+"""'
_SHORT = r'"(?:[^"\\\n]++|\\[\s\S])*+"'
_STRING = "|".join(form.replace('"', quote) for form in (_LONG, _SHORT) for quote in "\"'")
# Each pattern's groups are what it keeps. Strings are matched so that nothing in them is touched.
_COMMENT = re.compile(rf"({_STRING})|#.*")
_BLANK = re.compile(rf"({_STRING})|\s*(\n)")
_DOCSTRING = re.compile(rf"(?:\A\n?|(^ *(?:def |class |\)).*:\n) +)r?{_LONG}\n|({_STRING})", re.M)


@functools.cache
def source_digest(path: Path) -> str:
    """16 hexadecimal digits for the module at `path` and the project modules that it imports."""
    seen, pending = {_DECORATOR}, [path, _LINKER]
    digests = []
    while pending:
        if (module := pending.pop()) not in seen:
            seen.add(module)
            digest, imported = _scan(module)
            digests.append(digest)
            pending.extend(imported)
    return hashlib.sha256(b"".join(sorted(digests))).hexdigest()[:16]


def code_only(source: str) -> str:
    """`source` without its comments, blank lines and docstrings."""
    for pattern in (_COMMENT, _BLANK, _DOCSTRING):
        source = pattern.sub(lambda match: "".join(match.groups("")), source)
    return source.strip()


@functools.cache
def _scan(module: Path) -> tuple[bytes, list[Path]]:
    """The digest of one module's code, and the project's files that it imports."""
    code = code_only(module.read_text(encoding="utf-8", errors="backslashreplace"))
    files = []
    for package, names in _IMPORT.findall(code):
        folder = _ROOT.joinpath(*package.split("."))
        files.append(folder.with_suffix(".py"))
        files.extend(folder / f"{name}.py" for name in re.findall(r"\w+", names))
    digest = hashlib.sha256(f"{module.name}\n{code}".encode()).digest()
    return digest, [file for file in files if file.is_file()]

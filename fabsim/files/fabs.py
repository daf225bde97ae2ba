"""Finding and reading a fab."""

import os
from pathlib import Path

from fabsim.errors import InputError, suggest
from fabsim.fab.model import Fab
from fabsim.files.text import WORKBOOK, binary_format, read_bytes
from fabsim.files.toml import read_toml_fab

_BUNDLED = {"nine-station": Path(__file__).parents[1] / "data" / "nine-station.toml"}


def load_fab(source: str | Path) -> Fab:
    """Read a fab.

    Args:
        source: A TOML file, an xlsx workbook, a folder in the SMT2020 format, or the bundled
            ``"nine-station"``. The problem.json of a result folder gives the fab planned for.

    Returns:
        The checked, immutable fab, with every time in minutes.

    >>> len(load_fab("nine-station").stations)
    9
    """
    if not isinstance(source, str | os.PathLike) or not str(source):
        raise InputError(
            f"the fab is {source!r:.60}: give a TOML file, a workbook, a folder or nine-station"
        )
    path = Path(source)
    # A folder of results may well be called after the bundled fab, so the name comes first.
    if isinstance(source, str) and source in _BUNDLED:
        path = _BUNDLED[source]
    try:
        is_folder, exists = path.is_dir(), path.exists()
        neighbours = (
            []
            if exists
            else [str(file) for kind in ("*.toml", "*.xlsx") for file in path.parent.glob(kind)]
        )
    except OSError as error:
        raise InputError(f"{path}: cannot read ({error.strerror}); check the path") from error
    if is_folder:
        from fabsim.files.smt2020.reader import read_smt2020

        return read_smt2020(path)
    if not exists:
        remedy = suggest(str(source), [*_BUNDLED, *sorted(neighbours)])
        raise InputError(f"{source}: no such fab file or folder; {remedy}")
    if path.suffix.lower() in (".txt", ".1l", ".def") and (path.parent / "part.txt").exists():
        raise InputError(f"{path} is one table of an SMT2020 model; give its folder instead")
    if path.name == "problem.json":
        return _stored_fab(path)
    binary = binary_format(read_bytes(path)) if path.is_file() else None
    if binary == WORKBOOK or (binary == "a zip archive" and path.suffix.lower() == ".xlsx"):
        from fabsim.files.smt2020.reader import read_workbook_fab

        return read_workbook_fab(path)
    if binary:
        raise InputError(
            f"{path}: is {binary}, but a fab is a TOML file, an xlsx workbook or a folder of "
            "SMT2020 tables; `fabplan examples` writes one to edit"
        )
    return read_toml_fab(path)


def _stored_fab(path: Path) -> Fab:
    from fabsim.campaign.records import damaged, read_record

    remedy = "give the fab's own file"
    content = read_record(path, "problem", remedy)
    try:
        return Fab.model_validate(content["fab"])
    except (ValueError, LookupError) as error:
        raise damaged(path, "problem", error, remedy) from error

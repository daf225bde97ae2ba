"""Files and folders whose names come from the page."""

import base64
import re
from itertools import count
from pathlib import Path
from typing import Literal

from pydantic import BaseModel

from experiments.web.scenario import FieldErrors
from fabsim.files.atomic import atomic_write

Role = Literal["fab", "demand", "wip", "calendar", "limits", "forecast_history", "model", "orders"]

_TABLES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xls", ".xlsb", ".ods", ".parquet")
_SUFFIXES = {"fab": (".toml", ".xlsx", ".txt", ".1l", ".def"), "model": (".json",)}


class Upload(BaseModel):
    """One file. `content` is in base 64."""

    role: Role
    name: str
    content: str


def write_upload(folder: Path, upload: Upload) -> Path:
    """Write a file of a kind that its role allows into `folder`, and return its path."""
    name, suffixes = upload.name, _SUFFIXES.get(upload.role, _TABLES)
    if re.search(r"[/\\]", name):
        raise PermissionError(f"{name[:80]!r} is a path, and not a file's name")
    if not name.lower().endswith(suffixes):
        kinds = ", ".join(suffixes)
        raise FieldErrors({upload.role: f"{name[:80]}: cannot be used here; give one of {kinds}"})
    try:
        content = base64.b64decode(upload.content, validate=True)
    except ValueError:
        raise FieldErrors({upload.role: f"{name[:80]}: was damaged; choose it again"}) from None
    path = folder / re.sub(r"[^\w .()-]", "_", name[-60:])
    with atomic_write(path) as file:
        file.write(content)
    return path


def file_name(name: str) -> str:
    """`name` as part of a file's name that every system and shell takes as it is."""
    stem = re.sub(r"[\W_]+", "-", name.lower())[:40].strip("-") or "scenario"
    return f"{stem}-1" if re.fullmatch(r"con|prn|aux|nul|(com|lpt)\d|removed", stem) else stem


def unused_path(parent: Path, name: str) -> Path:
    paths = (parent / (file_name(name) + f"-{n}" * (n > 1)) for n in count(1))
    return next(path for path in paths if not (path.exists() or path.is_symlink()))

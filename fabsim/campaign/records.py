"""JSON files that the program writes for itself: a kind, a format version and a checksum."""

import hashlib
import json
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from fabsim import limits
from fabsim.errors import InputError
from fabsim.files.atomic import write_text
from fabsim.files.text import read_bytes

# By kind; the others are at 1. Version 2 only adds keys, so one reader serves both.
_FORMAT_VERSIONS = {"campaign": 2, "model": 2}


class DamagedRecord(InputError):
    """The file is not as the program wrote it."""


def checksum(content: Any) -> str:
    """A digest of JSON data that does not depend on spacing or on the order of keys."""
    text = json.dumps(content, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()


def write_record(path: str | Path, kind: str, content: dict[str, Any]) -> None:
    """Write `content` as a file of this kind, atomically."""
    record = {
        "format": f"fabplan-{kind}",
        "format_version": _FORMAT_VERSIONS.get(kind, 1),
        "checksum": checksum(content),
        "content": content,
    }
    text = json.dumps(record, separators=(",", ":"), allow_nan=False) + "\n"
    if len(text) > limits.MAX_FILE_BYTES:  # it could not be read back
        raise InputError(
            f"{path}: the {kind} would take {len(text) // 2**20} MB, over the limit of "
            f"{limits.MAX_FILE_BYTES // 2**20} MB; use fewer or smaller WIP snapshots"
        )
    write_text(path, text)


def read_record(path: str | Path, kind: str, remedy: str) -> dict[str, Any]:
    """The content of a file of this kind. `remedy` ends the message if it is damaged."""
    stored = read_bytes(path)
    try:
        record = json.loads(stored)  # in any Unicode encoding
        found = checksum(record.get("content"))
    except (ValueError, RecursionError, AttributeError):
        raise DamagedRecord(f"{path}: not a fabplan {kind}, or a damaged one; {remedy}") from None
    if record.get("format") != f"fabplan-{kind}":
        raise DamagedRecord(f"{path}: not a fabplan {kind}; {remedy}")
    version, newest = record.get("format_version"), _FORMAT_VERSIONS.get(kind, 1)
    if isinstance(version, int) and version > newest:
        raise InputError(
            f"{path}: this {kind} has format version {version}, and this fabplan reads up to "
            f"{newest}; upgrade fabplan"
        )
    content = record.get("content")
    known = version in range(1, newest + 1)
    if not known or record.get("checksum") != found or type(content) is not dict:
        raise damaged(path, kind, "its checksum does not match", remedy)
    return content


def damaged(path: str | Path, kind: str, cause: str | Exception, remedy: str) -> DamagedRecord:
    """The one-line error for a file whose content cannot be used."""
    if isinstance(cause, ValidationError):
        first = cause.errors()[0]
        cause = f"{'.'.join(map(str, first['loc']))}: {first['msg']}"
    reason = " ".join(str(cause).split())[:200]
    return DamagedRecord(f"{path}: the {kind} is damaged or was edited ({reason}); {remedy}")

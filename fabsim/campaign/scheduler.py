"""Finds a Dask scheduler, and checks that it is encrypted and of our version of Dask."""

import ipaddress
import json
import time
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from fabsim.errors import InputError, warn
from fabsim.files.text import read_bytes

_QUIET_SECONDS = 15.0  # a scheduler that was started along with us takes a moment
_WRITING_SECONDS = 2.0  # Dask does not write its file atomically


def scheduler_address(scheduler: str, patience: float) -> str:
    """The address that `scheduler` is, or that the scheduler file of this name gives.

    A name that ends in ``.json`` is waited for, for up to `patience` seconds.
    """
    if not (scheduler := scheduler.strip()):
        raise InputError("the scheduler's address is empty: give its file, such as scheduler.json")
    path = Path(scheduler)
    if "://" in scheduler or not (path.suffix.lower() == ".json" or path.is_file()):
        return scheduler
    if not _appears(path, min(patience, _QUIET_SECONDS)) and patience > _QUIET_SECONDS:
        warn(f"{path} does not exist yet; waiting up to {patience:g} s for a scheduler to write it")
    if not _appears(path, patience - _QUIET_SECONDS):
        raise InputError(
            f"{path}: no such scheduler file after {patience:g} s; start `dask scheduler` with "
            "this --scheduler-file"
        )
    deadline = time.monotonic() + _WRITING_SECONDS
    while time.monotonic() < deadline:
        content = read_bytes(path)
        with suppress(ValueError, LookupError, TypeError, RecursionError):
            if isinstance(address := json.loads(content)["address"], str):
                return address
        time.sleep(0.1)
    raise InputError(f"{path}: not a scheduler file; give the --scheduler-file of `dask scheduler`")


def check_encryption(address: str) -> None:
    """Warn of a scheduler on a network that takes work from anyone."""
    try:
        parts = urlsplit(address if "://" in address else f"tcp://{address}")
    except ValueError:
        return  # Dask will refuse it
    local = parts.hostname == "localhost"
    with suppress(ValueError):
        local = ipaddress.ip_address(parts.hostname or "").is_loopback
    if parts.scheme in ("tcp", "ws") and not local:
        warn(
            f"{address} does not use TLS, so anyone who can reach it can run code on its workers; "
            "the manual's page on campaigns shows how to turn TLS on"
        )


def version_mismatch(versions: dict[str, Any]) -> str | None:
    """The first difference from our Dask in the result of ``Client.get_versions``, with both."""
    ours = versions["client"]["packages"]
    others = {"the scheduler": versions["scheduler"]}
    others |= {f"worker {address}": found for address, found in versions["workers"].items()}
    for place, found in others.items():
        for package in ("dask", "distributed"):
            theirs = found.get("packages", {}).get(package)
            if theirs and theirs != ours[package]:
                return (
                    f"{place} has {package} {theirs} and this machine has {ours[package]}: "
                    "install the same version everywhere"
                )
    return None


def _appears(path: Path, seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not path.exists() and time.monotonic() < deadline:
        time.sleep(0.1)
    return path.exists()

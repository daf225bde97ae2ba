"""How long work tells its caller what it is busy with."""

from collections.abc import Callable

on_compiling: list[Callable[[], None]] = []
"""Each is called before a kernel is compiled, and not when one is loaded from the cache."""


def begin_stage(progress: object, name: str) -> None:
    """Say what the next calls of `progress` count, if it has a method ``stage`` to be told by."""
    if stage := getattr(progress, "stage", None):
        stage(name)

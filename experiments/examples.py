"""Example files for a user to copy and edit."""

from importlib.resources import files
from pathlib import Path

from fabsim.errors import warn
from fabsim.files.atomic import atomic_write


def write_examples(folder: str | Path) -> list[Path]:
    """Write the bundled examples into `folder`.

    A file of the same name that differs is the user's work, so it is kept, with a warning.

    Args:
        folder: Made if need be.

    Returns:
        The examples' paths.
    """
    sources = [files("fabsim") / "data" / "nine-station.toml"]
    sources += sorted((files("experiments") / "data").iterdir(), key=lambda source: source.name)
    targets = [Path(folder) / source.name for source in sources]
    for source, target in zip(sources, targets, strict=True):
        content = source.read_bytes()
        if not target.exists():
            with atomic_write(target) as file:
                file.write(content)
        elif target.read_bytes() != content:
            warn(f"{target} differs from the example and is kept; delete it to get a new copy")
    return targets

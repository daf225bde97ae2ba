"""A user's own policy, from a Python file."""

import runpy
import sys
from pathlib import Path

from fabsim.errors import InputError, suggest
from planning.feedback.loop import describe_failure
from planning.feedback.policy import Policy


def load_policy(reference: str) -> tuple[str, Policy]:
    """Run the file of ``FILE.py:NAME``, and return the name and the function that it defines."""
    file, _, name = reference.rpartition(":")
    if not (file and name.isidentifier()):
        raise InputError(f"the policy is {reference!r}: use FILE.py:NAME, as in mine.py:chase")
    if not Path(file).is_file():
        raise InputError(f"{file}: no such file; check the name and the folder")
    # As for a script, so that it can import its neighbours.
    if (folder := str(Path(file).resolve().parent)) not in sys.path:
        sys.path.append(folder)
    try:
        defined = runpy.run_path(file)
    except Exception as error:
        raise InputError(f"{file}: {describe_failure(error)}") from error
    if name not in defined:
        functions = [key for key, value in defined.items() if callable(value)]
        raise InputError(f"{file}: defines no policy {name!r}; {suggest(name, functions)}")
    return name, defined[name]

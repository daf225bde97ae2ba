"""What the ``fabplan control`` commands share."""

import re
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from experiments.cli.arguments import check_numeral
from fabsim.errors import InputError

Out = Annotated[
    Path | None, Parameter(help="A folder for report.html, with the plots, and run.csv.")
]
Product = Annotated[
    str | None, Parameter(help="The product to read from a history that has several.")
]
# Text, since a list may start with a minus sign.
Numbers = Annotated[str | None, Parameter(allow_leading_hyphen=True)]


def numbers(option: str, text: str) -> list[float]:
    """Read ``1100,950``."""
    parts = [part.strip() for part in text.split(",")]
    if any(not part or re.match(r"0\d", part) for part in parts):
        raise InputError(
            f"{option} is {text[:80]!r}: use numbers with commas between them and no thousands "
            "separators, as in 1000,50.5"
        )
    for part in parts:
        check_numeral(option, part)
    return [float(part) for part in parts]


def refuse_unused(needed: str, **options: object) -> None:
    """Refuse any of `options` that is given, since it would do nothing without `needed`."""
    for name, value in options.items():
        if value is not None:
            raise InputError(f"--{name.replace('_', '-')} needs {needed}")

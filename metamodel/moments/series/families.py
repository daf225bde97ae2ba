"""The three families of time series in Li (2015), section 5.1.1."""

from typing import Literal, get_args

from fabsim.errors import InputError, suggest

Family = Literal["ar", "inar", "sinar"]
FAMILIES: tuple[Family, ...] = get_args(Family)
AR, INAR, SINAR = range(3)
"""The families' places in `FAMILIES`, by which kernels know them."""

MAX_COUNT = 20_000
"""The largest mean of an integer series. Thinning takes time in proportion to it."""
MAX_DISPERSION = 100.0
"""The largest ratio of variance to mean of an integer innovation; it bounds the tables' width."""


def check_family(name: str, family: str) -> Family:
    """Return `family`, or raise `InputError` for the option `name`."""
    if family not in FAMILIES:
        raise InputError(f"{name} is {family!r}; {suggest(str(family), FAMILIES)}")
    return family


def title(family: Family, order: int) -> str:
    """The dissertation's name, as in ``N-INAR(2)``."""
    return f"N-{family.upper()}({order})"

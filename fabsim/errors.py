"""The one error and the one warning that users see."""

import difflib
import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. The message is one line: where, which value, and the remedy."""


class FabplanWarning(UserWarning):
    """The result stands, but the user should know something about it."""


def warn(message: str) -> None:
    """Issue a `FabplanWarning` on behalf of the caller."""
    warnings.warn(message, FabplanWarning, stacklevel=3)


def suggest(name: str, known: Iterable[str]) -> str:
    """The remedy for an unknown name: its nearest match, or else the choices."""
    choices = list(known)
    by_folded = {choice.casefold(): choice for choice in choices}
    close = difflib.get_close_matches(name.casefold()[:200], by_folded, n=1)
    if close:
        return f"did you mean {by_folded[close[0]]!r}?"
    if not choices:
        return "none is defined"
    shown = ", ".join(map(repr, choices[:10]))
    return f"choose from {shown}{', ...' if len(choices) > 10 else ''}"

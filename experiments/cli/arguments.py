"""Checks of every command's arguments as they were typed, before the parser converts them."""

import math
import re
from contextlib import suppress
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin

from cyclopts import App, ArgumentCollection

from fabsim.errors import InputError, warn

_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,' \u00a0\u202f])[0-9]{3}(\1[0-9]{3})*")
# These guard their own --out, or write no name that another command does.
_OWN_FILES = ("campaign", "calibrate", "examples", "fit", "reproduce", "validate")


def check_arguments(_: App, words: tuple[str, ...], arguments: ArgumentCollection) -> None:
    """Refuse a number that would be rounded or misread, and an --out that is another command's."""
    for argument in arguments:
        if kind := number_type(argument.hint):
            for token in argument.tokens:
                if token.value not in _choices(argument.hint):
                    check_numeral(token.keyword or argument.name, token.value, kind)
    for argument in arguments:
        if "--out" in argument.names and words[0] not in _OWN_FILES:
            out = argument.tokens[-1].value if argument.tokens else argument.field_info.default
            if isinstance(out, str | Path):
                _check_out(Path(out), " ".join(words))


def number_type(hint: Any) -> type | None:
    """`float` or `int`, if that is what the values of an option of this type are read as."""
    kinds = {type(leaf) if isinstance(leaf, int) else leaf for leaf in _leaves(hint)}
    return None if str in kinds else float if float in kinds else int if int in kinds else None


def check_numeral(option: str, text: str, kind: type = float) -> None:
    """Raise `InputError` unless an `int` or a `float` can hold `text`; warn if it may be 1000s."""
    if remedy := _remedy(text.strip(), kind):
        raise InputError(f"{option} is {text[:80]!r}: {remedy}")
    if _GROUPED.fullmatch(text := text.strip()):
        warn(
            f"{option} is {text!r}, which is read as {float(text):g}; if the point marks "
            f"thousands, write {text.replace('.', '')}"
        )


def by_product(option: str, text: str) -> float | dict[str, float]:
    """Read ``12`` or ``A=12,B=15``."""
    if "=" not in text:
        return _amount(option, text)
    values = {}
    # Only a comma that leads to the next name ends an entry, so A=1,5 is seen for what it is.
    for entry in re.split(r",(?=[^,]*=)", text.strip().strip(",")):
        name, sign, number = (part.strip() for part in entry.rpartition("="))
        if not (name and sign) or re.search("=.*;", name):
            raise InputError(
                f"{option} is {text[:80]!r}: give numbers by product with commas between them, as "
                "in A=12.5,B=15"
            )
        if name in values:
            raise InputError(f"{option} is {text[:80]!r}: give each product once")
        values[name] = _amount(f"{option} of {name[:80]!r}", number)
    return values


def _amount(option: str, text: str) -> float:
    """Lots or money, which may well run into thousands: so 10.000 is refused, as in a table."""
    if _GROUPED.fullmatch(text := text.strip()) and _decimal(text) is not None:
        fraction = f"{float(text):g}" if text.endswith("0") else f"{text}0"
        raise InputError(
            f"{option} is {text!r}: separators differ between countries; write "
            f"{text.replace('.', '')} or {fraction}"
        )
    check_numeral(option, text)
    return float(text)


def _remedy(text: str, kind: type) -> str | None:
    readings = []
    if grouped := _GROUPED.fullmatch(text):
        readings.append(text.replace(grouped[1], ""))
    number = _decimal(text)
    if number is not None and not (grouped and kind is int):
        return _out_of_range(number, kind)
    if kind is int:
        with suppress(ValueError):
            int(text, 0)  # such as a seed in hexadecimal
            return None
    elif text.endswith("%") and (share := _decimal(text[:-1].replace(",", "."))) is not None:
        return f"for a fraction, write {float(share) / 100:.12g}"
    other = _decimal(text.replace(",", "."))
    if other is not None and not _out_of_range(other, kind):
        readings.append(f"{float(other):.15g}")
    if readings:
        return f"separators differ between countries; write {' or '.join(readings)}"
    return f"give one {'whole number, such as 12' if kind is int else 'plain number, such as 0.95'}"


def _out_of_range(number: Decimal, kind: type) -> str | None:
    if number.is_finite() and math.isinf(float(number)):
        return "it is too large; give a smaller number"
    if kind is int and not (number.is_finite() and number == number.to_integral_value()):
        return "give a whole number"
    return "it is too small; give 0 or a larger number" if number and not float(number) else None


def _decimal(text: str) -> Decimal | None:
    with suppress(InvalidOperation):
        if not (number := Decimal(text)).is_nan():
            return number
    return None


def _leaves(hint: Any) -> list[Any]:
    """The plain types and the literal values within a type such as ``tuple[int, int] | None``."""
    parts = get_args(hint)
    if get_origin(hint) is Literal:
        return list(parts)
    if get_origin(hint) is Annotated:
        parts = parts[:1]
    return [leaf for part in parts for leaf in _leaves(part)] if parts else [hint]


def _choices(hint: Any) -> list[str]:
    return [leaf for leaf in _leaves(hint) if isinstance(leaf, str)]


def _check_out(out: Path, command: str) -> None:
    from planning.result_folder import REPORT_FILE, check_out

    folder = out.parent if out.name.lower() == REPORT_FILE else out
    check_out(folder, "optimize" if command == "demo" else command)

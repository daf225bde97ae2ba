"""Weekly hours in which no job starts. A week runs from Monday 00:00, in minutes."""

import re
from collections.abc import Iterable
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator

from fabsim.errors import InputError
from fabsim.fab.messages import quoted
from fabsim.fab.schema import MINUTES_PER_DAY, MINUTES_PER_WEEK

Spans = list[tuple[float, float]]

_DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_MOMENT = r"(?:([a-z]{3,9})\.?)?\s*(?:(\d{1,2}):([0-5]\d))?"
_SPAN = re.compile(rf"{_MOMENT}(?:\s*(?:[-–—]|\bto\b)\s*{_MOMENT})?")


def closed_spans(texts: Iterable[str]) -> Spans:
    """The hours as sorted, separate (start, end) within one week."""
    spans = []
    for start, end in (span for text in texts for span in _parse(text)):
        spans += [(start, min(end, MINUTES_PER_WEEK)), (0, end - MINUTES_PER_WEEK)]
    return merged(spans)


def merged(spans: Iterable[tuple[float, float]]) -> Spans:
    """The union of `spans`, sorted."""
    union: Spans = []
    for start, end in sorted(span for span in spans if span[1] > span[0]):
        if union and start <= union[-1][1]:
            start, before = union.pop()
            end = max(end, before)
        union.append((start, end))
    return union


def _parse(text: str) -> Spans:
    """``Sat 00:00 - Mon 00:00``, ``Sun 06:00 - 18:00``, ``Sat - Sun``, or each day's."""
    fault = InputError(f'{quoted(text)} is no span of a week; write it as "Sat 00:00 - Mon 00:00"')
    if not (match := _SPAN.fullmatch(text.strip().casefold())):
        raise fault
    first, hour, minute, last, end_hour, end_minute = match.groups()
    days = [
        [n for n, day in enumerate(_DAYS) if day.startswith(name or "")]
        for name in (first, last or first)
    ]
    if not all(days) or (hour is None) != (end_hour is None) or not (first or (hour and not last)):
        raise fault
    begin = 60 * int(hour or 0) + int(minute or 0)
    end = MINUTES_PER_DAY if hour is None else 60 * int(end_hour) + int(end_minute)
    if max(begin, end) > MINUTES_PER_DAY:
        raise fault
    period = MINUTES_PER_WEEK if last or hour is None else MINUTES_PER_DAY
    length = (end - begin + (days[1][0] - days[0][0]) * MINUTES_PER_DAY) % period
    if not length and begin == end:
        raise InputError(f"{quoted(text)} ends when it begins; give a later end")
    starts = ((day * MINUTES_PER_DAY + begin) % MINUTES_PER_WEEK for day in days[0])
    return [(start, start + (length or period)) for start in starts]


def _as_list(value: Any) -> Any:
    return (value,) if isinstance(value, str) else value


def _checked(texts: tuple[str, ...]) -> tuple[str, ...]:
    closed_spans(texts)
    return texts


WeeklyHours = Annotated[tuple[str, ...], BeforeValidator(_as_list), AfterValidator(_checked)]

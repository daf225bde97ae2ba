"""Columns of times as minutes on one clock, whose zero is a Monday at 00:00."""

import re
import zoneinfo
from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from fabsim.calibration.findings import Findings
from fabsim.calibration.reading.blocks import LongTable
from fabsim.errors import InputError, suggest
from fabsim.fab.schema import MINUTES_PER_DAY
from fabsim.files.tables.dates import ORDERS, read_date
from fabsim.files.tables.headers import TIME_UNITS
from fabsim.files.tables.table import shown

Minutes = NDArray[np.float64]
EPOCH = datetime(1970, 1, 5)
_AFTER_UNIX = 4 * MINUTES_PER_DAY
_STAMP = (
    r"(?i)^(?P<day>.+?)(?:[ T,]+(?P<hour>\d{1,2}):(?P<minute>[0-5]\d)"
    r"(?::(?P<second>[0-5]\d(?:[.,]\d+)?))? ?(?P<half>[AP]M)?"
    r" ?(?P<offset>Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?)?$"
)
_NUMBER = r"^[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d{1,2})?$"


def read_numbers(column: Any) -> Minutes:
    """A column's numbers, with either decimal mark; NaN for anything else."""
    if pa.types.is_string(column.type):
        numeric = pc.if_else(pc.match_substring_regex(column, _NUMBER), column, None)
        column = pc.replace_substring(numeric, ",", ".")
    values = np.asarray(column.cast(pa.float64(), safe=False).fill_null(np.nan))
    return np.where(np.abs(values) < 1e15, values, np.nan)


class HistoryClock:
    """Reads the times of a history and of its log of states.

    Times with a UTC offset, and all times if `zone` is given, are read as UTC. `wall_shift` then
    moves them to the wall clock at the end of the history.

    Attributes:
        dated: Whether the times are dates and not plain numbers; None until one is read.
    """

    def __init__(self, zone: str | None, order: str | None, unit: str | None) -> None:
        if zone is not None and zone not in zoneinfo.available_timezones():
            remedy = suggest(zone, sorted(zoneinfo.available_timezones()))
            raise InputError(f"unknown time zone {shown(zone)}; {remedy}")
        for name, value, known in (("date order", order, ORDERS), ("time unit", unit, TIME_UNITS)):
            if value is not None and value not in known:
                raise InputError(f"unknown {name} {shown(value)}; {suggest(value, known)}")
        self.zone, self._given_order, self._unit = zone, order, unit
        self.dated: bool | None = None
        self._order = "ymd"
        self._stored_zone: str | None = None
        self._latest: dict[float, float] = {}  # by UTC offset, the latest time that has it
        self._has_local = self._in_minutes = False

    def prepare(self, table: LongTable, names: Sequence[str]) -> None:
        """Read as far as it takes to tell numbers from dates, and the order of day and month."""
        days: set[str] = set()
        doubt = None
        for block in table.blocks(Findings()):
            for column in (block[name].drop_null() for name in names if name in block):
                if not len(column):
                    continue
                dated = _holds_dates(column)
                if self.dated not in (None, dated):
                    raise InputError(
                        f"{table.source}: some times are dates and others plain numbers; write "
                        "all of them as in 2026-01-26 06:00"
                    )
                self.dated = dated
                if dated and pa.types.is_string(column.type):
                    days.update(pc.extract_regex(column, _STAMP).field("day").unique().to_pylist())
            self._order, doubt = _settle_order(days, self._given_order)
            if self.dated is not None and doubt is None:
                return
        if doubt is not None:
            raise InputError(
                f"{table.source}: {shown(doubt)} could be read in more than one order; give "
                f"--date-order {', '.join(ORDERS)}"
            )

    def read(self, table: LongTable, name: str, column: Any, findings: Findings) -> Minutes:
        """Minutes since `EPOCH`; NaN where a cell is empty or unreadable."""
        if not self.dated or name == "duration":
            return self._spans(table, name, column, findings)
        if pa.types.is_string(column.type):
            minutes, offsets = self._parse(column)
        else:
            zone = getattr(column.type, "tz", None)
            self._stored_zone = zone or self._stored_zone
            minutes = _to_minutes(column)
            offsets = np.full(len(minutes), 0.0 if zone else np.nan)
        local = np.isnan(offsets) & ~np.isnan(minutes)
        utc = minutes - np.nan_to_num(offsets)
        for offset in np.unique(offsets[~local & ~np.isnan(minutes)]).tolist():
            latest = np.nanmax(utc[offsets == offset])
            self._latest[offset] = max(self._latest.get(offset, latest), latest)
        if self.zone and local.any():
            utc[local] = _from_zone(minutes[local], self.zone)
            findings.count("ambiguous_times", np.isnan(utc[local]).sum())
        self._has_local |= bool(local.any())
        if self._has_local and self._latest and not self.zone:
            raise InputError(
                f"{table.source}: some times have a UTC offset and others have none; give the "
                "zone of the others, as in --time-zone Europe/Berlin"
            )
        return utc

    def _spans(self, table: LongTable, name: str, column: Any, findings: Findings) -> Minutes:
        if pa.types.is_duration(column.type):
            return read_numbers(column.cast(pa.duration("ms"), safe=False).cast(pa.int64())) / 6e4
        values, unit = read_numbers(column), table.units[name] or self._unit
        if unit is None:
            known = values[~np.isnan(values)]
            low, high = np.quantile(known, [0.05, 0.95]) if len(known) else (0, 0)
            # A spreadsheet counts days from 1900, and Unix counts seconds from 1970.
            if (36_000 < low <= high < 60_000 or low > 1e8) and not self._in_minutes:
                raise InputError(
                    f"{table.source}, column {shown(table.header[name])}: {low:.0f} looks like a "
                    "date stored as a number; export dates or, if it is none, give --time-unit"
                )
            self._in_minutes |= name != "duration"
            findings.assume("Times without a unit are in minutes")
        return values * TIME_UNITS[unit or "min"]

    def _parse(self, column: Any) -> tuple[Minutes, Minutes]:
        """Each time as it is written, and its UTC offset in minutes: NaN if it has none."""
        try:
            return _to_minutes(column), np.full(len(column), np.nan)
        except pa.ArrowInvalid:  # not ISO 8601 throughout, or with offsets
            parts = pc.extract_regex(column.fill_null("?"), _STAMP)

        def looked_up(field: str, meaning: Any) -> Minutes:
            encoded = pc.dictionary_encode(parts.field(field))
            values = np.array([meaning(text) for text in encoded.dictionary.to_pylist()], float)
            return values.take(np.asarray(encoded.indices))

        hours, minutes, seconds = (
            looked_up(field, lambda text: float(text.replace(",", ".") or 0))
            for field in ("hour", "minute", "second")
        )
        half = looked_up("half", lambda text: {"am": 0, "pm": 12}.get(text.lower(), np.nan))
        hours = np.where(np.isnan(half), np.where(hours > 24, np.nan, hours), hours % 12 + half)
        days = looked_up("day", lambda text: _day_minutes(text, self._order))
        return days + 60 * hours + minutes + seconds / 60, looked_up("offset", _offset_minutes)

    @property
    def is_local(self) -> bool:
        """Whether times are wall-clock readings that a clock change would shift unnoticed."""
        return self._has_local and not self.zone

    def wall_shift(self, end: float, findings: Findings) -> float:
        """Minutes to add to what `read` gave, so that `end` is on the fab's wall clock."""
        offsets = sorted(self._latest, key=self._latest.__getitem__)
        written = ", ".join(f"{offset / 60:+g} h" for offset in offsets)
        findings.count("offset_changes", max(len(offsets) - 1, 0), written)
        if self.dated and (zone := self.zone or self._stored_zone):
            moment = pa.array([round((end + _AFTER_UNIX) * 60)], pa.timestamp("s", zone))
            return float(round(_to_minutes(pc.local_timestamp(moment))[0] - end))
        return offsets[-1] if offsets else 0.0

    def moment(self, minutes: float) -> datetime | None:
        """The date of a time, to the second; None if the history has no dates."""
        return EPOCH + timedelta(seconds=round(minutes * 60)) if self.dated else None

    def label(self, minutes: float) -> str:
        """A time as messages show it."""
        moment = self.moment(minutes)
        return f"{moment:%Y-%m-%d %H:%M}" if moment else f"day {minutes / MINUTES_PER_DAY:,.1f}"


def _holds_dates(column: Any) -> bool:
    if pa.types.is_string(column.type):
        return bool(np.isnan(read_numbers(column[:1000])).mean() > 0.5)
    return bool(pa.types.is_timestamp(column.type) or pa.types.is_date(column.type))


def _settle_order(days: Iterable[str], given: str | None) -> tuple[str, str | None]:
    """The order that reads most of `days`, and a day on which orders that do as well disagree."""
    if given:
        return given, None
    texts = sorted(days)
    readings = {order: [read_date(text, order) for text in texts] for order in ORDERS}
    read = {order: sum(map(bool, dates)) for order, dates in readings.items()}
    best = [order for order in ORDERS if read[order] == max(read.values())]
    rivals = zip(texts, *(readings[order] for order in best), strict=True)
    return best[0], next((text for text, *dates in rivals if len(set(dates)) > 1), None)


def _day_minutes(text: str, order: str) -> float:
    day = read_date(text, order)
    return np.nan if day is None or day.tzinfo else (day - EPOCH) / timedelta(minutes=1)


def _offset_minutes(text: str) -> float:
    if parts := re.fullmatch(r"([+-])(\d\d):?(\d\d)?", text):
        return int(parts[1] + "1") * (60 * int(parts[2]) + int(parts[3] or 0))
    return 0.0 if text else np.nan


def _to_minutes(column: Any) -> Minutes:
    zone = getattr(column.type, "tz", None)
    micros = column.cast(pa.timestamp("us", zone), safe=False).cast(pa.int64())
    minutes = np.asarray(micros.cast(pa.float64(), safe=False).fill_null(np.nan)) / 6e7
    # Databases write 0001-01-01 or 9999-12-31 for a time that is not known.
    return np.where(np.abs(minutes) < 1e8, minutes - _AFTER_UNIX, np.nan)


def _from_zone(local: Minutes, zone: str) -> Minutes:
    """UTC of wall-clock times; NaN in the hours that a clock change repeats or skips."""
    whole = np.floor(local)
    stamps = pa.array((whole.astype(np.int64) + _AFTER_UNIX) * 60, pa.timestamp("s"))
    first, last = (
        _to_minutes(pc.assume_timezone(stamps, zone, ambiguous=choice, nonexistent=choice))
        for choice in ("earliest", "latest")
    )
    return np.where(first == last, first + (local - whole), np.nan)

"""The one clock: where a table's weeks lie in time, and where a snapshot's time lies in them."""

from collections.abc import Sequence
from datetime import date, datetime, time, timedelta

from fabsim.errors import InputError, warn
from fabsim.fab.schema import MINUTES_PER_WEEK
from fabsim.fab.snapshot import Snapshot
from fabsim.files.tables.table import Cell, Table, shown
from fabsim.files.tables.times import is_date, read_moments
from fabsim.files.weeks.labels import Week, monday_of, week_number
from fabsim.files.weeks.order import WeekError, order_weeks, week_offset


def first_week(labels: Sequence[str]) -> Week | None:
    """What the earliest label means; None if the labels are only names."""
    try:
        return next(iter(order_weeks(labels).values()), None)
    except WeekError:
        return None


def week_start(labels: Sequence[str], near: datetime | None = None) -> datetime | None:
    """Monday 00:00 of the first week, or None if the labels do not say when that is.

    Labels without a year, such as WW05, take the one that puts their middle closest to `near`.
    """
    week = first_week(labels)
    middle = near and near.date() - timedelta(weeks=len(labels) // 2)
    monday = week and monday_of(week, middle)
    return datetime.combine(monday, time()) if monday else None


def align_weeks(
    labels: Sequence[str], snapshot: Snapshot | None, *, name: str
) -> tuple[int, float]:
    """Place a snapshot's time in the weeks of a plan or a forecast.

    Warns of weeks that are over, and of a snapshot that is older than the first week.

    Args:
        labels: The weeks, earliest first. Each runs from Monday 00:00.
        snapshot: Its `time` is time zero.
        name: What has the weeks, as in "the forecast", for messages.

    Returns:
        How many weeks are over, for the caller to drop, and the minutes of the next week that
        are over. Both are 0 where the weeks or the snapshot carry no date.

    Raises:
        InputError: If all the weeks are over.

    >>> friday = Snapshot(time=datetime(2026, 3, 6, 12))
    >>> align_weeks(["2026-W10", "2026-W11"], friday, name="the plan")
    (0, 6480.0)
    """
    now = snapshot.time if snapshot else None
    week, start = (first_week(labels), week_start(labels, now)) if now else (None, None)
    if now is None or week is None or start is None:
        if now and week and 1 < week.number < now.isocalendar().week < week.number + len(labels):
            warn(
                f"the weeks of {name} only count, so the snapshot is taken to be at the start of "
                f"week {shown(labels[0])}; write 'WW{now:%V}' if they are weeks of the year"
            )
        return 0, 0.0
    whole, elapsed = divmod((now - start).total_seconds() / 60, MINUTES_PER_WEEK)
    over, taken = int(whole), f"the snapshot, taken on {now:%a %Y-%m-%d %H:%M},"
    if week.day and week.year:
        _warn_of_weekday(week.day, start.date(), name)
    if over < 0:
        warn(
            f"{taken} is {_duration(start - now)} older than week {shown(labels[0])}, the first "
            f"of {name}; it is taken as the fab's state when that week begins"
        )
        return 0, 0.0
    if over >= len(labels):
        late = f"{taken} is later than week {shown(labels[-1])}, the last of {name}"
        if week.year:
            raise InputError(f"{late}; give the weeks from {now:%G-W%V} on")
        # Without a year, the numbers may be those of a company's own calendar.
        warn(f"{late}; it is taken as the fab's state when week {shown(labels[0])} begins")
        return 0, 0.0
    if over:
        past = f"weeks {shown(labels[0])} to" if over > 1 else "week"
        warn(
            f"{taken} is in week {shown(labels[over])}, so what {name} has in {past} "
            f"{shown(labels[over - 1])} is past, and is left out"
        )
    return over, elapsed


def _warn_of_weekday(day: date, monday: date, name: str) -> None:
    if day > monday:
        begins = "; name the column 'week starting' if they begin it" * (day.isoweekday() > 4)
        warn(
            f"the dates of {name} are {day:%A}s, each taken for the week from Monday to Sunday "
            f"that holds it{begins}"
        )


def _duration(span: timedelta) -> str:
    hours = span.total_seconds() / 3600
    return f"{hours:.2g} h" if hours < 48 else f"{hours / 24:,.0f} days"


def week_positions(table: Table, cells: Sequence[Cell], labels: Sequence[str]) -> dict[str, int]:
    """For each cell's text, how many weeks after the first of `labels` its week is.

    The cells' weeks may have gaps, and may lie outside `labels`.
    """
    week = first_week(labels)
    positions: dict[str, int] = {}
    counts: list[Cell] = []
    # Alone, 03/04/2026 has two meanings; the table's other dates or the labels may settle it.
    dates = [cell for cell in cells if is_date(cell.text) and cell.text not in labels]
    moments = read_moments(table, dates, like=labels)
    for cell in {cell.text: cell for cell in cells}.values():
        if not cell.text:
            raise table.error(cell, "the week is empty; fill it in, or delete the row")
        if week and week.calendar and week_number(cell.text) is not None:
            counts.append(cell)
            continue
        try:
            text = f"{moments[cell.text]:%Y-%m-%d}" if cell.text in moments else cell.text
            positions[cell.text] = week_offset(labels, [text], ("the plan", table.source))
        except InputError:
            raise table.error(
                cell,
                f"{shown(cell.text)} cannot be placed among the weeks {shown(labels[0])} to "
                f"{shown(labels[-1])}; write it in the same way as those",
            ) from None
    return positions | _counted(table, counts, labels) if counts else positions


def _counted(table: Table, cells: Sequence[Cell], labels: Sequence[str]) -> dict[str, int]:
    """Among calendar weeks, a plain 3 is the third week or the year's week 3, whichever fits."""
    in_year = [week.number for week in order_weeks(labels).values()]
    numbers = {cell.text: week_number(cell.text) or 0 for cell in cells}
    fitting = [
        {text: weeks.index(number) for text, number in numbers.items()}
        for weeks in (in_year, list(range(1, len(labels) + 1)))
        if set(numbers.values()) <= set(weeks)
    ]
    first = cells[0].text
    if not fitting or fitting[0] != fitting[-1]:
        raise table.error(
            cells[0],
            f"{shown(first)} could count from the first week or from New Year; write the weeks "
            f"as in {shown(labels[0])}",
        )
    warn(f"{table.source}: week {shown(first)} is taken to be {shown(labels[fitting[0][first]])}")
    return fitting[0]

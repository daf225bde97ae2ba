"""`calibrate`: read a history, estimate its fab, and check the estimate."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path

from fabsim import limits
from fabsim.calibration.estimation.fab import FabEstimates, estimate_fab
from fabsim.calibration.findings import Findings
from fabsim.calibration.history import LotHistory
from fabsim.calibration.holdout import check_holdout, holdout_window
from fabsim.calibration.reading.lot_history import HISTORY, read_history
from fabsim.calibration.reading.timestamps import HistoryClock
from fabsim.calibration.reading.tool_states import NO_STATES, STATES, StateLog, read_states
from fabsim.calibration.result import Calibration
from fabsim.errors import InputError, suggest, warn
from fabsim.fab.capacity import analyse_capacity
from fabsim.fab.schema import MINUTES_PER_WEEK
from fabsim.runtime.threads import check_jobs
from fabsim.sampling import Progress

_STATE_PREFIX = "states."
# Where each stage begins and ends, in thousandths of the work.
_READING, _FITTING, _FITTING_EARLY, _CHECKING = (0, 300), (300, 600), (600, 850), (850, 1000)


def calibrate(
    history: str | Path,
    *,
    states: str | Path | None = None,
    columns: Mapping[str, str] | None = None,
    time_zone: str | None = None,
    date_order: str | None = None,
    time_unit: str | None = None,
    name: str | None = None,
    holdout_weeks: int | None = None,
    replications: int | None = None,
    seed: int = 0,
    jobs: int | None = None,
    progress: Progress | None = None,
) -> Calibration:
    """Estimate a fab and today's WIP from a lot history, and check them against its last weeks.

    Args:
        history: A CSV or Parquet file, ``lot,product,step,station,machine,track_in,track_out``,
            with ``wafers``, ``priority`` and ``scrapped`` if they are known.
        states: A log of tool states, ``station,machine,state,start,end``. Without one, outages
            are inferred from long jobs and from idle gaps beside a queue.
        columns: Your own headers, as in ``{"lot": "LOT_NO", "states.start": "SINCE"}``.
        time_zone: Of the times that have no UTC offset, such as ``Europe/Berlin``.
        date_order: ``dmy``, ``mdy`` or ``ymd``, if the dates themselves leave it open.
        time_unit: Of times that are plain numbers; by default the header's, or else minutes.
        name: The fab's; by default the history file's.
        holdout_weeks: How many of the last weeks the check simulates: by default a quarter of the
            history, and 0 for no check. The fab that is returned is fitted to all weeks.
        replications: Of the check; by default from 4 for a large fab to 40 for a small one.
        jobs: How many cores the check uses; all by default. The result does not depend on it.

    Returns:
        The fab and its WIP, the check, the faults of the input and the assumptions made.
    """
    for what, path in (("history", history), ("log of states", states or "-")):
        if not isinstance(path, str | os.PathLike) or not str(path):
            raise InputError(f"the {what} is {path!r:.60}: give the name of a CSV or Parquet file")
    if holdout_weeks is not None:
        limits.check_count("holdout_weeks", holdout_weeks, 0, limits.MAX_WEEKS)
    if replications is not None:
        limits.check_count("replications", replications, 1, 10_000)
    limits.check_count("seed", seed, 0, limits.MAX_SEED)
    jobs, findings = check_jobs(jobs), Findings()
    own_columns, state_columns = _split_columns(columns or {})
    clock, name = HistoryClock(time_zone, date_order, time_unit), name or Path(history).stem[:200]

    def stage(first: int, last: int) -> Callable[[float], None]:
        return lambda done: (
            progress(round(first + done * (last - first)), 1000) if progress else None
        )

    reading = stage(*_READING)
    lots = read_history(history, own_columns, clock, findings, lambda n, of: reading(n / of))
    log = NO_STATES if states is None else read_states(states, state_columns, lots, findings)
    window = _checked_window(lots, holdout_weeks)
    whole = estimate_fab(lots, log, lots.end, name, findings, stage(*_FITTING))
    analyse_capacity(whole.fab)  # refuses a fab whose steps take no time
    check = None
    if window and (early := _fit_early(lots, log, window[0], name, stage(*_FITTING_EARLY))):
        check = check_holdout(
            early,
            whole,
            window[1],
            replications=replications,
            seed=seed,
            jobs=jobs,
            advance=stage(*_CHECKING),
        )
    result = Calibration(
        fab=whole.fab,
        wip=whole.wip,
        check=check,
        source=str(history),
        rows=lots.rows_read,
        lots=len(whole.routes.moves.first_row),
        start=clock.label(lots.start),
        end=clock.label(lots.end),
        weeks=(lots.end - lots.start) / MINUTES_PER_WEEK,
        explained=whole.routes.explained,
        faults=findings.faults,
        assumptions=findings.assumptions,
        comments=whole.comments,
    )
    _warn_of_doubts(result)
    return result


def _split_columns(columns: Mapping[str, str]) -> tuple[dict[str, str], dict[str, str]]:
    """The headers of the history, and those of the log of states."""
    known = [*HISTORY.synonyms, *(_STATE_PREFIX + name for name in STATES.synonyms)]
    own: dict[str, str] = {}
    of_states: dict[str, str] = {}
    for name, header in columns.items():
        if name not in known:
            raise InputError(f"unknown column {name!r}; {suggest(str(name), known)}")
        chosen = of_states if name.startswith(_STATE_PREFIX) else own
        chosen[name.removeprefix(_STATE_PREFIX)] = str(header)
    return own, of_states


def _checked_window(history: LotHistory, weeks: int | None) -> tuple[float, int] | None:
    span = (history.end - history.start) / MINUTES_PER_WEEK
    if span > limits.MAX_WEEKS:
        raise InputError(
            f"{history.source}: spans {span:,.0f} weeks, over the limit of {limits.MAX_WEEKS:,}; "
            "check the unit of its times"
        )
    window = holdout_window(history, weeks)
    if window is None and weeks:
        raise InputError(
            f"holdout_weeks is {weeks}, but the history has only {span:.1f} weeks: leave a week, "
            "and a third of them, to fit on"
        )
    if window is None and weeks is None:
        warn(f"{history.source}: {span:.1f} weeks are too few to check the fit; export more")
    return window


def _fit_early(
    history: LotHistory, log: StateLog, until: float, name: str, advance: Callable[[float], None]
) -> FabEstimates | None:
    try:
        return estimate_fab(history, log, until, name, Findings(), advance)
    except InputError as error:
        warn(f"the fit is not checked, as the earlier weeks give no fab ({error})")
        return None


def _warn_of_doubts(result: Calibration) -> None:
    if result.verdict in ("rough", "poor"):
        warn(result.summary)
    station, load = next(iter(result.loads.items()))
    if load > 1:
        warn(
            f"the history's releases load {station!r} to {load:.1%}, so in the model its queue "
            "grows without end; unless it did in the fab too, check its machines and times"
        )

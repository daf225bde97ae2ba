"""The records that the kernels work on. Times are in ticks.

Lots in a queue and idle machines are linked into rings through `next` and `previous`. Each ring
closes on a spare row of the same table, so that linking needs no test for its ends: row s of
`lots` for the queue of station s, and row ``station.ring`` of `machines` for its idle machines.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Record = Any  # a row of a table; its fields are attributes
Sim = Any  # `Tables`, by reference

NONE = -1
NO_SETUP = 0
DRAWN_AHEAD = 64
FREE, TRAVELLING, WAITING, RUNNING, LEAVING = range(5)  # a lot; it is LEAVING a cascading tool
IDLE, BUSY, DOWN, SERVICED, CLOSED = range(5)  # a machine
FAILURE, MAINTENANCE, PLAN, STREAM, WAKE_UP, CALENDAR = range(6)  # a clock
PRIORITY, SETUP, FIFO, CRITICAL_RATIO, DUE_DATE = range(1, 6)  # a station's keys, as octal digits
DONE, PAUSED, LOTS_FULL, TRACE_FULL = range(4)  # why the kernel returns


def _record(*fields: tuple[Any, str]) -> np.dtype[np.void]:
    """A record type. A large one fills whole cache lines."""
    named = [(name, kind) for kind, names in fields for name in names.split()]
    size = np.dtype(named, align=True).itemsize
    padding = -size % 64 if size > 64 else 0
    return np.dtype([*named, ("padding", f"S{padding}")] if padding else named, align=True)


DISTRIBUTION = _record((np.int64, "family"), (np.float64, "a b"))

SETUP_TIME = _record((np.int64, "mean"), (DISTRIBUTION, "distribution"))
LISTED = _record((np.float64, "at"), (np.int32, "wafers priority"), (np.float64, "due_in"))

LOT = _record(
    (np.int32, "next previous step priority wafers"),
    (np.int32, "dedicated"),  # the only machine that may do this step, or NONE
    (np.int64, "arrived number"),
    (np.float64, "due"),
    (np.int64, "overdue"),  # from then on it may start a short batch
    (np.int8, "state"),
    (np.bool_, "watched"),  # a wait for partners depends on its coming
    (np.bool_, "alone"),  # no partner can still come
    (np.bool_, "held_for_good"),
    (np.int32, "source machine"),
    (np.int32, "awaited"),  # the last lot found that may come to share its batch
    (np.int64, "key draws"),
    (np.int64, "queued started"),  # of its last job
    (np.int64, "lost"),  # its machine's, when it began to leave
    (np.float64, "released"),
    (np.int64, "scrap_draws"),
)

# Each route ends in a spare step, whose station is NONE. A lot's `notes` hold its dedications and
# the deadlines of its queue-time windows; `*_note` is a column there, or NONE.
STEP = _record(
    (np.int32, "station location setup dedicated_note"),
    (np.int32, "bound_for"),  # the next station, if no rework, window, sampling or transport
    (np.int32, "window_note"),
    (np.float64, "sampling rework"),
    (np.float64, "work_left wafer_work_left"),  # of a lot's first wafer, and of each further one
    (np.int32, "group"),  # the step that counts the waiting lots that may share a batch
    (np.bool_, "batched by_wafers needs_partners mixes"),
    (np.bool_, "plain_start"),  # no setup to make and no note to keep
    (np.bool_, "per_wafer cascades scraps"),
    (np.bool_, "setup_always overlaps_setup"),
    (np.int8, "slots"),  # 0 for any number
    (np.bool_, "setup_in_window"),  # its setup counts against the windows that close here
    (np.int32, "time_rank"),  # of its mean process time, among all steps
    (DISTRIBUTION, "process"),
    (np.float64, "handling wafer_gap lot_gap"),
    (np.int32, "dedicating_note first_window min_run rework_to"),
    (np.int32, "group_lots group_wafers batch_min batch_max"),
    (np.int64, "max_wait queue_limit"),
    (np.int64, "window_handling"),  # the unloading and loading that count against its window
    (np.int32, "setup_time"),  # a row of `setup_times`, or NONE to look in `setups`
    (np.int32, "product number"),
    (np.int32, "next_window"),  # from `first_window`, the steps whose windows close at one step
    (np.int32, "next_in_group gate"),  # a ring; the first gate from here on, or NONE
)

STATION = _record(
    (np.int32, "waiting idle ring"),
    (np.int32, "quorum"),  # fewer lots cannot start a job
    (np.int32, "capacity"),  # if not 0, the first idle machine just takes this many lots in order
    (np.int32, "singly"),  # all ones if the capacity is 1: a mask, which saves a branch
    (np.int32, "keys"),
    (np.bool_, "woken"),
    (np.bool_, "one_time"),  # all its steps take the same random time, whatever the lot
    (np.bool_, "by_arrival"),  # a later lot of no higher priority joins the back of the queue
    (np.bool_, "by_ratio by_setup least_setup dedicates has_min_runs has_gates fails"),
    (np.int64, "lot_steps waited busy setup down maintenance"),  # whole spans, from their start
    (np.int64, "queue_limits violations short_batches"),
    (np.int32, "fixed_keys"),  # those that do not depend on the machine or the time
    (np.int32, "clock"),  # for batches' longest waits
    (DISTRIBUTION, "time_to_failure time_to_repair first_failure"),
    (np.int64, "closed"),  # time booked at its end
    (np.int64, "in_service"),  # machines with a higher number start no job
    (np.int32, "first_machine"),
)

MACHINE = _record(
    (np.int32, "next previous station"),
    (np.int32, "job"),  # its first lot, which links to the others
    (np.int32, "bound_for"),  # its step's, if the job is one lot that leaves when it ends
    (np.int32, "setup run_left"),
    (np.int8, "state"),
    (np.bool_, "broken"),  # a failure waits for maintenance to end
    (np.bool_, "absent"),  # closed or taken away: it starts no job
    (np.bool_, "retired"),  # taken away for good
    (np.int64, "key draws"),
    (np.int64, "until"),  # the end of its job or maintenance
    (np.int64, "work tail"),  # its job's time after the setup, and the lot's after that
    (np.int64, "idle_since empty_at"),
    (np.int64, "owed"),  # maintenance that has fallen due
    (np.int64, "lost"),  # the sum of its repairs so far, the present one included
    (np.int64, "wafers"),
    (np.float64, "service_at"),  # the next count of wafers at which maintenance falls due
    (np.int64, "repaired_at"),
    (np.int32, "number failure_clock first_counter counters"),
    (np.int32, "awaited"),  # the last lot found that may come to continue its run
    (np.int32, "next_in_station"),
)

# Counters of wafers are clocks too, which never ring. A CALENDAR clock is a `CalendarEvent`, with
# its `change` in `due` and its `kept` in `position`.
CLOCK = _record(
    (np.int32, "kind owner"),
    (np.int32, "lots"),  # that it releases each time
    (np.int32, "position"),  # among its machine's streams of outages
    (np.int64, "key draws"),
    (np.float64, "due every"),
    (DISTRIBUTION, "distribution"),
)

SOURCE = _record(
    (np.int32, "product clock wafers priority period"),
    (np.int32, "listed"),  # the row of `listed` that it releases next, or NONE
    (np.float64, "due_in"),
    (np.float64, "phase"),  # of this week's even releases
    (np.float64, "mark total"),  # lots planned this week until its next release, and in all
    (np.int64, "lot_key serial"),
    (np.int64, "left"),  # releases still to come: of a stream, or of an even week
    (np.int64, "completed timed dated on_time"),
    (np.float64, "cycle_sum cycle_squares shortest longest"),
)

PRODUCT = _record(
    (np.int32, "first_step wip released departed"),
    (np.int64, "area"),  # departure times less release times
    (np.bool_, "releasing"),
    (np.int32, "scrapped wafers"),
    (np.int64, "supplied"),  # in `variates.SUPPLY_PARTS`
    (np.float64, "yield_mean yield_concentration"),
)

HEAD = _record(
    (np.int64, "stop"),  # the calendar's key for the end of the interval
    (np.int64, "week interval warm_up_weeks"),  # the week counts from the start of the warm-up
    (np.int64, "elapsed"),  # of the first week, at time zero
    (np.int64, "woken lots_made lots_in_process rows_used free_row wake_up_clock"),
    (np.bool_, "review"),  # a wait for partners may have lost its reason
    (np.bool_, "has_min_runs draining"),  # draining: some product has no releases to come
    (np.bool_, "may_force"),  # either of these
)

TASK = _record(
    (np.int64, "seed first intervals_per_week"),
    (np.int64, "row instant"),  # of the output; the instant is negative in the warm-up
    (np.int64, "week"),  # of the schedule
    (np.int64, "first_instant traced"),
    (np.bool_, "poisson tracing"),
)


class Tables(NamedTuple):
    """All that a kernel sees. The tables up to `notes` are views of `memory`."""

    head: NDArray[Any]
    stations: NDArray[Any]
    machines: NDArray[Any]
    steps: NDArray[Any]
    products: NDArray[Any]
    sources: NDArray[Any]
    clocks: NDArray[Any]
    woken: NDArray[np.int32]
    job_timers: NDArray[np.int64]
    clock_timers: NDArray[np.int64]
    lot_timers: NDArray[np.int64]
    lots: NDArray[Any]
    notes: NDArray[np.int64]
    memory: NDArray[np.int64]
    initial: NDArray[np.int64]  # `memory` at tick 0
    setups: NDArray[np.int32]  # rows of `setup_times`, by state before and after
    setup_times: NDArray[Any]  # row 0 is no time
    listed: NDArray[Any]  # the lots that streams list
    transports: NDArray[Any]  # by location before and after
    scrap_chances: NDArray[np.float64]  # by step
    gate_stations: NDArray[np.int32]
    zones: NDArray[np.int64]  # by step
    process_times: NDArray[np.int64]  # drawn ahead, by machine
    scratch: NDArray[np.float64]  # for one block of them
    histogram: NDArray[np.int64]
    trace: NDArray[Any]
    task: NDArray[Any]
    planned: NDArray[np.float64]
    whole: NDArray[np.int64]
    wip: NDArray[np.int32]
    releases: NDArray[np.int32]
    departures: NDArray[np.int32]
    zone_wip: NDArray[np.int32]
    scrapped: NDArray[np.int32]  # this and `supply` are empty if they are not wanted
    supply: NDArray[np.float32]

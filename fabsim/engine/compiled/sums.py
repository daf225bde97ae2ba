"""The stations' sums up to the present, between two weeks."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fabsim.engine.compiled.layout import CLOSED, DOWN, IDLE, NONE, SERVICED, WAITING
from fabsim.runtime.compiling import kernel

# The columns: `interface.STATION_SUMS`, and then one more.
_BUSY, _SETUP, _DOWN, _MAINTENANCE, _CLOSED = range(5)
_WAITED, _LOT_STEPS, _LIMITS, _VIOLATIONS, _SHORT, LONGEST_IDLE_WAIT = range(5, 11)


@kernel(_nrt=False)
def add_up_stations(
    stations: NDArray[Any],
    machines: NDArray[Any],
    steps: NDArray[Any],
    lots: NDArray[Any],
    now: int,
    sums: NDArray[np.int64],
) -> None:
    """Fill zeroed `sums`. A span is booked whole at its start, so take off what has yet to pass."""
    for index, station in enumerate(stations):
        sums[index, _BUSY], sums[index, _SETUP] = station.busy, station.setup
        sums[index, _DOWN], sums[index, _MAINTENANCE] = station.down, station.maintenance
        sums[index, _WAITED], sums[index, _LOT_STEPS] = station.waited, station.lot_steps
        sums[index, _LIMITS], sums[index, _VIOLATIONS] = station.queue_limits, station.violations
        sums[index, _SHORT], sums[index, _CLOSED] = station.short_batches, station.closed
    for number in range(len(machines) - len(stations)):
        machine = machines[number]
        index = machine.station
        if machine.job != NONE:
            left = machine.until - max(machine.repaired_at, now)
            sums[index, _BUSY] -= min(left, machine.work)
            sums[index, _SETUP] -= max(left - machine.work, 0)
        if machine.state in (IDLE, CLOSED):
            emptying = max(min(machine.empty_at, now) - machine.idle_since, 0)
            sums[index, _BUSY] += emptying
            if machine.state == CLOSED:
                sums[index, _CLOSED] += now - machine.idle_since - emptying
        elif machine.state == DOWN:
            sums[index, _DOWN] -= machine.repaired_at - now
        elif machine.state == SERVICED:
            sums[index, _MAINTENANCE] -= machine.until - now
    for lot in lots:
        if lot.state == WAITING:
            index, wait = steps[lot.step].station, now - lot.arrived
            sums[index, _WAITED] += wait
            if stations[index].idle:
                sums[index, LONGEST_IDLE_WAIT] = max(sums[index, LONGEST_IDLE_WAIT], wait)

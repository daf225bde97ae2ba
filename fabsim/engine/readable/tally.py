"""The cycle times and due dates of the lots that leave the fab."""

import math

import numpy as np

from fabsim.engine.clock import MINUTE
from fabsim.engine.records import BINS_PER_OCTAVE, CYCLE_TIME_BINS, FIRST_OCTAVE, StreamTotals


def no_totals(streams: int) -> StreamTotals:
    return StreamTotals(
        completed=np.zeros(streams, np.int64),
        timed=np.zeros(streams, np.int64),
        cycle_sum=np.zeros(streams),
        cycle_squares=np.zeros(streams),
        shortest=np.full(streams, np.inf),
        longest=np.full(streams, -np.inf),
        histogram=np.zeros((streams, CYCLE_TIME_BINS), np.int64),
        dated=np.zeros(streams, np.int64),
        on_time=np.zeros(streams, np.int64),
    )


def tally(totals: StreamTotals, stream: int, released: float, due: float, now: int) -> None:
    """Add a lot that leaves at tick `now`."""
    totals.completed[stream] += 1
    if due < math.inf:
        totals.dated[stream] += 1
        totals.on_time[stream] += now <= due
    if math.isnan(released):
        return
    cycle = (now - released) / MINUTE
    totals.timed[stream] += 1
    totals.cycle_sum[stream] += cycle
    totals.cycle_squares[stream] += cycle**2
    totals.shortest[stream] = min(totals.shortest[stream], cycle)
    totals.longest[stream] = max(totals.longest[stream], cycle)
    half_to_one, exponent = math.frexp(max(now - released, 1))
    place = math.floor((exponent - 1 - FIRST_OCTAVE + 2 * half_to_one - 1) * BINS_PER_OCTAVE)
    totals.histogram[stream, min(max(place, 0), CYCLE_TIME_BINS - 1)] += 1

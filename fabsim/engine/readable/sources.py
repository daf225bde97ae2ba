"""Where lots come from: each product's plan, and the fab's own release streams."""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

from fabsim.engine import rules
from fabsim.engine.clock import MINUTE
from fabsim.engine.distributions import distribution_of
from fabsim.engine.readable.lot import Lot
from fabsim.engine.readable.timeline import Alarm, Draws, Process, Turn, rounded
from fabsim.fab.products import ReleaseStream
from fabsim.runtime.streams import LOTS, RELEASES, substream

if TYPE_CHECKING:
    from fabsim.engine.readable.fab import SimPyFab


class LotSource:
    """Source `index` of a product's lots. It is `live` while more may follow."""

    def __init__(
        self, fab: SimPyFab, index: int, product: int, stream: ReleaseStream | None
    ) -> None:
        self._fab, self._index, self.product, self.live = fab, index, product, False
        self._terms = rules.lot_terms(fab.spec.products[product], stream)
        self._lot_keys = fab.key(LOTS, index)
        self._read_from(0)

    def _read_from(self, position: int) -> None:
        self._draws = Draws(self._fab.key(RELEASES, self._index), position)
        self._serials = itertools.count(position)

    def _release(self, wafers: int, priority: int, due_in: float) -> None:
        fab = self._fab
        lot = Lot(
            fab,
            number=next(fab.lot_numbers),
            source=self._index,
            route=fab.routes[self.product],
            wafers=wafers,
            priority=priority,
            released=fab.now,
            due=fab.now + due_in,
            key=substream(self._lot_keys, next(self._serials)),
        )
        fab.enter(lot)


class StreamSource(LotSource):
    def begin(self, stream: ReleaseStream) -> None:
        if stream.count != 0:
            self.live = True
            self._fab.env.process(self._run(stream))

    def _run(self, stream: ReleaseStream) -> Process:
        yield from self._follow_list(stream) if stream.listed else self._repeat(stream)
        self.live = False
        self._fab.note_releasing()

    def _follow_list(self, stream: ReleaseStream) -> Process:
        fab = self._fab
        product = fab.spec.products[self.product]
        for offset, wafers, priority, due_in in rules.listed_lots(product, stream):
            yield Alarm(fab.env, fab.zero + rounded(offset), Turn.RELEASE, self._index)
            self._release(wafers, priority, due_in)

    def _repeat(self, stream: ReleaseStream) -> Process:
        env, gap, offset = self._fab.env, distribution_of(stream.gap), stream.start * MINUTE
        for _ in itertools.count() if stream.count is None else range(stream.count):
            yield Alarm(env, self._fab.zero + rounded(offset), Turn.RELEASE, self._index)
            for _ in range(stream.lots):
                self._release(*self._terms)
            offset += self._draws.span(gap)  # not rounded, so that the rate does not drift


class PlanSource(LotSource):
    """See `fabsim.engine.schedule`. A mark is the number of lots planned up to a release."""

    _mark = math.inf

    def open_week(
        self, planned: list[float], whole: int, phase: float, length: int, poisson: bool
    ) -> None:
        """Release the lots of a week that lasts `length` ticks."""
        fab = self._fab
        if fab.now in (0, fab.zero):  # the plan's draws do not depend on the warm-up's
            self._read_from(0 if fab.now == fab.zero else rules.WARM_UP_POSITION)
            self._mark = self._draws.exponential()
        total = planned[-1]
        self.live = total > 0
        even = (total * (j + phase) / whole for j in range(whole))
        marks = self._poisson_marks(total) if poisson else even
        fab.env.process(self._run_week(planned, marks, length))

    def _poisson_marks(self, total: float) -> Iterator[float]:
        while self._mark < total:
            yield self._mark
            self._mark += self._draws.exponential()
        self._mark -= total

    def _run_week(self, planned: list[float], marks: Iterator[float], length: int) -> Process:
        start = self._fab.now
        for mark in marks:
            period = bisect.bisect_right(planned, mark) - 1
            share = (mark - planned[period]) / (planned[period + 1] - planned[period])
            offset = (period + share) * (length / (len(planned) - 1))
            time = start + min(int(offset + 1e-3), length - 1)
            yield Alarm(self._fab.env, time, Turn.RELEASE, self._index)
            self._release(*self._terms)

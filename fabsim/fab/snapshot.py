"""Today's WIP: the lots in process and the machines that are down. Times are in minutes."""

from typing import Self

from pydantic import NaiveDatetime, model_validator

from fabsim.fab.schema import MAX_TIME, Count, Frozen, Instant, Minutes, Name, Priority, later_field

FOR_GOOD = float(MAX_TIME)
"""The `hold` of a lot that will not go on."""


class WipLot(Frozen):
    """One lot in process.

    Attributes:
        step: The step that it waits for or is in, from 1.
        age: Time since its release. If unknown, the lot is left out of cycle times.
        remaining: Time left of `step` if it is on a machine; None if it waits.
        priority, wafers: The product's by default.
        due: Its due date, from time zero; negative if it is already late.
        hold: Time until a held lot may go on, or `FOR_GOOD`; None if it is not held.
    """

    lot: Name
    product: Name
    step: Count
    age: Minutes | None = None
    remaining: Minutes | None = None
    priority: Priority | None = None
    due: Instant | None = None
    wafers: Count | None = None
    hold: Minutes | None = later_field(None)

    @property
    def held_for_good(self) -> bool:
        return self.hold is not None and self.hold >= FOR_GOOD


class DownMachine(Frozen):
    """Machine number `machine` (from 1) of `station` is down for `remaining` more minutes."""

    station: Name
    machine: Count = 1
    remaining: Minutes


class LeftOut(Frozen):
    """How many lots of a snapshot's file are no longer in process."""

    scrapped: int = 0
    shipped: int = 0


class Snapshot(Frozen):
    """The state of a fab at time zero.

    Attributes:
        time: Time zero on the fab's own clock, if it is known. It places the snapshot in dated
            weeks of a plan or a forecast.
    """

    lots: tuple[WipLot, ...] = ()
    down: tuple[DownMachine, ...] = ()
    time: NaiveDatetime | None = later_field(None)
    left_out: LeftOut = later_field(LeftOut())

    @model_validator(mode="after")
    def _share_field_names(self) -> Self:
        """pydantic gives each lot a set of them, which is over half of its memory."""
        sets: dict[frozenset[str], set[str]] = {}
        for lot in self.lots:
            shared = sets.setdefault(frozenset(lot.model_fields_set), lot.model_fields_set)
            object.__setattr__(lot, "__pydantic_fields_set__", shared)
        return self

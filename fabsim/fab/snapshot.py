"""Today's WIP: the lots in process and the machines that are down. Times are in minutes."""

from fabsim.fab.schema import Count, Frozen, Instant, Minutes, Name, Priority


class WipLot(Frozen):
    """One lot in process.

    Attributes:
        step: The step that it waits for or is in, from 1.
        age: Time since its release. If unknown, the lot is left out of cycle times.
        remaining: Time left of `step` if it is on a machine; None if it waits.
        priority, wafers: The product's by default.
        due: Its due date, from time zero; negative if it is already late.
    """

    lot: Name
    product: Name
    step: Count
    age: Minutes | None = None
    remaining: Minutes | None = None
    priority: Priority | None = None
    due: Instant | None = None
    wafers: Count | None = None


class DownMachine(Frozen):
    """Machine number `machine` (from 1) of `station` is down for `remaining` more minutes."""

    station: Name
    machine: Count = 1
    remaining: Minutes


class Snapshot(Frozen):
    """The state of a fab at time zero."""

    lots: tuple[WipLot, ...] = ()
    down: tuple[DownMachine, ...] = ()

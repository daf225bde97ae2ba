"""The sizes of a one-product fab, from which the designs and the equations take their scales."""

from dataclasses import dataclass

from fabsim.errors import InputError
from fabsim.fab.capacity import analyse_capacity
from fabsim.fab.model import Fab


@dataclass(frozen=True)
class Scales:
    """A fab in intervals and lots.

    Attributes:
        capacity: Lots an interval.
        lead: The raw process time in intervals, at least 1.
    """

    capacity: float
    lead: float
    intervals_per_week: int

    @property
    def critical_wip(self) -> float:
        """The WIP at which a fab without variability reaches its capacity; at least one lot."""
        return max(self.capacity * self.lead, 1.0)

    @property
    def lead_weeks(self) -> float:
        return self.lead / self.intervals_per_week

    @property
    def capacity_per_week(self) -> float:
        return self.capacity * self.intervals_per_week


def scales_of(fab: Fab) -> Scales:
    """The scales of `fab`, which must have one product."""
    if len(fab.products) != 1:
        raise InputError(
            f"the moments metamodel serves one product, and {fab.name!r} has "
            f"{len(fab.products)}: use the flow metamodel"
        )
    capacity = analyse_capacity(fab)
    minutes = 60 * capacity.raw_process_hours[fab.products[0].name]
    return Scales(
        capacity=float(capacity.capacity_per_week) / fab.intervals_per_week,
        lead=max(float(minutes) / fab.interval, 1.0),
        intervals_per_week=fab.intervals_per_week,
    )

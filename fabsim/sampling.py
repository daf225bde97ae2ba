"""The sampler interface: a plan and a start state in, paths of WIP and departures out.

Time runs in the fab's intervals. Interval t is the span from instant t to instant t + 1, so on
every path of the simulator
``wip[t + 1] = wip[t] + releases[t] - departures[t] - scrapped[t]``.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fabsim import limits
from fabsim.errors import InputError, suggest
from fabsim.fab.calendar import Calendar
from fabsim.fab.schema import MINUTES_PER_WEEK
from fabsim.fab.snapshot import Snapshot

Release = Literal["even", "poisson"]
Progress = Callable[[int, int], None]
"""Called with (work done, work in all)."""
Capability = Literal["discrete_event", "lot_balance", "calendar", "short_first_week"]
"""What a sampler may list in an optional attribute `capabilities`.

- ``discrete_event``: it simulates lot by lot, so its paths are exact and slow.
- ``lot_balance``: its releases are the simulator's own, and every path conserves lots.
- ``calendar``, ``short_first_week``: it follows `Start.calendar`, and `Start.elapsed`.
"""


@dataclass(frozen=True, eq=False, init=False)
class Plan:
    """Lots to release, by period and product. A period is a week unless said otherwise.

    Attributes:
        lots: Shape (periods, products), read-only. Lots may be fractional.
        products: The columns' names. A product that is left out keeps the fab's own release
            streams, or releases nothing if it has none.
        labels: One per week, as the user wrote them; 1, 2, ... by default.
        periods_per_week: Above 1 for rates that change within a week.
    """

    lots: NDArray[np.float64]
    products: tuple[str, ...]
    labels: tuple[str, ...]
    periods_per_week: int

    def __init__(
        self,
        lots: Mapping[str, ArrayLike],
        *,
        labels: Sequence[str] = (),
        periods_per_week: int = 1,
    ) -> None:
        """Take each product's lots by period: ``Plan({"A": [80, 95, 110]})``."""
        table = _checked_table(lots)
        limits.check_count("periods_per_week", periods_per_week, 1, limits.MAX_INTERVALS_PER_WEEK)
        weeks, rest = divmod(len(table), periods_per_week)
        if rest:
            raise InputError(f"the plan has {len(table)} periods: give whole weeks")
        limits.check_count("the plan's number of weeks", weeks, 1, limits.MAX_WEEKS)
        if len(labels) not in (0, weeks):
            raise InputError(f"the plan has {weeks} weeks but {len(labels)} week labels")
        table.flags.writeable = False
        object.__setattr__(self, "lots", table)
        object.__setattr__(self, "products", tuple(lots))
        object.__setattr__(self, "labels", tuple(map(str, list(labels) or range(1, weeks + 1))))
        object.__setattr__(self, "periods_per_week", periods_per_week)

    @property
    def weeks(self) -> int:
        return len(self.labels)

    def by_product(self) -> dict[str, list[float]]:
        """Each product's lots by period: the constructor's argument."""
        return dict(zip(self.products, self.lots.T.tolist(), strict=True))

    def per_interval(self, products: Sequence[str], intervals_per_week: int) -> NDArray[np.float64]:
        """Expected releases, shape (intervals, len(products)); zero for products left out."""
        for name in self.products:
            if name not in products:
                raise InputError(
                    f"the plan has unknown product {name!r}; {suggest(name, products)}"
                )
        span, rest = divmod(intervals_per_week, self.periods_per_week)
        if rest:
            raise InputError(
                f"the plan's {self.periods_per_week} periods a week do not divide the fab's "
                f"{intervals_per_week} intervals a week"
            )
        rates = np.zeros((len(self.lots), len(products)))
        rates[:, [products.index(name) for name in self.products]] = self.lots / span
        return np.repeat(rates, span, axis=0)


def _checked_table(lots: Mapping[str, ArrayLike]) -> NDArray[np.float64]:
    try:
        table = np.stack([np.asarray(column, dtype=np.float64) for column in lots.values()], -1)
    except (AttributeError, TypeError, ValueError):
        table = np.empty(0)
    if table.ndim != 2:
        raise InputError("a plan maps each product to equally many numbers, as in {'A': [80, 95]}")
    bad = ~((table >= 0) & (table <= limits.MAX_LOTS_PER_WEEK))
    if bad.any():
        period, column = np.argwhere(bad)[0]
        raise InputError(
            f"the plan releases {table[period, column]:g} lots of {list(lots)[column]!r} in period "
            f"{period + 1}: use a number from 0 to {limits.MAX_LOTS_PER_WEEK:,}"
        )
    return table


@dataclass(frozen=True, kw_only=True)
class Start:
    """The fab's state at time zero. Give one of `warm_up` and `wip`, or neither.

    With neither, a run starts from the fab's own WIP, or else warm at its first week's rate.

    Attributes:
        warm_up: The fab has settled at this utilisation of its bottleneck; 0 is an empty fab.
        wip: A snapshot of the lots in process and the machines that are down.
        mix: Products' shares of the warm-up's releases, in the fab's order. By default, those of
            the plan's first week.
        elapsed: The minutes of the plan's first week that are over at time zero. Paths still begin
            with that week, and the fab stands still until then. The week's lots are released in
            the rest of it.
        calendar: The changes of capacity that are known to come.
    """

    warm_up: float | None = None
    wip: Snapshot | None = None
    mix: tuple[float, ...] | None = None
    elapsed: float = 0.0
    calendar: Calendar | None = None

    def __post_init__(self) -> None:
        if self.warm_up is not None and self.wip is not None:
            raise InputError("both a warm-up and a WIP snapshot are given: choose one")
        if self.warm_up is not None:
            limits.check_number("the warm-up utilisation", self.warm_up, 0, 1)
        for share in self.mix or ():
            limits.check_number("a share of the warm-up's mix", share, 0, float("inf"))
        limits.check_number("the minutes elapsed", self.elapsed, 0, MINUTES_PER_WEEK - 1e-6)
        if not isinstance(self.calendar, Calendar | None):
            raise InputError("the calendar must be a Calendar: read one with read_calendar")
        if self.calendar is not None and not self.calendar.changes:
            object.__setattr__(self, "calendar", None)


@dataclass(frozen=True, eq=False)
class Paths:
    """Sampled paths, in lots, with a column for each of the fab's products.

    The arrays are float32, which holds counts exactly and also suits a Gaussian metamodel.

    Attributes:
        wip: At each instant, shape (replications, intervals + 1, products).
        departures: Lots finished in each interval, shape (replications, intervals, products).
        scrapped: Lots lost, in the same shape; None if there are none.
        supply: Good wafers finished over the product's lot size; None if that is `departures`.
    """

    wip: NDArray[np.float32]
    departures: NDArray[np.float32]
    scrapped: NDArray[np.float32] | None = None
    supply: NDArray[np.float32] | None = None

    @property
    def good(self) -> NDArray[np.float32]:
        """What can meet demand: `supply`, or else `departures`."""
        return self.departures if self.supply is None else self.supply


class Sampler(Protocol):
    """The simulator or a metamodel: all that costs, search and validation know of a fab."""

    @property
    def name(self) -> str:
        """``des``, ``moments`` or ``flow`` for the built-in samplers."""

    @property
    def products(self) -> tuple[str, ...]:
        """The fab's products, in the order of the paths' columns."""

    @property
    def intervals_per_week(self) -> int:
        """The paths' time steps in a week."""

    def sample(
        self, plan: Plan, start: Start, *, seed: int, replications: int, first: int = 0
    ) -> Paths:
        """Replications `first` to ``first + replications - 1`` of `plan`.

        A replication depends on the seed and its own number only, so plans share random numbers
        and a run can be cut into any chunks. Uses one core, and is safe to call from threads.
        """


def has_capability(sampler: Sampler, capability: Capability) -> bool:
    """Whether `sampler` lists it. A user's own sampler need not list any."""
    return capability in getattr(sampler, "capabilities", ())

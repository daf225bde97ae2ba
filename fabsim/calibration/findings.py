"""What a calibration found wrong with its input, and what it had to assume."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

_MOST_SUBJECTS = 150
# By kind: what was counted, and what was done about it.
_KINDS = {
    "malformed_rows": ("rows with too few or too many cells", "left out"),
    "unnamed_rows": ("rows without a lot, product, step or station", "left out"),
    "repeated_rows": ("repeated rows", "left out"),
    "untimed_rows": ("rows with neither time", "left out"),
    "missing_times": ("rows with one time empty or unreadable", "used for the route alone"),
    "reversed_times": ("rows that end before they start", "used for the route alone"),
    "distant_times": ("rows with a time far outside the history", "that time is not used"),
    "missing_machines": ("rows without a machine", "used for the route alone"),
    "unreadable_wafers": ("rows whose wafers are not a number", "given the usual lot size"),
    "overlapping_rows": ("rows that start before the lot's last step ends", "taken as no wait"),
    "offset_changes": ("changes of the UTC offset", "all times are put on the last one's clock"),
    "ambiguous_times": ("times in an hour that a clock change repeats or skips", "not used"),
    "clock_changes": ("likely clock changes", "not corrected: give the time zone"),
    "missing_rows": ("rows missing at steps that every lot does", "their work is put back"),
    "stray_rows": ("rows at steps that hardly any lot does", "left out of the routes"),
    "changed_routes": ("steps added to or dropped from a route", "the latest route is used"),
    "rare_products": ("products with too few lots", "left out, with the load that they bring"),
    "split_lots": ("lots that appear in mid-route (split or renamed)", "in WIP, but no releases"),
    "changed_products": ("lots that go on as another product", "not counted as scrap"),
    "holds": ("waits that look like holds", "not modelled, and not blamed on machines"),
    "unplaced_lots": ("lots in process at no step of a route", "left out of the WIP"),
    "unused_machines": ("machines that are hardly used, or no longer", "not counted"),
    "bad_states": ("rows of the state log that are repeated or have no usable times", "left out"),
    "unknown_states": ("rows of the state log with an unknown state", "taken as up"),
    "unknown_machines": ("rows of the state log for machines that ran no lot", "left out"),
}


@dataclass(frozen=True)
class DataFault:
    """One kind of fault in the input.

    Attributes:
        kind: A key that stays the same between versions, such as ``repeated_rows``.
        count: How many of `what` there are.
        treatment: What was done about them.
        example: The first of them, or more detail.
    """

    kind: str
    count: int
    what: str
    treatment: str
    example: str

    def __str__(self) -> str:
        example = f" ({self.example})" if self.example else ""
        return f"{self.what}: {self.count:,}{example}; {self.treatment}"


@dataclass
class Findings:
    """Collects faults and assumptions while the input is read and the fab is estimated."""

    _faults: dict[str, DataFault] = field(default_factory=dict)
    _assumed: dict[str, list[str]] = field(default_factory=dict)

    def count(self, kind: str, count: float, example: str = "") -> None:
        """Add to a kind of fault. The first example is kept."""
        if count:
            known = self._faults.get(kind, DataFault(kind, 0, *_KINDS[kind], example))
            self._faults[kind] = replace(known, count=known.count + int(count))

    def assume(self, text: str, *subjects: str) -> None:
        """Note an assumption, and the stations or products to which it applies."""
        self._assumed.setdefault(text, []).extend(subjects)

    @property
    def faults(self) -> tuple[DataFault, ...]:
        return tuple(self._faults[kind] for kind in _KINDS if kind in self._faults)

    @property
    def assumptions(self) -> tuple[str, ...]:
        return tuple(
            f"{text}: {listing(subjects, _MOST_SUBJECTS)}." if subjects else f"{text}."
            for text, subjects in self._assumed.items()
        )


def listing(names: Iterable[str], most: int = 8) -> str:
    """The first few names, and how many more there are."""
    distinct = list(dict.fromkeys(names))
    more = f" and {len(distinct) - most:,} more" if len(distinct) > most else ""
    return ", ".join(distinct[:most]) + more

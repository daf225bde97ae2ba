"""What `calibrate` finds."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np

from fabsim.calibration.findings import DataFault
from fabsim.fab.capacity import analyse_capacity
from fabsim.fab.model import Fab
from fabsim.fab.snapshot import Snapshot
from fabsim.files.atomic import write_text
from fabsim.files.toml_out import fab_text

Verdict = Literal["good", "rough", "poor", "unchecked"]
_GOOD, _ROUGH = 0.10, 0.25  # the largest relative errors
_ORDERLY = 0.8  # the share of moves that routes must explain


@dataclass(frozen=True)
class CheckedFigure:
    """A figure of the held-out weeks, as it was and as it is simulated. NaN if there is none.

    Attributes:
        simulated: The mean of the replications.
        low, high: The 95% prediction interval for one run, which is all that a history is.
    """

    actual: float
    simulated: float
    low: float
    high: float

    @classmethod
    def of(cls, actual: float, runs: Sequence[float]) -> Self:
        """Mean ± t · s · √(1 + 1/n), from the `runs` that have the figure."""
        from scipy.special import stdtrit

        values = np.array([value for value in runs if not math.isnan(value)])
        count, mean, reach = len(values), math.nan, math.nan
        if count:
            mean = float(values.mean())
        if count > 1:
            reach = float(stdtrit(count - 1, 0.975) * values.std(ddof=1) * (1 + 1 / count) ** 0.5)
        return cls(float(actual), mean, max(mean - reach, 0.0), mean + reach)

    @property
    def error(self) -> float:
        """Simulated over actual, less 1."""
        return self.simulated / self.actual - 1 if self.actual else math.nan

    def as_dict(self) -> dict[str, float]:
        return asdict(self) | {"error": self.error}


@dataclass(frozen=True, eq=False, kw_only=True)
class HoldoutCheck:
    """The last weeks of a history against a fab that was fitted without them.

    Attributes:
        start: When they begin.
        cycle_time_days: From first track-in to last track-out, of the lots that finish in them.
        output: Lots finished.
        queues: By station, the mean number of lots that wait.
        daily_wip: At the start, and at the end of each day.
    """

    start: str
    weeks: int
    replications: int
    cycle_time_days: CheckedFigure
    output: CheckedFigure
    mean_wip: CheckedFigure
    product_cycle_time_days: dict[str, CheckedFigure]
    product_output: dict[str, CheckedFigure]
    queues: dict[str, CheckedFigure]
    weekly_output: tuple[CheckedFigure, ...]
    daily_wip: tuple[CheckedFigure, ...]

    @property
    def totals(self) -> dict[str, CheckedFigure]:
        """The figures of the whole fab, by their titles."""
        return {
            "Cycle time (days)": self.cycle_time_days,
            "Output (lots)": self.output,
            "Mean WIP (lots)": self.mean_wip,
        }

    @property
    def worst_stations(self) -> list[str]:
        """All stations, from the largest difference in queue to the least."""
        gaps = {name: abs(queue.simulated - queue.actual) for name, queue in self.queues.items()}
        return sorted(gaps, key=gaps.__getitem__, reverse=True)

    def as_dict(self) -> dict[str, Any]:
        def plain(value: Any) -> Any:
            if isinstance(value, dict):
                return {name: item.as_dict() for name, item in value.items()}
            if isinstance(value, tuple):
                return [item.as_dict() for item in value]
            return value.as_dict() if isinstance(value, CheckedFigure) else value

        content = {name: plain(value) for name, value in vars(self).items()}
        return content | {"worst_stations": self.worst_stations[:5]}


@dataclass(frozen=True, eq=False, kw_only=True)
class Calibration:
    """A fab and its WIP, estimated from the whole of a lot history.

    Attributes:
        wip: At the end of the history.
        check: None if the history is too short to hold weeks out, or none were asked for.
        rows, lots: In the history.
        start, end, weeks: The window that it covers.
        explained: The share of the lots' moves that follow the routes, rework aside.
        faults: What was wrong with the input, by kind.
        assumptions: All that the history could not settle.
        comments: For the fab file, by kind of table and name.
    """

    fab: Fab
    wip: Snapshot
    check: HoldoutCheck | None
    source: str
    rows: int
    lots: int
    start: str
    end: str
    weeks: float
    explained: float
    faults: tuple[DataFault, ...]
    assumptions: tuple[str, ...]
    comments: Mapping[tuple[str, str], str]

    @property
    def verdict(self) -> Verdict:
        """``good`` if cycle time, output and WIP are all within 10%, and ``rough`` within 25%.

        It is ``poor`` beyond that, or if routes explain under 80% of the moves.
        """
        if self.explained < _ORDERLY:
            return "poor"
        if self.check is None:
            return "unchecked"
        figures = [figure for figure in self.check.totals.values() if figure.actual > 0]
        worst = max(
            (math.inf if math.isnan(f.error) else abs(f.error) for f in figures), default=-1
        )
        if worst < 0:
            return "unchecked"
        return "good" if worst <= _GOOD else "rough" if worst <= _ROUGH else "poor"

    @property
    def summary(self) -> str:
        """The verdict and its reasons, in a sentence or two."""
        reasons = []
        if self.check is not None:
            errors = [
                f"{name} by {figure.error:+.1%}"
                for name, figure in zip(
                    ("cycle time", "output", "WIP"), self.check.totals.values(), strict=True
                )
                if not math.isnan(figure.error)
            ]
            weeks = f"{self.check.weeks} held-out week{'s' * (self.check.weeks > 1)}"
            reasons += [f"in {weeks}, the model misses {', '.join(errors)}"] * bool(errors)
        if self.explained < _ORDERLY:
            reasons.append(f"only {self.explained:.0%} of the lots' moves follow a route")
        advice = {
            "good": "",
            "rough": " Look at the stations that fit worst before you plan with it.",
            "poor": " Do not plan with this fab as it is.",
            "unchecked": " Compare a simulation with what you know before you plan with it.",
        }
        reason = "; ".join(reasons) or "no weeks were held out"
        return f"The fit is {self.verdict}: {reason}.{advice[self.verdict]}"

    @property
    def loads(self) -> dict[str, float]:
        """Each station's utilisation at the history's release rates, from the highest down."""
        if not self.fab.streams:
            return {station.name: 0.0 for station in self.fab.stations}
        capacity = analyse_capacity(self.fab)
        loads = capacity.utilisation(float(capacity.own_rates.sum()))
        return dict(sorted(loads.items(), key=lambda item: -item[1]))

    def write(self, path: str | Path) -> None:
        """Write the fab as a commented TOML file, atomically."""
        heading = [
            f"Estimated by fabplan calibrate from {Path(self.source).name}: {self.rows:,} rows of "
            f"{self.lots:,} lots, {self.start} to {self.end}. Times are in minutes.",
            self.summary,
        ]
        for title, lines in (("Faults in the input", self.faults), ("Assumed", self.assumptions)):
            heading += ["", f"{title}:", *(f"- {line}" for line in lines)] * bool(lines)
        write_text(path, fab_text(self.fab, heading, self.comments))

    def as_dict(self) -> dict[str, Any]:
        """JSON-ready. What is unknown is NaN."""
        loads, capacity = self.loads, analyse_capacity(self.fab)
        facts = ("source", "rows", "lots", "start", "end", "weeks", "explained", "verdict")
        return {
            "fab": self.fab.name,
            **{name: getattr(self, name) for name in facts},
            "summary": self.summary,
            "bottleneck": capacity.bottleneck,
            "capacity_per_week": capacity.capacity_per_week,
            "wip_lots": len(self.wip.lots),
            "stations": {
                station.name: {"machines": station.machines, "load": loads[station.name]}
                for station in self.fab.stations
            },
            "products": {
                product.name: {
                    "steps": len(product.route),
                    "releases_per_week": float(rate),
                    "raw_process_hours": capacity.raw_process_hours[product.name],
                }
                for product, rate in zip(self.fab.products, capacity.own_rates, strict=True)
            },
            "check": self.check and self.check.as_dict(),
            "faults": [asdict(fault) for fault in self.faults],
            "assumptions": list(self.assumptions),
        }

"""What the weekly routine returns, and its files."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from fabsim.files.csv_out import write_csv
from fabsim.sampling import Plan
from planning.evaluation.result import Band, Evaluation
from planning.feedback.previous import Change, RuleRecord
from planning.problem.problem import PlanningProblem
from planning.result_folder import PLAN_FILE, RESULT_FILE, write_result
from planning.stored_problem import write_problem

FORMAT_VERSION = 1
_CHANGES_FILE = "changes.csv"
RESULT_FILES = (PLAN_FILE, _CHANGES_FILE, RESULT_FILE)


@dataclass(frozen=True, eq=False, kw_only=True)
class Replanning:
    """This week's starts, and what to expect if the planner goes on replanning every week.

    Attributes:
        plan: This week's starts, then the mean releases of the later weeks. Followed without
            corrections, it would fill less than `outlook` says.
        release_range: The releases of all products by week, as the corrections may turn out.
        outlook: Cost, fill rate, WIP and stock under weekly corrections, by the simulator.
        reached: Whether the outlook is within a point of the target, or less above 96%.
        changes: Against the previous result, if one was given.
        basis: ``new``, or what became of last week's rule: ``kept`` or ``revised``.
        gap: By product, the good lots by which the inventory position is below the expected one.
        rule: What next week goes on with.
        method: The sampler that guided the search for the rule.
    """

    plan: Plan
    release_range: Band = field(repr=False)
    outlook: Evaluation
    reached: bool
    changes: tuple[Change, ...] = field(repr=False)
    notes: tuple[str, ...]
    basis: str
    gap: dict[str, float]
    rule: RuleRecord = field(repr=False)
    method: str
    problem: PlanningProblem = field(repr=False)

    @property
    def inputs(self) -> PlanningProblem:
        """`problem`, under its name in result.json."""
        return self.problem

    @property
    def starts(self) -> dict[str, int]:
        """The lots to release this week, by product."""
        return {name: round(lots[0]) for name, lots in self.plan.by_product().items()}

    def as_dict(self) -> dict[str, Any]:
        releases = {name: list(map(round, lots)) for name, lots in self.plan.by_product().items()}
        return {
            "format_version": FORMAT_VERSION,
            "starts": self.starts,
            "weeks": list(self.plan.labels),
            "releases": releases,
            "release_range": asdict(self.release_range),
            "reached": self.reached,
            "notes": list(self.notes),
            "changes": [asdict(each) | {"change": each.change} for each in self.changes],
            **self.outlook.as_dict(),
            "basis": self.basis,
            "gap": self.gap,
            "rule": self.rule.model_dump(),
            "method": self.method,
            "inputs": self.problem.as_dict(),
        }

    def write(self, folder: str | Path) -> tuple[Path, ...]:
        """Write plan.csv, changes.csv and result.json. The folder serves as next week's input."""
        plan, result = write_result(folder, self.plan, self.as_dict())
        changes = Path(folder) / _CHANGES_FILE
        header = ("what", "product", "week", "before", "now", "change")
        write_csv(changes, header, [[getattr(row, key) for key in header] for row in self.changes])
        write_problem(folder, self.problem)
        return plan, changes, result

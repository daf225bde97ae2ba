"""What a search returns, and its files."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from fabsim.estimates import Estimate
from fabsim.files.csv_out import write_csv
from fabsim.sampling import Plan
from planning.evaluation.result import Evaluation
from planning.problem.problem import PlanningProblem
from planning.result_folder import write_result
from planning.search.binding import Binding, MachineValue
from planning.search.budget import Effort
from planning.stored_problem import write_problem

FORMAT_VERSION = 1

_FIGURES = ("mean_cost", "std_cost", "fill_rate")


@dataclass(frozen=True, eq=False, kw_only=True)
class Finalist:
    """A plan in whole lots, with its evaluations.

    Attributes:
        simulated: By the simulator, on random numbers that played no part in finding the plan.
        predicted: By the metamodel, uncorrected; None if it diverged, or if there is none.
        bottleneck_load: The utilisation that each week's releases ask of the bottleneck.
        binding: By week, the tightest station and whatever holds the releases back.
    """

    plan: Plan
    simulated: Evaluation
    predicted: Evaluation | None = field(repr=False)
    bottleneck_load: tuple[float, ...] = field(repr=False)
    binding: tuple[Binding, ...] = field(default=(), repr=False)

    @property
    def mean_cost(self) -> float:
        return self.simulated.mean_cost

    @property
    def std_cost(self) -> float:
        return self.simulated.std_cost

    @property
    def fill_rate(self) -> float:
        return self.simulated.fill_rate

    @property
    def releases(self) -> dict[str, list[int]]:
        """Each product's lots by week."""
        return {name: list(map(round, lots)) for name, lots in self.plan.by_product().items()}

    def as_dict(self) -> dict[str, Any]:
        predicted = self.predicted and {
            key: value
            for key, value in self.predicted.as_dict().items()
            if key not in ("products", "weekly")
        }
        return {
            "releases": self.releases,
            **self.simulated.as_dict(),
            "bottleneck_load": self.bottleneck_load,
            "binding": list(map(asdict, self.binding)),
            "metamodel": predicted,
        }


@dataclass(frozen=True, eq=False, kw_only=True)
class Optimization:
    """The trade-off between cost and fill rate, and the plan to take.

    Attributes:
        plans: The finalists that no other beats in the simulator, by rising cost.
        solver: ``nsga2`` or ``lp``.
        method: The metamodel that guided the search; ``lp`` for that solver, which has none.
        front: Mean cost, fill rate and spread of every plan that the search left unbeaten, as the
            metamodel saw them after its correction. The fill rate is `PlanningProblem.service`.
        notes: What the planner should know, one sentence each.
        machine_values: What one more machine would save, at each of the tightest stations.
    """

    plans: tuple[Finalist, ...]
    solver: str = "nsga2"
    method: str
    bottleneck: str
    notes: tuple[str, ...]
    front: tuple[tuple[float, float, float], ...] = field(repr=False)
    problem: PlanningProblem = field(repr=False)
    effort: Effort = field(repr=False)
    machine_values: tuple[MachineValue, ...] = field(default=(), repr=False)

    @property
    def inputs(self) -> PlanningProblem:
        """`problem`, under its name in result.json."""
        return self.problem

    @property
    def recommended(self) -> Finalist | None:
        """The cheapest finalist that meets the target in the simulator; None if none does."""
        return next(
            (each for each in self.plans if self._service(each) >= self.problem.fill_rate), None
        )

    @property
    def best(self) -> Finalist:
        """The recommended plan, or else the one with the highest fill rate."""
        return self.recommended or max(self.plans, key=self._service)

    @property
    def verdict(self) -> str:
        """The decision in one sentence."""
        evaluation, target = self.best.simulated, f"{100 * self.problem.fill_rate:g}%"
        cost = f"{Estimate(evaluation.mean_cost, evaluation.mean_cost_halfwidth):,.0f}"
        filled = f"{self.problem.service(evaluation):.2%}"
        if self.problem.scope:
            target, filled = f"{target} {self.problem.scope}", f"{filled} for its worst"
        if not self.problem.fill_rate:
            return f"The cheapest plan found fills {filled} and costs {cost}."
        if self.recommended is None:
            return (
                f"No plan meets the fill rate of {target}: the best that was found fills {filled} "
                f"and costs {cost}."
            )
        return (
            f"The cheapest plan found that meets the fill rate of {target} fills {filled} and "
            f"costs {cost}."
        )

    def as_dict(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "verdict": self.verdict,
            "notes": list(self.notes),
            "solver": self.solver,
            "method": self.method,
            "weeks": list(self.problem.forecast.labels),
            "bottleneck": self.bottleneck,
            "machine_values": list(map(asdict, self.machine_values)),
            "recommended": self.recommended and self.recommended.as_dict(),
            "best": self.best.as_dict(),
            "plans": [finalist.as_dict() for finalist in self.plans],
            "inputs": self.problem.as_dict(),
            "effort": asdict(self.effort),
        }

    def write(self, folder: str | Path) -> tuple[Path, ...]:
        """Write plan.csv (the `best` plan), front.csv (all finalists) and result.json.

        Their paths are returned. Beside them goes problem.json, which `read_problem` reads.
        """
        plan, result = write_result(folder, self.best.plan, self.as_dict())
        write_csv(front := Path(folder) / "front.csv", *self._front_table())
        write_problem(folder, self.problem)
        return plan, front, result

    def _service(self, finalist: Finalist) -> float:
        return self.problem.service(finalist.simulated).mean

    def _front_table(self) -> tuple[list[str], list[list[Any]]]:
        forecast = self.problem.forecast
        simulated = [f"{key}{part}" for key in _FIGURES for part in ("", "_halfwidth")]
        header = ["plan", "recommended", *simulated, "replications"]
        header += [f"metamodel_{key}" for key in _FIGURES]
        header += [f"{name} week {week}" for name in forecast.products for week in forecast.labels]
        rows = [
            [
                number,
                int(each is self.recommended),
                *(getattr(each.simulated, key) for key in (*simulated, "replications")),
                *(getattr(each.predicted, key, None) for key in _FIGURES),
                *(lots for weekly in each.releases.values() for lots in weekly),
            ]
            for number, each in enumerate(self.plans, 1)
        ]
        return header, rows

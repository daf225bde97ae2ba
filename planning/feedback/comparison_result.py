"""What a comparison of policies returns. Half-widths are those of 95% intervals."""

import math
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fabsim.errors import InputError, suggest
from fabsim.estimates import Estimate, estimate_ratio
from fabsim.files.csv_out import write_csv
from planning.evaluation.control_variates import controlled_mean
from planning.evaluation.result import Evaluation
from planning.problem.problem import PlanningProblem
from planning.problem.values import Lots
from planning.result_folder import RESULT_FILE, write_json

FORMAT_VERSION = 1
RESULT_FILES = ("policies.csv", RESULT_FILE)

_ENDS = ("", "_halfwidth")
_FIGURES = ("mean_cost", "std_cost", "fill_rate", "bullwhip", "cost_at_target")


class Controlled(NamedTuple):
    """A value for each replication, and a control variate for those and many more."""

    values: Lots
    control: Lots

    @property
    def estimate(self) -> Estimate:
        return controlled_mean(self.values, self.control)

    def paired_halfwidth(self, other: "Controlled") -> float:
        return controlled_mean(self.values - other.values, self.control - other.control).halfwidth


@dataclass(frozen=True, eq=False, kw_only=True)
class Samples:
    """One value for each replication, kept for paired differences.

    Attributes:
        orders: The lots released, by week and product.
        order_scatter, demand_scatter: Squared deviations of weekly releases and of weekly demand
            from each product's overall mean, summed over weeks and products.
    """

    cost: Controlled
    cost_at_target: Controlled
    fill_rate: Controlled
    orders: Lots
    order_scatter: Lots
    demand_scatter: Lots


@dataclass(frozen=True, eq=False, kw_only=True)
class PolicyResult:
    """One policy's score.

    Attributes:
        reached: Whether `service` is within a point of the target, or less for a target above 96%.
        resolved: False if the replications cannot tell whether it is. `note` then says so.
        service: The lowest of the fill rates that must meet the target.
        cost_at_target: The mean cost if its safety stock made `service` just the target, to first
            order; NaN if it misses the target.
        safety: The tuned safety stock, in lots of all products. For `fixed` and `replan` it comes
            on top of what their own search has chosen.
        bullwhip: The variance of weekly releases over that of demand; NaN if demand is constant.
        releases: The 5% quantile, the mean and the 95% quantile by week, shape (3, weeks).
        mean_releases: By product.
    """

    name: str
    summary: str
    reached: bool
    resolved: bool
    note: str
    safety: float
    service: float
    service_halfwidth: float
    cost_at_target: float
    cost_at_target_halfwidth: float
    bullwhip: float
    bullwhip_halfwidth: float
    evaluation: Evaluation
    releases: Lots = field(repr=False)
    mean_releases: dict[str, list[float]] = field(repr=False)
    samples: Samples = field(repr=False)

    @property
    def mean_cost(self) -> float:
        return self.evaluation.mean_cost

    @property
    def mean_cost_halfwidth(self) -> float:
        return self.evaluation.mean_cost_halfwidth

    @property
    def std_cost(self) -> float:
        return self.evaluation.std_cost

    @property
    def std_cost_halfwidth(self) -> float:
        return self.evaluation.std_cost_halfwidth

    @property
    def fill_rate(self) -> float:
        return self.evaluation.fill_rate

    @property
    def fill_rate_halfwidth(self) -> float:
        return self.evaluation.fill_rate_halfwidth

    @property
    def replications(self) -> int:
        return self.evaluation.replications

    @property
    def wip(self) -> Lots:
        """At each week's end, shaped as `releases`."""
        return np.array(list(asdict(self.evaluation.weekly.wip).values()))

    @property
    def stock(self) -> Lots:
        """Net of backlog at each week's end, shaped as `releases`."""
        return np.array(list(asdict(self.evaluation.weekly.stock).values()))

    def as_dict(self) -> dict[str, Any]:
        own = ["summary", "reached", "resolved", "note", "safety"]
        own += [key + end for key in ("service", "cost_at_target", "bullwhip") for end in _ENDS]
        evaluation = {key: getattr(self, key) for key in own} | self.evaluation.as_dict()
        return evaluation | {"releases": self.mean_releases}


@dataclass(frozen=True, kw_only=True)
class Difference:
    """One policy less another, on common random numbers. A share is of the other's cost.

    Attributes:
        cost: Of the policies as they ran, whose fill rates differ a little.
        cost_at_target: At equal fill rate; NaN if either policy misses the target.
    """

    cost: float
    cost_halfwidth: float
    cost_share: float
    cost_share_halfwidth: float
    cost_at_target: float
    cost_at_target_halfwidth: float
    cost_at_target_share: float
    cost_at_target_share_halfwidth: float
    fill_rate: float
    fill_rate_halfwidth: float
    bullwhip: float
    bullwhip_halfwidth: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Comparison:
    """Policies scored on the same replications of the fab and of the demand.

    Attributes:
        method: The sampler behind the lead times, `fixed` and `replan`.
        lead_weeks: By product: the lead time that the policies were told.
    """

    policies: dict[str, PolicyResult]
    method: str
    lead_weeks: dict[str, float]
    replications: int
    tuning_replications: int
    problem: PlanningProblem = field(repr=False)

    @property
    def inputs(self) -> PlanningProblem:
        """`problem`, under its name in result.json."""
        return self.problem

    @property
    def fab(self) -> str:
        return self.problem.fab.name

    @property
    def target(self) -> float:
        return self.problem.fill_rate

    @property
    def release(self) -> str:
        return self.problem.release

    @property
    def open_end(self) -> bool:
        return self.problem.open_end

    @property
    def labels(self) -> tuple[str, ...]:
        return self.problem.forecast.labels

    @property
    def demand(self) -> Lots:
        """The forecast of all products, by week."""
        return np.asarray(self.problem.forecast.mean.sum(1))

    @property
    def baseline(self) -> str:
        """What reports measure against: `fixed` if it ran, or else the first policy."""
        return "fixed" if "fixed" in self.policies else next(iter(self.policies))

    @property
    def cheapest(self) -> str | None:
        """At equal fill rate, among the policies that are not seen to miss the target."""
        return min(self.rivals, key=lambda name: self.policies[name].cost_at_target, default=None)

    @property
    def rivals(self) -> tuple[str, ...]:
        """The policies that are not seen to miss the target."""
        return tuple(n for n, each in self.policies.items() if not math.isnan(each.cost_at_target))

    @property
    def ties(self) -> tuple[str, ...]:
        """The other policies that the replications cannot tell from the cheapest."""
        best = self.cheapest
        gaps = {name: self.difference(name, str(best)) for name in self.rivals if name != best}
        return tuple(
            n for n, gap in gaps.items() if gap.cost_at_target <= gap.cost_at_target_halfwidth
        )

    def difference(self, name: str, other: str) -> Difference:
        """Policy `name` less policy `other`, replication by replication."""
        for each in (name, other):
            if each not in self.policies:
                raise InputError(f"policy {each!r} did not run; {suggest(each, self.policies)}")
        ours, theirs = self.policies[name], self.policies[other]
        scatter = ours.samples.order_scatter - theirs.samples.order_scatter
        figures = estimate_ratio(scatter, ours.samples.demand_scatter).as_dict("bullwhip")
        for key in ("cost", "cost_at_target", "fill_rate"):
            mean, base = (getattr(p, "mean_cost" if key == "cost" else key) for p in (ours, theirs))
            error = getattr(ours.samples, key).paired_halfwidth(getattr(theirs.samples, key))
            gap = Estimate(mean - base, math.nan if math.isnan(mean - base) else error)
            figures |= gap.as_dict(key)
            if key != "fill_rate":
                base = base or math.nan
                figures |= Estimate(gap.mean / base, gap.halfwidth / base).as_dict(f"{key}_share")
        return Difference(**figures)

    def as_dict(self) -> dict[str, Any]:
        def versus(name: str) -> dict[str, Any]:
            others = (other for other in self.policies if other != name)
            return {"versus": {other: asdict(self.difference(name, other)) for other in others}}

        return {
            "format_version": FORMAT_VERSION,
            "baseline": self.baseline,
            "cheapest": self.cheapest,
            "ties": list(self.ties),
            "weeks": list(self.labels),
            "policies": {name: p.as_dict() | versus(name) for name, p in self.policies.items()},
            "method": self.method,
            "lead_weeks": self.lead_weeks,
            "replications": self.replications,
            "tuning_replications": self.tuning_replications,
            "inputs": self.problem.as_dict(),
        }

    def write(self, folder: str | Path) -> tuple[Path, ...]:
        """Write policies.csv, with each policy's difference from the baseline, and result.json."""
        table, result = (Path(folder) / name for name in RESULT_FILES)
        keys = ["reached", "safety", *(key + end for key in _FIGURES for end in _ENDS), "resolved"]
        rows = [
            {"policy": name}
            | {key: getattr(policy, key) for key in keys}
            | {f"change_in_{k}": v for k, v in asdict(self.difference(name, self.baseline)).items()}
            for name, policy in self.policies.items()
        ]
        write_json(result, self.as_dict())  # first, since it refuses another command's folder
        write_csv(table, list(rows[0]), [list(row.values()) for row in rows])
        return table, result

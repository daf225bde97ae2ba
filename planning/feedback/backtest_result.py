"""What a backtest found, and the files that hold it."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from fabsim.estimates import Estimate, estimate_ratio
from fabsim.files.csv_out import write_csv
from planning.problem.forecast_errors import ForecastErrors
from planning.problem.problem import PlanningProblem
from planning.problem.values import Lots
from planning.result_folder import RESULT_FILE, write_json

FORMAT_VERSION = 1
RESULT_FILES = ("weeks.csv", RESULT_FILE)
ROUTINE = "replan"
SUMMARIES = {
    ROUTINE: "The weekly routine, on the forecast as the earlier weeks correct it.",
    "mrp": "A fixed lead time, on the corrected forecast, with safety stock for its error over "
    "the lead time.",
    "mrp-uncorrected": "A fixed lead time, on the forecast as given, with safety stock for "
    "one-week errors that are taken as independent.",
}

_WEEKLY = ("releases", "output", "wip", "stock", "short", "cost")
# Shortages come in runs, so an interval needs batches of weeks that are long beside a run.
_BATCH_WEEKS, _LEAST_BATCHES, _MOST_BATCHES = 10, 3, 12
_OUT_OF_REACH = 0.02


@dataclass(frozen=True, eq=False, kw_only=True)
class Replay:
    """One policy's weeks. Arrays have the shape (weeks, products), and figures skip the `run_in`.

    Attributes:
        output: Good lots finished.
        wip, stock: At the week's end. A backlog is negative stock.
        short: The demand that was not met when it fell due.
    """

    demand: Lots
    releases: Lots
    output: Lots
    wip: Lots
    stock: Lots
    short: Lots
    cost: Lots
    run_in: int

    def fill_rate(self, product: int | slice = slice(None)) -> Estimate:
        """With a 95% interval by batch means, for another stretch of weeks like these."""
        return self._ratio((self.demand - self.short)[:, product], self.demand[:, product])

    @property
    def total_cost(self) -> float:
        return float(self.cost[self.run_in :].sum())

    @property
    def mean_stock(self) -> float:
        """Finished lots at a week's end."""
        return float(np.maximum(self.stock[self.run_in :], 0).sum(1).mean())

    @property
    def bullwhip(self) -> float:
        """The variance of weekly releases over that of demand, each summed over the products."""
        releases, demand = (
            lots[self.run_in :].var(0).sum() for lots in (self.releases, self.demand)
        )
        return float(releases / demand) if demand else math.nan

    def cost_against(self, other: "Replay") -> Estimate:
        """The difference in cost, as a share of the `other`'s, paired week by week."""
        return self._ratio(self.cost - other.cost, other.cost)

    def _ratio(self, top: Lots, bottom: Lots) -> Estimate:
        count = min((len(top) - self.run_in) // _BATCH_WEEKS, _MOST_BATCHES)
        count = count if count >= _LEAST_BATCHES else 1
        batches = (np.array_split(side[self.run_in :], count) for side in (top, bottom))
        return estimate_ratio(*([batch.sum() for batch in side] for side in batches))


@dataclass(frozen=True, eq=False, kw_only=True)
class Backtest:
    """The weekly routine beside MRP, on recorded demand.

    Attributes:
        policies: ``replan``, ``mrp`` and ``mrp-uncorrected``.
        forecast, corrected: Each week's demand as foreseen at its start, shape (weeks, products).
        outlook: The fill rate that the routine expected over its horizon, week by week.
        errors: By product, the last week's estimates.
        run_in: The first weeks, which are replayed but not scored.
        horizon, forecast_lead: In weeks; see `backtest`.
        lead_weeks: MRP's, by product.
    """

    policies: Mapping[str, Replay]
    forecast: Lots
    corrected: Lots
    outlook: Lots
    errors: Mapping[str, ForecastErrors]
    run_in: int
    horizon: int
    forecast_lead: int
    lead_weeks: Mapping[str, float]
    problem: PlanningProblem = field(repr=False)

    @property
    def labels(self) -> tuple[str, ...]:
        return self.problem.forecast.labels

    @property
    def promised_fill_rate(self) -> float:
        return self.problem.fill_rate

    @property
    def fill_rate(self) -> float:
        """What the routine reached."""
        return self.policies[ROUTINE].fill_rate().mean

    @property
    def mean_cost(self) -> float:
        """The routine's, over all the scored weeks."""
        return self.policies[ROUTINE].total_cost

    @property
    def verdict(self) -> str:
        """The promise against what was reached, in a sentence."""
        reached, promised = self.policies[ROUTINE].fill_rate(), self.promised_fill_rate
        if math.isnan(reached.mean):
            return "The scored weeks have no demand."
        both = f"The routine promised {100 * promised:g}% and reached {reached.mean:.1%}"
        if math.isnan(reached.halfwidth):
            return f"{both}, in too few weeks to tell that from chance."
        if abs(reached.mean - promised) <= reached.halfwidth:
            return f"{both}, which is within what chance explains."
        return f"{both}, {'more' if reached.mean > promised else 'less'} than chance explains."

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(self._notes())

    def _notes(self) -> Iterator[str]:
        outlook = self.outlook[self.run_in :]
        if weeks := int((outlook < self.promised_fill_rate - _OUT_OF_REACH).sum()):
            yield (
                f"In {weeks} of {len(outlook)} weeks the routine itself foresaw a lower fill rate, "
                "because of a backlog, the lead time or the release limits."
            )
        if self.forecast_lead == self.horizon:
            yield (
                f"Each recorded forecast is taken to have been known {self.horizon} weeks ahead. "
                "If it was made later, say so with --forecast-lead."
            )

    def as_dict(self) -> dict[str, Any]:
        policies = {name: self._figures(name) for name in self.policies}
        headline = ("fill_rate", "fill_rate_halfwidth", "mean_cost", "cost_per_week", "bullwhip")
        return {
            "format_version": FORMAT_VERSION,
            "promised_fill_rate": self.promised_fill_rate,
            **{key: policies[ROUTINE][key] for key in headline},
            "verdict": self.verdict,
            "notes": list(self.notes),
            "policies": policies,
            "errors": {name: errors.as_dict() for name, errors in self.errors.items()},
            "weeks": list(self.labels),
            "run_in_weeks": self.run_in,
            "horizon": self.horizon,
            "forecast_lead": self.forecast_lead,
            "lead_weeks": dict(self.lead_weeks),
            "inputs": self.problem.as_dict(),
        }

    def _figures(self, name: str) -> dict[str, Any]:
        replay, products = self.policies[name], self.problem.forecast.products
        return {
            **replay.fill_rate().as_dict("fill_rate"),
            "mean_cost": replay.total_cost,
            "cost_per_week": replay.total_cost / (len(self.labels) - self.run_in),
            **replay.cost_against(self.policies["mrp"]).as_dict("cost_against_mrp"),
            "mean_stock": replay.mean_stock,
            "bullwhip": replay.bullwhip,
            "products": {
                product: replay.fill_rate(column).as_dict("fill_rate")
                for column, product in enumerate(products)
            },
        }

    def write(self, folder: str | Path) -> tuple[Path, ...]:
        """Write weeks.csv, with a row for each policy, week and product, and result.json."""
        table, result = (Path(folder) / name for name in RESULT_FILES)
        write_json(result, self.as_dict())
        rows = []
        for name, replay in self.policies.items():
            weekly = [getattr(replay, key) for key in _WEEKLY]
            cells = np.stack([self.forecast, self.corrected, replay.demand, *weekly], -1).round(4)
            rows += [
                [name, label, product, week >= self.run_in, *cells[week, column].tolist()]
                for week, label in enumerate(self.labels)
                for column, product in enumerate(self.problem.forecast.products)
            ]
        keys = ("policy", "week", "product", "scored", "forecast", "corrected", "demand")
        write_csv(table, (*keys, *_WEEKLY), rows)
        return table, result

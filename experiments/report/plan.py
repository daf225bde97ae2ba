"""The plan report: the decision first, then the alternatives and the evidence."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from experiments.report import phrases, plan_figures
from experiments.report.binding import binding_table, machine_sentences
from experiments.report.inputs import inputs_section, target_of
from experiments.report.page import Block, Fact, HtmlTable, Notice, Section, write_template
from experiments.report.phrases import amount, counted, percent, points
from fabsim.errors import InputError
from fabsim.files.csv_out import csv_text
from fabsim.files.plans import plan_table
from planning.evaluation.result import Evaluation
from planning.problem.costs import LABELS
from planning.problem.problem import PlanningProblem
from planning.search.result import Finalist, Optimization


@dataclass(frozen=True)
class _Choice:
    """What the page shows of one finalist, when it is chosen."""

    label: str
    headline: str
    met: bool
    facts: list[Block]
    starts: HtmlTable
    details: list[Block]


def write_plan_report(
    result: Optimization, path: str | Path, *, command: Sequence[object] | None = None
) -> Path:
    """Write the result of `optimize` as one HTML page that works offline.

    Args:
        command: The words of the command line that repeats the search, to show on the page.

    Returns:
        The page's path.
    """
    if not isinstance(result, Optimization):
        raise InputError("the plan report needs the result of optimize, and then a path")
    forecast = result.problem.forecast
    labels, shown = forecast.labels, plan_figures.view(result, result.best)
    products = list(forecast.products) if len(forecast.products) > 1 else []
    return write_template(
        path,
        "plan.html",
        title=f"Release plan for {result.problem.fab.name}",
        subtitle=phrases.sentence(phrases.span(labels))[:-1],
        notes=[Notice(phrases.sentence(note)) for note in result.notes],
        choices=[_choice(result, finalist) for finalist in result.plans],
        best=result.plans.index(result.best),
        products=products,
        overview=[plan_figures.front(result), plan_figures.starts(labels, shown)],
        course=[
            plan_figures.band(labels, shown, "wip", "WIP at each week's end", "WIP (lots)"),
            plan_figures.band(
                labels,
                shown,
                "stock",
                "Finished stock at each week's end",
                "Stock less backlog (lots)",
            ),
            plan_figures.shortage(labels, shown),
            plan_figures.load(labels, shown, result.bottleneck),
        ],
        data=[
            {
                "csv": csv_text(*plan_table(finalist.plan)),
                "views": [plan_figures.view(result, finalist, name) for name in (None, *products)],
            }
            for finalist in result.plans
        ],
        sections=[_all_plans(result), inputs_section(result.problem, _search(result), command)],
    )


def _headline(result: Optimization, finalist: Finalist) -> str:
    best, target = result.best, phrases.target(result.problem.fill_rate)
    name = f"plan {result.plans.index(best) + 1}"
    missed = (
        ""
        if result.recommended
        else f"No plan meets the fill rate of {target_of(result.problem)}. "
    )
    demand = "each product's demand" if result.problem.each_product else "demand"
    demand += " in each week" * result.problem.each_week
    if finalist is best and missed:
        return f"{missed}The best that was found, {name}, fills {percent(best.fill_rate)}."
    if finalist is best and not result.problem.fill_rate:
        return f"Take {name}: the cheapest plan found, with the cost of its backlog."
    if finalist is best:
        return f"Take {name}: the cheapest plan found that fills {target} of {demand} on time."
    cost, fill = finalist.mean_cost - best.mean_cost, finalist.fill_rate - best.fill_rate
    return (
        f"{missed}Plan {result.plans.index(finalist) + 1} costs {amount(abs(cost))} "
        f"{'more' if cost > 0 else 'less'} than {'' if missed else 'the recommended '}{name}, and "
        f"fills {100 * abs(fill):.2f} points {'more' if fill > 0 else 'less'}."
    )


def _choice(result: Optimization, finalist: Finalist) -> _Choice:
    number, plan = result.plans.index(finalist) + 1, finalist.plan
    role = "recommended" if result.recommended else "best found"
    label = f"Plan {number}: {percent(finalist.fill_rate)} at {amount(finalist.mean_cost)}"
    weeks = plan.labels[: 13 if len(plan.labels[0]) <= 5 else 8]  # what fits on one line
    title = "Lots to start"
    if len(weeks) < plan.weeks:
        title += f" in the first {len(weeks)} of {plan.weeks} weeks"
    starts = [[name, *lots[: len(weeks)]] for name, lots in finalist.releases.items()]
    return _Choice(
        label=label + f" ({role})" * (finalist is result.best),
        headline=_headline(result, finalist),
        met=result.problem.service(finalist.simulated).mean >= result.problem.fill_rate,
        facts=_facts(finalist, result.problem),
        starts=HtmlTable(["Week", *weeks], starts, title),
        details=[
            _by_week(result, finalist, number),
            *_why(result, finalist),
            *_by_product(finalist),
        ],
    )


def _facts(finalist: Finalist, problem: PlanningProblem) -> list[Block]:
    plan, figures = finalist.plan, finalist.simulated
    chances = figures.weekly.shortage_chance
    worst = int(np.argmax(chances))
    risk = f"the riskiest week, {plan.labels[worst]}, is short in {chances[worst]:.0%} of futures"
    cost, fill = [], [risk if chances[worst] else "no simulated week was short"]
    if figures.replications > 1:
        cost = [
            f"± {amount(figures.mean_cost_halfwidth)}",
            f"single futures vary by {amount(figures.std_cost)} (standard deviation)",
        ]
        fill.insert(0, f"± {100 * figures.fill_rate_halfwidth:.2f} points")
    parts = [f"{LABELS[term]} {amount(part)}" for term, part in figures.costs.items() if part]
    cost += [", ".join(parts)] * (len(parts) > 2)
    facts: list[Block] = [
        Fact(
            "Starts",
            counted(plan.lots.sum(), "lot"),
            f"in {counted(plan.weeks, 'week')}; {plan.lots[0].sum():,.0f} of them in the first",
        ),
        Fact("Expected cost", amount(figures.mean_cost), "; ".join(cost)),
        Fact("Fill rate", percent(figures.fill_rate), "; ".join(fill)),
        Fact(f"Target of {target_of(problem)}", *_sureness(figures, problem)),
    ]
    return facts if problem.fill_rate else facts[:-1]


def _sureness(figures: Evaluation, problem: PlanningProblem) -> tuple[str, str]:
    filled, target = problem.service(figures), problem.fill_rate
    outcome = "met" if filled.mean >= target else "missed"
    runs = counted(figures.replications, "simulated run")
    if figures.replications == 1:
        return "Not sure", f"{outcome} in {runs}, which gives no interval"
    if abs(filled.mean - target) >= filled.halfwidth:
        side = "at or above" if outcome == "met" else "below"
        return outcome.capitalize(), f"the whole 95% interval from {runs} is {side} it"
    return f"Likely {outcome}", f"the 95% interval from {runs} still includes it"


def _why(result: Optimization, finalist: Finalist) -> list[Block]:
    header, *rows = binding_table(finalist)
    return [
        HtmlTable(header, rows, "What binds, week by week"),
        "The load is what a week's starts ask of the station's capacity when they reach it.",
        *(machine_sentences(result) if finalist is result.best else ()),
    ]


def _by_product(finalist: Finalist) -> list[Block]:
    products, releases = finalist.simulated.products, finalist.releases
    if len(products) == 1:
        return []
    totals = [
        [
            name,
            sum(releases[name]),
            amount(figures.mean_cost, figures.mean_cost_halfwidth),
            percent(figures.fill_rate, figures.fill_rate_halfwidth),
        ]
        for name, figures in products.items()
    ]
    starts = list(zip(finalist.plan.labels, *releases.values(), strict=True))
    return [
        "With all products together, one's stock offsets another's backlog, and a week is short "
        "if any of them is. The load is always that of all products.",
        HtmlTable(["Product", "Starts (lots)", "Expected cost", "Fill rate"], totals, "By product"),
        HtmlTable(["Week", *releases], starts, "Lots to start, by product"),
    ]


def _by_week(result: Optimization, finalist: Finalist, number: int) -> HtmlTable:
    weekly = finalist.simulated.weekly
    columns: dict[str, Sequence[object]] = {
        "Week": finalist.plan.labels,
        "Starts": finalist.plan.lots.sum(1).tolist(),
        "Demand": [f"{lots:,.1f}" for lots in result.problem.forecast.mean.sum(1)],
        "Good output": [f"{lots:,.1f}" for lots in weekly.output],
    }
    for name, band in (("WIP", weekly.wip), ("Stock", weekly.stock)):
        columns[f"{name} (9 futures in 10)"] = [
            f"{mean:z,.0f} ({low:z,.0f} to {high:z,.0f})".replace("-", "−")
            for low, mean, high in zip(band.low, band.mean, band.high, strict=True)
        ]
    columns["Fill rate"] = [f"{share:.1%}" for share in weekly.fill_rate]
    columns["Chance of a shortage"] = [f"{chance:.0%}" for chance in weekly.shortage_chance]
    columns["Bottleneck load"] = [f"{load:.0%}" for load in finalist.bottleneck_load]
    rows = list(zip(*columns.values(), strict=True))
    return HtmlTable(list(columns), rows, f"Plan {number} by week, in lots")


def _all_plans(result: Optimization) -> Section:
    rows, cost_errors, fill_errors = [], [], []
    for number, finalist in enumerate(result.plans, 1):
        figures, predicted = finalist.simulated, finalist.predicted
        errors = ["diverged"] * 3
        if predicted is not None:
            cost_errors.append(_relative(predicted.mean_cost, figures.mean_cost))
            fill_errors.append(predicted.fill_rate - figures.fill_rate)
            spread = _relative(predicted.std_cost, figures.std_cost)
            errors = [points(cost_errors[-1]), points(fill_errors[-1]), points(spread)]
        rows.append(
            [
                f"Plan\u00a0{number}" + "\u00a0★" * (finalist is result.recommended),
                amount(figures.mean_cost, figures.mean_cost_halfwidth),
                amount(figures.wip_cost),
                amount(figures.std_cost),
                percent(figures.fill_rate, figures.fill_rate_halfwidth),
                figures.replications,
                *errors,
            ]
        )
    header = ["", "Expected cost", "Of which WIP", "Deviation of cost", "Fill rate", "Runs"]
    key = "★ is recommended. " * (result.recommended is not None) + phrases.INTERVALS
    if result.solver == "lp":
        text = (
            "A linear program with fixed lead times gave the plan, and the others have more or "
            "less safety stock. It knows capacity but not congestion, so the default solver may "
            "find a cheaper plan. Every cost and fill rate on this page is the simulator's, on "
            "fresh random numbers."
        )
        table = HtmlTable(header, [row[: len(header)] for row in rows])
        return Section("All plans", [text, table, key])
    header += ["Cost error (%)", "Fill-rate error (points)", "Deviation error (%)"]
    guide = "The simulator" if result.method == "des" else f"The {result.method} metamodel"
    text = (
        f"{guide} guided the search. The simulator then ran each plan on fresh "
        "random numbers, and every cost and fill rate on this page is the simulator's. An error is "
        "the metamodel's figure less the simulator's, and includes the sampling noise of both."
    )
    if cost_errors:
        text += (
            f" The largest are {max(map(abs, np.nan_to_num(cost_errors))):.2%} in cost and "
            f"{100 * max(map(abs, fill_errors)):.2f} points in fill rate."
        )
    return Section(
        "All plans, and how far off the metamodel was", [text, HtmlTable(header, rows), key]
    )


def _search(result: Optimization) -> tuple[str, str]:
    effort = result.effort
    if result.solver == "lp":
        return "Search", (
            "A linear program with fractional lead times, which come from "
            f"{counted(effort.pilot_replications, 'replication')} of the simulator"
        )
    goals = "cost, fill rate and spread of cost" if result.problem.spread else "cost and fill rate"
    return "Search", (
        f"NSGA-II on {goals}, population {effort.population}, "
        f"{counted(effort.generations, 'generation')}, method {result.method}, "
        f"{counted(effort.search_replications, 'replication')} a plan"
    )


def _relative(value: float, reference: float) -> float:
    return value / reference - 1 if reference else np.nan

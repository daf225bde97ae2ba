"""The comparison report: each policy's cost, fill rate and bullwhip, with paired intervals."""

from collections.abc import Sequence
from pathlib import Path

import plotly.graph_objects as go

from experiments.report import phrases
from experiments.report.figures import (
    INK,
    add_line,
    color,
    listed,
    mark_target,
    new_figure,
    weekly_figure,
)
from experiments.report.inputs import inputs_section
from experiments.report.page import Block, Fact, HtmlTable, Notice, Section, write_page
from experiments.report.phrases import amount, counted, percent, points
from planning.feedback.comparison_result import Comparison, PolicyResult

# Policies are told apart by more than colour.
_SYMBOLS = ("circle", "square", "diamond", "triangle-up", "triangle-down", "cross", "x")


def write_comparison_report(
    result: Comparison, path: str | Path, *, command: Sequence[object] | None = None
) -> Path:
    """Write the result of `compare` as one HTML page that works offline.

    Args:
        command: The words of the command line that repeats the comparison, to show on the page.

    Returns:
        The page's path.
    """
    policies = result.policies.values()
    missed = [Notice(f"{p.name}: {p.note.rstrip('.')}.") for p in policies if p.note]
    overview = [_scatter(result)]
    paired: list[Block] = []
    if len(policies) > 1:
        overview += [_savings(result)] if result.baseline in result.rivals else []
        paired = [
            _differences(result),
            "All policies meet the same demand and the same failures, so their differences are "
            "taken replication by replication. A cost at equal fill rate is moved to the target "
            "along the policy's own trade-off between the two.",
        ]
    key = "Bullwhip is the variance of weekly starts over that of demand. " + phrases.INTERVALS
    method = (
        f"safety stock tuned on {counted(result.tuning_replications, 'replication')}, then scored "
        f"on {result.replications:,} others; lead times by method {result.method} "
        f"({', '.join(f'{name}: {7 * lead:.1f} days' for name, lead in result.lead_weeks.items())})"
    )
    rules = HtmlTable(["Policy", "What it does"], [[p.name, p.summary] for p in policies])
    sections = [
        Section("", [*_verdict(result), *missed, *overview]),
        Section("Scores", [_scores(result), *paired, key]),
        Section("Week by week", _courses(result)),
        Section("The policies", [rules]),
        inputs_section(result.problem, ("Policies", method), command),
    ]
    subtitle = phrases.sentence(phrases.span(result.labels))[:-1]
    return write_page(path, f"Release policies for {result.fab}", sections, subtitle=subtitle)


def on_target(policy: PolicyResult) -> str:
    return "cannot tell" if not policy.resolved else "yes" if policy.reached else "no"


def conclusion(result: Comparison) -> str:
    """Which policy is cheapest, or that the replications cannot tell."""
    target = f"a fill rate of {100 * result.target:g}% {result.problem.scope}".rstrip()
    at = f" at {target}" if result.target else ""
    if result.cheapest is None:
        return f"No policy reaches {target}."
    if not result.ties:
        return f"The cheapest policy{at} is {result.cheapest}."
    return (
        f"The cheapest policy{at} seems to be {result.cheapest}, but "
        f"{counted(result.replications, 'replication')} cannot tell it from "
        f"{', '.join(result.ties)}."
    )


def _verdict(result: Comparison) -> list[Block]:
    if (name := result.cheapest) is None:
        return [Notice(conclusion(result))]
    best = result.policies[name]
    standing = "clearly cheaper than the others" if result.rivals[1:] else "no other reaches it"
    if result.ties:
        standing = f"the replications cannot tell it from {', '.join(result.ties)}"
    at = f" at {phrases.target(result.target)}" if result.target else ""
    facts: list[Block] = [
        Fact(f"Cheapest{at}", name, standing),
        Fact("Expected cost", amount(best.mean_cost, best.mean_cost_halfwidth)),
        Fact("Fill rate", percent(best.service, best.service_halfwidth)),
    ]
    if name != result.baseline and result.baseline in result.rivals:
        gap = result.difference(name, result.baseline)
        change = percent(gap.cost_at_target_share, gap.cost_at_target_share_halfwidth, decimals=1)
        facts.append(Fact(f"Cost against {result.baseline}", change, "at equal fill rate"))
    return facts


def _scatter(result: Comparison) -> go.Figure:
    figure = new_figure("Cost against fill rate", phrases.FILL_AXIS, phrases.COST_AXIS)
    for index, policy in enumerate(result.policies.values()):
        figure.add_scatter(
            x=[100 * policy.service],
            y=[policy.mean_cost],
            error_x={"array": listed([100 * policy.service_halfwidth]), "thickness": 1},
            error_y={"array": listed([policy.mean_cost_halfwidth]), "thickness": 1},
            name=policy.name,
            mode="markers",
            marker={"color": color(index), "size": 10, "symbol": _SYMBOLS[index % len(_SYMBOLS)]},
        )
    mark_target(figure, result.target)
    return figure


def _savings(result: Comparison) -> go.Figure:
    title = f"Cost against {result.baseline} at equal fill rate, with paired 95% intervals"
    figure = new_figure(title, "Difference in cost (%)", "Policy", showlegend=False)
    for index, (name, policy) in enumerate(result.policies.items()):
        if name != result.baseline and name in result.rivals:
            gap = result.difference(name, result.baseline)
            figure.add_bar(
                x=listed([100 * gap.cost_at_target_share]),
                y=[name + " (may miss the target)" * (not policy.resolved)],
                error_x={"array": listed([100 * gap.cost_at_target_share_halfwidth]), "color": INK},
                name=name,
                orientation="h",
                marker_color=color(index),
            )
    figure.update_xaxes(zeroline=True, showgrid=True)
    return figure.update_yaxes(type="category", autorange="reversed", showgrid=False)


def _scores(result: Comparison) -> HtmlTable:
    header = ["Policy", "Reaches the target", "Expected cost", "Deviation of cost", "Fill rate"]
    rows = [
        [
            policy.name,
            on_target(policy),
            amount(policy.mean_cost, policy.mean_cost_halfwidth),
            amount(policy.std_cost),
            percent(policy.service, policy.service_halfwidth),
            amount(policy.bullwhip, policy.bullwhip_halfwidth),
            amount(policy.safety),
        ]
        for policy in result.policies.values()
    ]
    return HtmlTable([*header, "Bullwhip", "Tuned safety stock (lots)"], rows)


def _differences(result: Comparison) -> HtmlTable:
    others = [name for name in result.policies if name != result.baseline]
    gaps = {name: result.difference(name, result.baseline) for name in others}
    rows = [
        [
            name,
            amount(gap.cost, gap.cost_halfwidth, sign="+"),
            points(gap.cost_share, gap.cost_share_halfwidth),
            points(gap.fill_rate, gap.fill_rate_halfwidth),
            points(gap.cost_at_target_share, gap.cost_at_target_share_halfwidth),
            amount(gap.bullwhip, gap.bullwhip_halfwidth, sign="+"),
        ]
        for name, gap in gaps.items()
    ]
    header = ["Policy", "Cost", "Cost (%)", "Fill rate (points)", "At equal fill rate (%)"]
    return HtmlTable([*header, "Bullwhip"], rows, f"Differences from {result.baseline}")


def _courses(result: Comparison) -> list[go.Figure]:
    labels = result.labels
    starts = weekly_figure("Mean starts", "Lots a week", labels)
    wip = weekly_figure("Mean WIP at each week's end", "WIP (lots)", labels)
    stock = weekly_figure("Mean stock at each week's end", "Stock less backlog (lots)", labels)
    risk = weekly_figure("Chance of a shortage", phrases.SHORTAGE_AXIS, labels)
    for index, policy in enumerate(result.policies.values()):
        chance = [100 * share for share in policy.evaluation.weekly.shortage_chance]
        series = (policy.releases[1], policy.wip[1], policy.stock[1], chance)
        for figure, values in zip((starts, wip, stock, risk), series, strict=True):
            add_line(figure, labels, values, policy.name, color=color(index))
    add_line(starts, labels, result.demand, "Forecast demand", color=INK, dash="dash")
    return [starts, wip, stock, risk]

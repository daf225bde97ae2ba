"""A week's replanning in words and tables, for the terminal and the page. Headers come first."""

from experiments.report.phrases import counted
from fabsim.estimates import Estimate
from planning.feedback.replanning_result import Replanning

Rows = list[tuple[str, ...]]

_LABELS = {
    "wip": "WIP today",
    "stock": "Stock today",
    "demand": "Demand in the shared weeks",
    "releases": "Starts this week",
}


def verdict(result: Replanning) -> tuple[str, str]:
    """What to expect, and what to do."""
    outlook = result.outlook
    cost = Estimate(outlook.mean_cost, outlook.mean_cost_halfwidth)
    filled = Estimate(outlook.fill_rate, outlook.fill_rate_halfwidth)
    starts = ", ".join(f"{lots:,} lots of {name}" for name, lots in result.starts.items())
    problem, lowest = result.problem, ""
    if problem.scope:
        lowest = f" (at least {problem.service(outlook).mean:.1%} {problem.scope})"
    when = "the rest of week" if problem.start.elapsed else "week"
    return (
        f"Replanned every week, the outlook over {counted(result.plan.weeks, 'week')} fills "
        f"{filled:.2%}{lowest} and costs {cost:,.0f} (95% intervals). A week counts as short "
        "if even one lot is late.",
        f"In {when} {result.plan.labels[0]}, start {starts}.",
    )


def rule_in_words(result: Replanning) -> str:
    """What became of last week's rule, and how it answers today's gap."""
    gains = sorted(max(column) for column in zip(*result.rule.gain, strict=True))
    share = " to ".join(dict.fromkeys(f"{gain:.0%}" for gain in (gains[0], gains[-1])))
    frozen = max(map(len, (result.problem.frozen or {}).values()), default=0)
    kept = f" The previous plan is frozen for {counted(frozen, 'week')}." * bool(frozen)
    if result.basis == "new":
        return f"The rule is new. Each week closes {share} of any gap in inventory position.{kept}"
    gap = sum(result.gap.values())
    return (
        f"Last week's rule is {result.basis}. The inventory position is {abs(gap):,.1f} lots "
        f"{'below' if gap > 0 else 'above'} the one that it expected, and each week closes {share} "
        f"of such a gap.{kept}"
    )


def changes_table(result: Replanning) -> Rows:
    """Today's state and starts against last week's outlook, and the forecast's revision."""
    totals: dict[tuple[str, str], tuple[float, float]] = {}
    for row in result.changes:
        if row.what != "releases" or row.week == result.plan.labels[0]:
            before, now = totals.get((row.what, row.product), (0, 0))
            totals[row.what, row.product] = before + row.before, now + row.now
    rows = [
        (_LABELS[what], product, f"{before:,.1f}", f"{now:,.1f}", f"{now - before:+,.1f}")
        for (what, product), (before, now) in totals.items()
    ]
    return [("What changed", "Product", "Expected", "Now", "Change"), *rows]


def outlook_table(result: Replanning) -> Rows:
    band, weekly = result.release_range, result.outlook.weekly
    demand = result.problem.forecast.mean.sum(1)
    rows = [
        (
            label,
            *(f"{lots:,.0f}" for lots in result.plan.lots[week]),
            f"{band.low[week]:,.0f} to {band.high[week]:,.0f}",
            f"{demand[week]:,.1f}",
            f"{weekly.stock.mean[week]:,.1f}",
            f"{weekly.shortage_chance[week]:.0%}",
        )
        for week, label in enumerate(result.plan.labels)
    ]
    starts = (f"Start {name}" for name in result.plan.products)
    return [
        ("Week", *starts, "All starts, 90% range", "Demand", "Net stock", "Chance short"),
        *rows,
    ]

"""Why a plan is as it is, in words and tables for the terminal and the page. Headers come first."""

from collections.abc import Iterator

from planning.search.result import Finalist, Optimization

# A smaller share of the cost is within the metamodel's noise.
_NOTABLE_SAVING = 0.001
_NOTABLE_GAIN = 0.001


def binding_table(finalist: Finalist) -> list[tuple[str, ...]]:
    rows = [(each.week, each.station, f"{each.load:.0%}", str(each)) for each in finalist.binding]
    return [("Week", "Tightest station", "Load", "What binds"), *rows]


def machine_sentences(result: Optimization) -> Iterator[str]:
    """What one more machine would do at each of the tightest stations."""
    for value in result.machine_values:
        effect = f"would change the cost by less than {_NOTABLE_SAVING:.1%}"
        share = value.saving / max(result.best.mean_cost, 1e-9)
        if value.fill_rate_gain >= _NOTABLE_GAIN:
            effect = f"would raise the fill rate by about {100 * value.fill_rate_gain:.1f} points"
        elif share >= _NOTABLE_SAVING:
            effect = f"would save about {value.saving:,.0f} ({share:.1%})"
        elif share <= -_NOTABLE_SAVING:
            effect = "would save nothing"
        yield (
            f"One more machine at {value.station} (loaded {value.load:.0%}) {effect}, by the "
            f"{result.method} metamodel."
        )

"""``fabplan check``."""

import warnings
from typing import TYPE_CHECKING

import fabsim
from experiments.cli.arguments import by_product
from experiments.cli.options import AsJson, FabSource
from experiments.cli.output import say, say_json, say_table
from experiments.report.lots import describe_lot_states
from fabsim import limits
from fabsim.errors import FabplanWarning, InputError, warn

if TYPE_CHECKING:
    from fabsim import Fab
    from fabsim.fab.capacity import Capacity


def check(
    fab: FabSource,
    *,
    rate: float | None = None,
    mix: str | None = None,
    top: int = 15,
    json: AsJson = False,
) -> None:
    """Validate a fab and find its capacity and bottleneck.

    Args:
        rate: Give utilisation at this many lots a week. By default, at the fab's own release
            rate, or else at capacity.
        mix: The products' proportions, as in A=3,B=1. By default those of the fab's own
            releases, or else equal.
        top: How many of the busiest stations to list.
    """
    limits.check_count("--top", top, 1, limits.MAX_STATIONS)
    if rate is not None:
        limits.check_number("--rate", rate, 0, limits.MAX_LOTS_PER_WEEK)
    model, doubts = _read(fab)
    capacity = fabsim.analyse_capacity(model, None if mix is None else _parse_mix(mix))
    result = capacity.as_dict(rate)
    if (peak := max(result["utilisation"].values())) > 1 + 1e-9:
        warn(
            f"{result['lots_per_week']:,.1f} lots a week load {capacity.bottleneck!r} to "
            f"{peak:.1%}, so WIP would grow without end"
        )
    from fabsim.fab.routes import lot_states

    states = lot_states(model.wip) if model.wip else {}
    if json:
        say_json(
            {
                "fab": model.name,
                "interval_minutes": model.interval,
                **result,
                "snapshot": states,
                "warnings": doubts,
            }
        )
        return
    _print(model, capacity, result["lots_per_week"], top, len(doubts))
    if any(states.values()):
        say(f"\n{describe_lot_states(states)}")


def _read(source: str) -> tuple["Fab", list[str]]:
    """The fab, and the warnings that reading it drew."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", FabplanWarning)
            fab = fabsim.load_fab(source)
    finally:
        for each in caught:
            warnings.warn(each.message, stacklevel=1)
    return fab, [str(each.message) for each in caught if each.category is FabplanWarning]


def _parse_mix(text: str) -> dict[str, float]:
    if "=" not in text or not isinstance(mix := by_product("--mix", text), dict):
        raise InputError(f"--mix is {text!r}: give each product once, with a plain number: A=3,B=1")
    return mix


def _print(fab: "Fab", capacity: "Capacity", rate: float, top: int, doubts: int) -> None:
    machines = {station.name: station.machines for station in fab.stations}
    wip = f", lots in process {len(fab.wip.lots):,}" if fab.wip else ""
    verdict = "is valid"
    if doubts:
        verdict = (
            f"was read with {doubts} warning{'s' * (doubts > 1)}, and may not be what you meant"
        )
    say(
        f"{fab.name} {verdict}: stations {len(machines):,}, machines {sum(machines.values()):,}, "
        f"products {len(fab.products)}{wip}."
    )
    say(
        f"Capacity: {capacity.capacity_per_week:,.1f} lots a week, with full batches and no "
        f"avoidable setups. The bottleneck is {capacity.bottleneck}.\n"
    )
    hours = capacity.raw_process_hours
    losses = {"Scrapped": capacity.scrap, "Line yield": capacity.line_yield}
    if min(capacity.line_yield.values()) == 1:
        losses = {}
    say_table(
        ["Product", "Steps", "Raw process hours", "Days", "Mix", *losses],
        [
            [
                p.name,
                len(p.route),
                f"{hours[p.name]:.1f}",
                f"{hours[p.name] / 24:.2f}",
                f"{share:.1%}",
                *(f"{loss[p.name]:.1%}" for loss in losses.values()),
            ]
            for p, share in zip(fab.products, capacity.mix, strict=True)
        ],
    )
    say()
    available = dict(zip(capacity.stations, capacity.availability, strict=True))
    ranked = sorted(capacity.utilisation(rate).items(), key=lambda item: -item[1])
    say_table(
        ["Station", "Machines", "Available", f"Utilisation at {rate:,.1f} lots a week"],
        [[name, machines[name], f"{available[name]:.1%}", f"{u:.1%}"] for name, u in ranked[:top]],
    )
    if len(ranked) > top:
        say(f"... and {len(ranked) - top} more; --top {len(ranked)} lists all.")

"""Words for counts of lots, which the terminal and the pages share."""

from collections.abc import Mapping

LOT_COUNTS = {
    "mean_wip": "Mean WIP",
    "opening_wip": "Opening WIP",
    "released": "Released",
    "completed": "Completed",
    "scrapped": "Scrapped",
    "supply": "Good supply",
    "unfinished": "Unfinished",
}


def describe_lot_states(states: Mapping[str, int]) -> str:
    """`fabsim.fab.routes.lot_states` as a sentence."""
    return (
        f"Lots of the snapshot: {states['held']:,} held, {states['held_for_good']:,} of them for "
        f"good; {states['scrapped']:,} scrapped and {states['shipped']:,} shipped are left out."
    )

"""The order of a route's steps, from the moves of lots that each show only a part of it."""

import heapq
import math
import re
from collections.abc import Mapping, Sequence


def order_steps(names: Sequence[str], moves: Mapping[tuple[int, int], int]) -> list[int]:
    """The order that agrees with the most frequent moves (Tideman's ranked pairs).

    Moves are accepted from the most frequent down, unless they close a cycle: those are rework.
    A side branch, such as a strip before rework, comes straight after the step that it leaves.
    Where no move decides, the steps' `names` do, with numbers in them read as numbers.

    Args:
        moves: How often a lot went from one step straight to another, by index into `names`.

    >>> order_steps(["etch", "coat", "check"], {(1, 0): 9, (0, 2): 9, (2, 1): 1})
    [1, 0, 2]
    """
    by_name = sorted(range(len(names)), key=lambda step: _natural(names[step]))
    rank = {step: position for position, step in enumerate(by_name)}
    later = [1 << step for step in range(len(names))]  # as bits: itself, and all that follow it
    successors: list[list[int]] = [[] for _ in names]
    waiting_for = [0] * len(names)
    for origin, target in sorted(moves, key=lambda move: (-moves[move], rank[move[0]])):
        if later[target] >> origin & 1 or later[origin] >> target & 1:
            continue
        successors[origin].append(target)
        waiting_for[target] += 1
        bit, gained = 1 << origin, later[target]
        later = [steps | gained if steps & bit else steps for steps in later]
    entered = [0.0] * len(names)
    for (_, target), count in moves.items():
        entered[target] += count
    free = [(math.inf, rank[step]) for step in by_name if not waiting_for[step]]
    order = []
    while free:
        order.append(by_name[heapq.heappop(free)[1]])
        for target in successors[order[-1]]:
            waiting_for[target] -= 1
            if not waiting_for[target]:
                heapq.heappush(free, (entered[target], rank[target]))
    return order


def _natural(name: str) -> list[tuple[float, str]]:
    return [(float(digits or "inf"), text) for digits, text in re.findall(r"(\d+)|(\D+)", name)]

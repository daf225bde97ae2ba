"""The policy interface: what is known at the start of a week in, that week's releases out."""

import runpy
import sys
import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fabsim.errors import InputError, suggest
from fabsim.fab.messages import quoted
from fabsim.limits import MAX_LOTS_PER_WEEK
from planning.problem.release_limits import ReleaseLimits
from planning.problem.values import Lots, check_products


@dataclass(frozen=True, eq=False, kw_only=True, slots=True)
class Observation:
    """What a planner knows at the start of a week. Arrays have a last axis of `products`.

    Attributes:
        week: 0 for the first week of the forecast.
        wip: Lots in process.
        stock: Finished lots; negative for a backlog.
        forecast: Expected demand, with a row for this week and each later one.
        past_demand, past_forecast: A row for each earlier week.
        error: The latest delivery less its forecast.
        lead_weeks: From release to finish, at the forecast's mean rates.
        need: `forecast` a lead time later, which is what each week's releases must cover. Demand
            is taken to go on after the horizon.
        surplus: The inventory position (the good lots to expect of `wip`, plus `stock`), less the
            forecast for the coming lead time. A base-stock policy orders it up to
            ``need[0] + safety``.
        safety: Lots of safety stock, which `compare` tunes until the fill rate is met. A policy
            that ignores it is scored as it is.
        limits: What may be released this week. The policy's answer is brought within them.
        memory: Empty at the start of each run, for whatever the policy wants to keep.
        line_yield: The good share of a released lot. `need`, `surplus` and `safety` count good
            lots, so a policy divides by it.
        later_limits: Those of each later week.
    """

    week: int
    products: tuple[str, ...]
    wip: Lots
    stock: Lots
    forecast: Lots
    past_demand: Lots
    past_forecast: Lots
    error: Lots
    lead_weeks: Lots
    need: Lots
    surplus: Lots
    safety: Lots
    limits: ReleaseLimits
    memory: dict[str, Any]
    line_yield: Lots | float = 1.0
    later_limits: tuple[ReleaseLimits, ...] = ()


Policy: TypeAlias = Callable[[Observation], ArrayLike | Mapping[str, float]]
"""Returns the lots to release this week: in the order of `products`, or by name."""


def ask(name: str, policy: Policy, now: Observation) -> Lots:
    """The policy's answer, checked: it may be the user's own."""
    try:
        answer = policy(now)
    except Exception as error:
        place = f"policy {name!r} failed in week {now.week + 1}"
        raise InputError(f"{place}: {_describe_failure(error)}") from error
    if isinstance(answer, Mapping):
        check_products(f"the answer of policy {name!r}", answer, now.products)
        answer = [answer.get(product, 0) for product in now.products]
    try:
        lots = np.asarray(answer, dtype=np.float64).reshape(len(now.products))
    except (TypeError, ValueError, OverflowError):
        lots = np.array([np.nan])
    if np.isnan(lots).any():
        raise InputError(
            f"policy {name!r} gave {quoted(answer)} in week {now.week + 1}: return a "
            f"number of lots for each of the {len(now.products)} products"
        )
    return np.minimum(lots, MAX_LOTS_PER_WEEK)


def load_policy(reference: str) -> tuple[str, Policy]:
    """Run the file of ``FILE.py:NAME``, and return the name and the function that it defines."""
    file, _, name = reference.rpartition(":")
    if not (file and name.isidentifier()):
        raise InputError(f"the policy is {reference!r}: use FILE.py:NAME, as in mine.py:chase")
    if not Path(file).is_file():
        raise InputError(f"{file}: no such file; check the name and the folder")
    # As for a script, so that it can import its neighbours.
    if (folder := str(Path(file).resolve().parent)) not in sys.path:
        sys.path.append(folder)
    try:
        defined = runpy.run_path(file)
    except Exception as error:
        raise InputError(f"{file}: {_describe_failure(error)}") from error
    if name not in defined:
        functions = [key for key, value in defined.items() if callable(value)]
        raise InputError(f"{file}: defines no policy {name!r}; {suggest(name, functions)}")
    return name, defined[name]


def _describe_failure(error: BaseException) -> str:
    """An error in a user's code, with the last line of that code that it passed through."""
    root = Path(__file__).parent.parent
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if Path(frame.filename).is_file()
        and not Path(frame.filename).is_relative_to(root)
        and "site-packages" not in frame.filename
    ]
    place = f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {' '.join(str(error).split())[:300]}{place}"

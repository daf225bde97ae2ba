"""The planner's weekly routine: today's WIP, stock and forecast in, this week's starts out."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fabsim.errors import InputError, warn
from fabsim.fab.model import Fab
from fabsim.sampling import Progress, Release, Sampler, Start
from metamodel.model import Model
from planning.evaluation.result import Band
from planning.feedback.comparison_result import PolicyResult
from planning.feedback.context import Setting, prepare
from planning.feedback.loop import Loop
from planning.feedback.previous import Change, Previous, changes_since, read_previous
from planning.feedback.replanning_result import Replanning
from planning.feedback.rule import calibrate, foreseen_fill_rates
from planning.feedback.scoring import score
from planning.feedback.tuning import Tuning, choose_replications, tune_safety
from planning.problem.costs import Costs
from planning.problem.forecast import Forecast
from planning.problem.values import ByProduct
from planning.search.result import Optimization

_DEFAULTS: dict[str, Any] = {
    "fill_rate": 0.95,
    "release": "even",
    "min_release": 0,
    "max_release": None,
    "open_end": False,
}
# How far off the metamodel's safety levels are expected to be, in deviations of the stock.
_METAMODEL_ERROR = 0.3
_OUT_OF_REACH = 0.005


def replan(
    fab: Fab,
    forecast: Forecast,
    model: Model | Sampler | None = None,
    *,
    previous: str | Path | Optimization | Replanning | Previous | None = None,
    weeks_passed: int | None = None,
    start: Start | None = None,
    stock: ByProduct | None = None,
    fill_rate: float | None = None,
    release: Release | None = None,
    costs: Costs | None = None,
    min_release: ByProduct | None = None,
    max_release: ByProduct | None = None,
    open_end: bool | None = None,
    method: str | None = None,
    replications: int | None = None,
    seed: int = 0,
    jobs: int | None = None,
    progress: Progress | None = None,
) -> Replanning:
    """Decide this week's starts, allowing for the corrections that later weeks will make.

    The fill rate, release mode, costs, limits and end of the horizon are those of `previous`
    unless they are given; without it, their defaults are those of `optimize`.

    Args:
        forecast: From this week on. It is taken to reflect all that is known today.
        model: Sets the safety levels, which the simulator then checks. Without one the simulator
            does both, which is slower.
        previous: Last week's result of `optimize` or `replan`, or its folder.
        weeks_passed: Since the first week of `previous`; by default, as the weeks' labels say.
        start: Today's WIP, as in ``Start(wip=snapshot)``.
        stock: Today's finished lots, in all or by product; negative for a backlog.
        replications: Of the simulator, for the outlook. By default they suit the fab's size.
    """
    last = None if previous is None else read_previous(previous)
    if last is None and weeks_passed is not None:
        raise InputError("the weeks passed are given, but no previous result: give that too")
    given = zip(_DEFAULTS, (fill_rate, release, min_release, max_release, open_end), strict=True)
    options = _DEFAULTS | (last.inputs.model_dump(include=set(_DEFAULTS)) if last else {})
    options |= {name: value for name, value in given if value is not None}
    if last and costs is None:
        costs = Costs(wip=last.cost("wip"), stock=last.cost("stock"))
    options |= {
        "start": start,
        "costs": costs,
        "stock": 0 if stock is None else stock,
        "seed": seed,
    }
    setting = prepare(fab, forecast, model, method=method, jobs=jobs, **options)
    inputs = setting.problem.inputs
    passed = last.weeks_passed(inputs.forecast, weeks_passed) if last else 0
    if last:
        _warn_of_omissions(last, fab, start, stock)
        if passed and inputs.wip_digest and inputs.wip_digest == last.inputs.start.wip_digest:
            warn("the WIP snapshot is the same as the previous result's: export today's")

    result = _simulate_rule(setting, replications, progress or (lambda done, total: None))
    mean = np.array(list(result.mean_releases.values())).T
    lots = inputs.limits.whole(np.diff(mean.cumsum(0).round(), axis=0, prepend=0))
    plan = setting.problem.plan(lots)
    state: dict[str, Mapping[str, float]] = {"stock": inputs.stock}
    if start is not None and start.wip is not None:
        state = {"wip": Counter(lot.product for lot in start.wip.lots), **state}
    changes = tuple(changes_since(last, passed, inputs.forecast, plan, state)) if last else ()
    return Replanning(
        plan=plan,
        release_range=Band(*map(tuple, result.releases.tolist())),
        outlook=result.evaluation,
        reached=result.reached,
        changes=changes,
        notes=tuple(_notes(setting, result, changes if last else None)),
        method=setting.problem.metamodel.name,
        inputs=inputs,
    )


def _warn_of_omissions(last: Previous, fab: Fab, start: Start | None, stock: object) -> None:
    if last.inputs.fab != fab.name:
        warn(f"the previous result is for fab {last.inputs.fab!r}, not {fab.name!r}")
    if start is None or (start.wip is None and start.warm_up is None):
        warn("no WIP snapshot is given, so the starts do not allow for today's WIP")
    if stock is None:
        warn("no stock is given, so it is taken to be 0")


def _simulate_rule(setting: Setting, replications: int | None, progress: Progress) -> PolicyResult:
    effort = choose_replications(setting, replications)
    rule = calibrate(setting)
    loop = Loop(setting, "replan", rule)
    progress(1, 3)
    # Chasing a target that is out of reach would only pile up stock in the other weeks.
    tuning = Tuning(0.0, reached=False, halfwidth=0.0, slope=0.0)
    if rule.fill_rate >= setting.problem.inputs.fill_rate - _OUT_OF_REACH:
        foreseen = foreseen_fill_rates(setting, rule)
        tuning = tune_safety(loop, effort.tuning, lambda: foreseen)
        # A few dear replications say less than the metamodel does: weigh the two by their errors.
        error = tuning.halfwidth / 2 / tuning.slope if tuning.slope else np.inf
        tuning = replace(tuning, level=tuning.level / (1 + (error / _METAMODEL_ERROR) ** 2))
    progress(2, 3)
    result = score(loop, tuning, effort.scoring, "")
    progress(3, 3)
    return result


def _notes(
    setting: Setting, result: PolicyResult, changes: tuple[Change, ...] | None
) -> Iterator[str]:
    inputs = setting.problem.inputs
    if not result.reached:
        chances = result.evaluation.weekly.shortage_chance
        week = inputs.forecast.labels[int(np.argmax(chances))]
        yield (
            f"The fill rate of {100 * inputs.fill_rate:g}% is not reached: the outlook fills "
            f"{result.fill_rate:.1%}, and a shortage is most likely in week {week}. Releases are "
            f"limited to {inputs.limits.describe()}."
        )
    lead = setting.lead_weeks.max()
    if lead + 1 > inputs.forecast.weeks > 1 or lead >= inputs.forecast.weeks:
        yield (
            f"Lots take about {lead:.1f} weeks, so this week's starts finish after the forecast "
            "ends: give a longer forecast."
        )
    if changes == ():
        yield "The previous result shares no week or product with this forecast."

"""The default campaign's size: it doubles until the held-out error is good enough.

Every choice depends on results alone, so the size is the same on any cores and after any resuming.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

from fabsim.campaign.chunks import list_chunks
from fabsim.campaign.design import Design
from fabsim.campaign.manifest import Manifest, stored_size
from fabsim.campaign.runner import run_campaign
from fabsim.campaign.status import in_words
from fabsim.campaign.store import Campaign, gather
from fabsim.campaign.work import estimate_seconds
from fabsim.errors import FabplanWarning, InputError
from fabsim.fab.capacity import analyse_capacity
from fabsim.fab.model import Fab
from fabsim.runtime.reporting import begin_stage
from fabsim.runtime.threads import check_jobs
from fabsim.sampling import Progress, Release
from metamodel import fitting
from metamodel.model import Model

WIP_AIM = 0.01
OUTPUT_AIM = (0.02, 0.01)  # in weeks of output: a constant, and a share of the raw process time
MOST_GROWTH = 8
_LEAST_GAIN = 0.8  # of the error, that a doubling must bring it under
_VARIATION = math.sqrt(math.pi / 2 - 1)  # of the absolute value of a normal error


def run_until_accurate(
    fab: Fab,
    design: Design,
    out: str | Path,
    *,
    release: Release | None = None,
    seed: int = 0,
    jobs: int | None = None,
    progress: Progress | None = None,
    announce: Callable[[str], None] | None = None,
    **cluster: Any,
) -> tuple[Campaign, Model | InputError]:
    """Run `design`, fit it, and double its size for as long as that is needed and helps.

    Args:
        release: The mode whose errors count; even by default.
        cluster: `scheduler` and `patience`, for `run_campaign`.

    Returns:
        The campaign, and its model or the reason why none can be fitted.
    """
    jobs, mode = check_jobs(jobs), release or "even"
    size, before = max(design.replications, stored_size(Path(out))), None
    say = announce or (lambda sentence: None)
    while True:
        sized = replace(design, replications=size)
        if announce and not cluster.get("scheduler"):
            announce(_forecast(Manifest(fab, sized, seed, "", ""), Path(out), jobs))
        begin_stage(progress, "Simulating the campaign")
        campaign = run_campaign(fab, sized, out, seed=seed, jobs=jobs, progress=progress, **cluster)
        try:
            model = fitting.fit(campaign, seed=seed, jobs=jobs, progress=progress)
        except InputError as error:
            return campaign, error
        error_now = error_over_aim(model, mode)
        if error_now <= 1:
            return campaign, model
        if before is None and size >= 2 * design.replications:  # it was resumed
            before = _earlier_error(campaign, mode, jobs)
        found = f"The error on held-out plans is {error_now:.1f} times its aim"
        if 2 * size > MOST_GROWTH * design.replications:
            say(f"{found}, at the default campaign's largest size; see `fabplan fit`.")
            return campaign, model
        if before is not None and error_now > _LEAST_GAIN * before:
            say(f"{found}, and more replications hardly lower it; see `fabplan fit`.")
            return campaign, model
        say(f"{found}, so the campaign is doubled.")
        size, before = 2 * size, error_now


def error_over_aim(model: Model, release: Release) -> float:
    """The larger of the held-out errors in WIP and in output, over what is allowed of it.

    A model that just meets an aim a shows the mean error √(a² + n²), with n the sampling noise.
    One standard error of a mean over the held-out plans is allowed on top.
    """
    score = model.score(model.best(release), release)
    if score is None or score.mean is None or score.noise is None:
        return 0.0  # nothing can be judged, so more would not be known to help
    raw_weeks = max(analyse_capacity(model.fab).raw_process_hours.values()) / 168
    wip = score.mean.wip / math.hypot(WIP_AIM, score.noise.wip)
    output_aim = OUTPUT_AIM[0] + OUTPUT_AIM[1] * raw_weeks
    output = score.mean.output / math.hypot(output_aim, score.noise.output)
    return max(wip, output) / (1 + _VARIATION / math.sqrt(score.plans))


def _earlier_error(campaign: Campaign, release: Release, jobs: int) -> float | None:
    """What an unbroken run would have found at half the size."""
    half = campaign.manifest.resized(campaign.replications // 2)
    earlier = gather(campaign.folder, half, chain(*campaign.chunks), jobs)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FabplanWarning)  # a size of the user's has other chunks
        try:
            return error_over_aim(fitting.fit(earlier, seed=campaign.seed, jobs=jobs), release)
        except InputError:
            return None


def _forecast(manifest: Manifest, folder: Path, jobs: int) -> str:
    wanted = manifest.design.replications
    kept = sum(chunk.count for chunk in list_chunks(folder))
    missing = max(wanted - kept, 0)
    fit = in_words(fitting.fit_seconds(manifest.fab, manifest.design, jobs))
    if not missing:
        return f"Fitting the model will take about {fit}."
    seconds = estimate_seconds(manifest, jobs) * missing / wanted
    return (
        f"Simulating {missing:,} replications will take about {in_words(seconds)}, and fitting "
        f"the model about {fit}."
    )

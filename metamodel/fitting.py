"""From a campaign to a scored model."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, get_args

import numpy as np

from fabsim import limits
from fabsim.campaign.changes import fab_change
from fabsim.campaign.design import Design
from fabsim.campaign.store import Campaign, open_campaign
from fabsim.errors import FabplanWarning, InputError, warn
from fabsim.fab.capacity import analyse_capacity
from fabsim.fab.model import Fab, require_fab
from fabsim.runtime.memory import release_memory
from fabsim.runtime.pace import slowness
from fabsim.runtime.reporting import begin_stage
from fabsim.runtime.threads import check_jobs, in_background, one_blas_thread
from fabsim.sampling import Progress, Release, Start
from metamodel.model import (
    METHODS,
    MODEL_FILE,
    CampaignSource,
    Metamodel,
    Method,
    Model,
    check_method,
    load_model,
    read_model,
    warn_if_outdated,
)
from metamodel.scoring import HeldOutScore, Reference, held_out, score

# CPU time on the reference machine of `slowness`. The fits bound their rows, so these vary little.
_REGRESSION_SECONDS, _MOMENTS_SECONDS = 7.0, 3.0


def fit(
    campaign: Campaign | str | Path,
    *,
    methods: Sequence[str] | None = None,
    form: str | None = None,
    degree: int | None = None,
    significance: float | None = None,
    wip_order: int | None = None,
    departure_order: int | None = None,
    wip_family: str | None = None,
    departure_family: str | None = None,
    seed: int = 0,
    jobs: int | None = None,
    progress: Progress | None = None,
) -> Model:
    """Fit the metamodels to what is finished of `campaign`, and score them on held-out plans.

    A metamodel that cannot be fitted is left out, with the reason in `Model.skipped`, unless you
    name it in `methods` or give one of its options. The options from `form` to `departure_family`
    are those of ``moments``.

    Args:
        campaign: A campaign, or its folder.
        methods: Some of ``flow`` and ``moments``; both by default.
        form: ``stable`` (the default), or ``raw`` for the dissertation's printed equations.
        degree: Of the polynomials; 2 by default.
        significance: Backward elimination drops the terms with a larger p-value.
        wip_order, departure_order: Of the autoregressions; by default from the data.
        wip_family, departure_family: ``ar``, ``inar`` or ``sinar``; by default from the data.
        seed: Of the replications behind the scores.
        jobs: The cores to use; all by default. The result does not depend on them.
        progress: Called with the share that is done, in percent, and 100.

    Returns:
        The metamodels with their held-out errors. `Model.save` keeps them.

    Raises:
        InputError: If no metamodel can be fitted, or one that was asked for by name.
    """
    limits.check_count("the seed", seed, 0, limits.MAX_SEED)
    jobs = check_jobs(jobs)
    options = {
        "form": form,
        "degree": degree,
        "significance": significance,
        "wip_order": wip_order,
        "departure_order": departure_order,
        "wip_family": wip_family,
        "departure_family": departure_family,
    }
    options = {name: value for name, value in options.items() if value is not None}
    named = {check_method(m) for m in ([methods] if isinstance(methods, str) else methods or ())}
    if options and named == {"flow"}:
        raise InputError(f"{next(iter(options))} is an option of moments: fit that method too")
    campaign = _finished_part(campaign, jobs)

    begin_stage(progress, "Fitting the model")

    def report(share: float) -> None:
        if progress:
            progress(round(100 * share), 100)

    def attempt(method: Method) -> Metamodel | str:
        try:
            return _fit_one(method, campaign, options, jobs, lambda share: report(0.95 * share))
        except InputError as error:
            if named or (options and method == "moments"):
                raise
            return str(error)

    report(0)
    # Moments goes first, so that a bad option is refused before the longer fit. If none can be, it
    # runs beside that fit.
    beside = jobs > 1 and not (named or options)
    wanted = [method for method in reversed(METHODS) if method in (named or METHODS)]
    with one_blas_thread():  # once around both, since the limit is the whole process's
        waits = {
            method: in_background(partial(attempt, method), wanted=beside and method == "moments")
            for method in wanted
        }
        fitted = {method: wait() for method, wait in waits.items()}
    metamodels = {method: fit for method, fit in fitted.items() if not isinstance(fit, str)}
    skipped = {method: reason for method, reason in fitted.items() if isinstance(reason, str)}
    if not metamodels:
        reasons = "; ".join(f"{method}: {reason}" for method, reason in skipped.items())
        raise InputError(f"{campaign.folder}: no metamodel can be fitted ({reasons})")
    release_memory()
    report(0.95)
    model = Model(
        fab=campaign.fab, source=_source(campaign), metamodels=metamodels, skipped=skipped
    )
    with warnings.catch_warnings():
        # A metamodel's doubts about a plan are what its score puts a number on.
        warnings.simplefilter("ignore", FabplanWarning)
        model = replace(model, scores=_scores(model, held_out(campaign), seed, jobs))
    report(1)
    return model


def fit_seconds(fab: Fab, design: Design, jobs: int) -> float:
    """Roughly the wall time of `fit` on this machine."""
    from metamodel.flow.fit.fluid import fluid_seconds

    regressions: float = _REGRESSION_SECONDS * len(fab.products) ** 0.3
    moments = _MOMENTS_SECONDS * (len(fab.products) == 1) * (1 if jobs == 1 else 0.5)
    return slowness() * (regressions + moments + fluid_seconds(fab, design) / min(jobs, 8))


def ensure_model(
    fab: Fab,
    folder: str | Path,
    *,
    release: Release | None = None,
    start: Start | None = None,
    seed: int = 0,
    jobs: int | None = None,
    progress: Progress | None = None,
    announce: Callable[[str], None] | None = None,
) -> Model:
    """The model of `fab` that is kept in `folder` as model.json, made first if need be.

    The default campaign runs in a subfolder until the held-out error is good enough, and resumes if
    it was interrupted. A model of another fab is set aside under a name of its own, and taken up
    again when that fab comes back.

    Args:
        fab: The fab that the model must be for.
        folder: Keeps the model and its campaign.
        release: The mode that gets more of a new campaign's effort; even by default.
        start: The state that plans will be made from. A new campaign begins some of its plans
            there, and reaches its other snapshots from it. A kept model serves any start.
        seed: Of a new campaign.
        jobs: The cores to use; all by default.
        progress: Follows the campaign, and then the fit.
        announce: Given a sentence on each long step before it starts, with the expected time.

    Returns:
        The model, which the next call finds in `folder`.
    """
    require_fab(fab)
    path = Path(folder) / MODEL_FILE
    if path.exists():
        kept = read_model(path)
        if kept.is_for(fab, release=release):
            warn_if_outdated(kept, path, fab)
            return kept
        kept.save(_aside(path, kept.fab))
        if announce:
            announce(
                f"The fab has changed ({fab_change(kept.fab, fab)}), so its old model is set "
                f"aside as {_aside(path, kept.fab).name}."
            )
    if _aside(path, fab).exists():
        model = load_model(_aside(path, fab), fab)
    else:
        model = _make_model(fab, path.parent, release, start, seed, jobs, progress, announce)
    model.save(path)
    return model


def _make_model(
    fab: Fab,
    folder: Path,
    release: Release | None,
    start: Start | None,
    seed: int,
    jobs: int | None,
    progress: Progress | None,
    announce: Callable[[str], None] | None,
) -> Model:
    from fabsim.campaign.manifest import Manifest
    from fabsim.engine.version import engine_version
    from metamodel.design import default_design
    from metamodel.stopping import run_until_accurate

    if announce:
        announce(f"There is no model of {fab.name} in {folder} yet, so one is made and kept there.")
    begin_stage(progress, "Designing the campaign")
    design = default_design(fab, release=release, start=start, jobs=jobs)
    key = Manifest.create(fab, design, seed, engine_version()).key
    _, model = run_until_accurate(
        fab,
        design,
        folder / f"campaign-{key[:8]}",
        release=release,
        seed=seed,
        jobs=jobs,
        progress=progress,
        announce=announce,
    )
    if isinstance(model, InputError):
        raise model
    return model


def _aside(path: Path, fab: Fab) -> Path:
    return path.with_stem(f"{path.stem}-{fab.fingerprint[:8]}")


def _finished_part(campaign: Campaign | str | Path, jobs: int) -> Campaign:
    if not isinstance(campaign, Campaign):
        campaign = open_campaign(campaign, jobs=jobs)
    if not campaign.replications:
        raise InputError(f"{campaign.folder}: no replication is finished yet; run the campaign")
    if not campaign.complete:
        warn(
            f"{campaign.folder}: only {campaign.replications:,} of "
            f"{campaign.design.replications:,} replications are finished, and the fit uses those"
        )
    return campaign


def _fit_one(
    method: Method,
    campaign: Campaign,
    options: dict[str, Any],
    jobs: int,
    report: Callable[[float], None],
) -> Metamodel:
    if method == "moments":
        from metamodel.moments.model import fit_moments

        return fit_moments(campaign, **options)
    from metamodel.flow.model import fit_flow

    return fit_flow(campaign, jobs=jobs, report=report)


def _scores(
    model: Model, references: list[Reference], seed: int, jobs: int
) -> tuple[HeldOutScore, ...]:
    scores = []
    for release in get_args(Release):
        cases = [reference for reference in references if reference.profile.release == release]
        for method in (method for method in METHODS if method in model.metamodels):
            try:
                sampler = model.sampler(method, release=release)
            except InputError as error:  # it has no data of this mode
                scores.append(
                    HeldOutScore(
                        method=method, release=release, plans=0, replications=0, failure=str(error)
                    )
                )
                continue
            if cases:
                scores.append(score(sampler, cases, seed=seed, jobs=jobs))
    return tuple(scores)


def _source(campaign: Campaign) -> CampaignSource:
    fab, week, loads = campaign.fab, campaign.fab.intervals_per_week, []
    per_lot = analyse_capacity(fab).load
    for profile, count in zip(campaign.design.profiles, campaign.counts, strict=True):
        if count and not profile.held_out:
            periods = profile.plan.periods_per_week
            weekly_rates = periods * profile.plan.per_interval(fab.product_names, periods)
            loads.append(np.repeat((weekly_rates @ per_lot.T).max(axis=1), week // periods))
    low, high = np.quantile(np.concatenate(loads), (0.05, 0.95))
    return CampaignSource(
        digest=campaign.digest,
        replications=campaign.replications,
        target=campaign.design.replications,
        seed=campaign.seed,
        engine=campaign.manifest.engine,
        load=(low, high),
    )

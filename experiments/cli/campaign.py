"""``fabplan campaign``."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import fabsim
import metamodel
from experiments.cli.options import DEFAULT_START, AsJson, FabSource, Jobs, Seed, StartOptions
from experiments.cli.output import note, progress_bar, say, say_json
from fabsim.errors import InputError

if TYPE_CHECKING:
    from fabsim import Fab
    from fabsim.campaign.design import Design

DesignName = Literal["default", "li2015", "li2015-printed"]
Mode = Literal["even", "poisson"]


def campaign(
    fab: FabSource,
    *,
    out: Path,
    design: DesignName = "default",
    replications: int | None = None,
    precision: float | None = None,
    release: Mode | None = None,
    load: tuple[float, float] | None = None,
    start: StartOptions = DEFAULT_START,
    seed: Seed = 0,
    jobs: Jobs = None,
    scheduler: str | None = None,
    patience: float = 600.0,
    json: AsJson = False,
) -> None:
    """Run the offline simulations that metamodels learn from. Run it again to resume or extend.

    Args:
        out: A new or empty folder, or that of the campaign to resume.
        design: The release profiles. li2015 follows the dissertation's Appendix B, and
            li2015-printed has the very levels and sizes of its experiment.
        replications: In all, over the profiles. Without it, the default design runs until its model
            is accurate enough, and the others to their own size; or to the folder's, if larger.
        precision: Run until every profile's mean WIP has at most this relative standard error,
            such as 0.01.
        release: The mode that gets more of the default design, or all of the others.
        load: The lowest and highest utilisation to simulate, such as 0.4 1.15.
        scheduler: The scheduler file of a Dask scheduler, or its address.
        patience: Seconds to wait while the scheduler has no workers.
    """
    from fabsim.campaign.manifest import stored_size

    if replications is not None and precision is not None:
        raise InputError("both --replications and --precision are given: choose one")
    model = fabsim.load_fab(fab)
    settings: dict[str, Any] = {
        "seed": seed,
        "jobs": jobs,
        "scheduler": scheduler,
        "patience": patience,
    }
    with progress_bar("Designing the campaign") as progress:
        chosen = _design(model, design, release, load, start, jobs)
        if design == "default" and replications is None and precision is None:
            from metamodel.stopping import run_until_accurate

            result, _ = run_until_accurate(
                model, chosen, out, release=release, progress=progress, announce=note, **settings
            )
        else:
            if replications is None and precision is None:
                replications = max(chosen.replications, stored_size(out))
            if replications is not None:
                chosen = replace(chosen, replications=replications)
            progress.stage("Simulating the campaign")
            result = fabsim.run_campaign(
                model, chosen, out, precision=precision, progress=progress, **settings
            )
    profiles = sum(count > 0 for count in result.counts)
    if json:
        say_json(
            {
                "replications": result.replications,
                "profiles": profiles,
                "digest": result.digest,
                "out": str(out),
            }
        )
    else:
        say(f"The campaign in {out} is complete")
        say(f"Replications: {result.replications:,}")
        say(f"Release profiles: {profiles:,}")
        say(f"Digest: {result.digest}")


def _design(
    fab: "Fab",
    name: DesignName,
    release: Mode | None,
    load: tuple[float, float] | None,
    start: StartOptions,
    jobs: int | None,
) -> "Design":
    if name == "default":
        given = None if start == DEFAULT_START else start.read(fab)
        return metamodel.default_design(fab, release=release, load=load, start=given, jobs=jobs)
    from metamodel.moments.li2015_design import li2015_design

    if start.wip is not None or start.warm_up not in (None, 0):
        raise InputError(f"the {name} design starts from an empty fab: drop --warm-up and --wip")
    return li2015_design(fab, release=release, load=load, printed=name == "li2015-printed")

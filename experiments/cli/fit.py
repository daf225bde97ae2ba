"""``fabplan fit``."""

from pathlib import Path
from typing import Literal

import metamodel
from experiments.cli.options import AsJson, Jobs, Seed
from experiments.cli.output import progress_bar, say, say_json

Family = Literal["ar", "inar", "sinar"]


def fit(
    folder: Path,
    *,
    out: Path,
    method: Literal["flow", "moments"] | None = None,
    form: Literal["stable", "raw"] | None = None,
    degree: int | None = None,
    significance: float | None = None,
    wip_order: int | None = None,
    departure_order: int | None = None,
    wip_family: Family | None = None,
    departure_family: Family | None = None,
    brief: bool = False,
    seed: Seed = 0,
    jobs: Jobs = None,
    json: AsJson = False,
) -> None:
    """Fit the metamodels to what is finished of a campaign, and score them on held-out plans.

    Args:
        folder: The --out of `fabplan campaign`.
        out: The model file to write.
        method: Fit only this metamodel. The options from --form on are those of moments.
        form: The stable equations (the default), or the dissertation's in raw moments.
        degree: Of the polynomials; 2 by default.
        significance: Backward elimination drops the terms with a larger p-value.
        wip_order: Of the autoregression of WIP; by default from its partial autocorrelation.
        departure_order: Likewise for departures.
        wip_family: The time-series model of WIP; by default chosen from the data.
        departure_family: Likewise for departures.
        brief: Leave the equations out of the summary.
    """
    from metamodel.model import check_destination

    check_destination(out)
    with progress_bar("Fitting") as progress:
        model = metamodel.fit(
            folder,
            methods=None if method is None else [method],
            form=form,
            degree=degree,
            significance=significance,
            wip_order=wip_order,
            departure_order=departure_order,
            wip_family=wip_family,
            departure_family=departure_family,
            seed=seed,
            jobs=jobs,
            progress=progress,
        )
    model.save(out)
    summary = model.summary(equations=not brief)
    if json:
        say_json({**model.as_dict(), "summary": summary, "model": str(out)})
    else:
        say(summary)
        say(f"\nWrote {out}")

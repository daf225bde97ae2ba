"""``fabplan validate``."""

from pathlib import Path
from typing import TYPE_CHECKING, Literal

import fabsim
import metamodel
from experiments.cli.options import AsJson, FabSource, Jobs, ReleaseMode, Seed
from experiments.cli.output import note, progress_bar, say, say_json, say_table

if TYPE_CHECKING:
    from metamodel.validation import Validation


def validate(
    fab: FabSource,
    *,
    model: Path,
    out: Path | None = None,
    method: Literal["flow", "moments"] | None = None,
    release: ReleaseMode = "even",
    tolerance: float = 0.03,
    max_error: float = 0.1,
    replications: int | None = None,
    seed: Seed = 0,
    jobs: Jobs = None,
    json: AsJson = False,
) -> None:
    """Say whether a model still holds for a fab that may have changed. Every verdict exits with 0.

    Args:
        model: The file from `fabplan fit`.
        out: If the model holds, write a copy here that the other commands accept for this fab,
            with the method and release mode that were tested.
        method: The metamodel to test; by default the model's best.
        tolerance: How far an error in mean WIP or in output may move, as a fraction.
        max_error: The ceiling on such an error, as a fraction.
        replications: Of each trial plan. By default enough for a clear verdict, within bounds.
    """
    from metamodel.model import check_destination

    if out is not None:
        check_destination(out)
    given, fitted = fabsim.load_fab(fab), metamodel.load_model(model)
    with progress_bar("Simulating") as progress:
        result = metamodel.validate(
            given,
            fitted,
            method=method,
            release=release,
            tolerance=tolerance,
            max_error=max_error,
            replications=replications,
            seed=seed,
            jobs=jobs,
            progress=progress,
        )
    if json:
        say_json(result.as_dict())
    else:
        _show(result)
    if out is not None and result.holds:
        fitted.accepting(given, result.method, result.release).save(out)
        note(f"Wrote {out}")
    elif out is not None:
        note(f"{out} was not written, since the model has not been shown to hold.")
    elif result.holds and result.change:
        note("To use the model with this fab, run this again with --out and a file for its copy.")


def _show(result: "Validation") -> None:
    if result.change:
        say(f"The fab has changed: {result.change}.\n")
    if result.errors:
        say_table(
            ["plan", "measure", result.method, "simulated", "error", "error as fitted", "moved by"],
            (
                [
                    check.plan,
                    check.measure,
                    f"{check.predicted:,.2f}",
                    f"{check.simulated:,.2f} ± {check.simulated_halfwidth:,.2f}",
                    f"{check.error:.1%}",
                    f"{check.known_error:.1%}",
                    f"{check.shift:.1%}",
                ]
                for check in result.errors
            ),
        )
        say()
    if result.verdict == "holds":
        say(f"The model holds for {result.method} with {result.release} releases: {result.reason}.")
    elif result.verdict == "inconclusive":
        say(f"Inconclusive: {result.reason}.")
        say(f"Run this again with --replications {4 * result.replications}.")
    else:
        say(f"The model must be refitted: {result.reason}.")
        say("Run `fabplan optimize` without --model, or `fabplan campaign` and then `fabplan fit`.")

"""``fabplan bench``."""

import os
import shlex
from pathlib import Path
from typing import TYPE_CHECKING

import experiments
import metamodel
from experiments.cli.options import AsJson
from experiments.cli.output import note, say_json, say_table
from fabsim.errors import InputError

if TYPE_CHECKING:
    from experiments.bench.measures import Measure


def bench(
    *names: str,
    model: Path | None = None,
    hvlm: Path | None = None,
    against: Path | None = None,
    optimize: str = "",
    json: AsJson = False,
) -> None:
    """Measure speed against other simulators. All of it takes some minutes, on an idle machine.

    Args:
        names: Any of simulate, engines, cores, start-up, samplers, search, what-if, campaign,
            first-simulate, first-demo, first-plan, hvlm, hvlm-memory, hvlm-flow and hvlm-what-if.
            By default, all.
        model: A model of the nine-station fab, to save fitting one.
        hvlm: SMT2020's HVLM folder. By default, smt2020-hvlm in the folder $FABPLAN_SMT2020.
        against: Another checkout of fabplan, whose first runs are timed too.
        optimize: For first-plan, the arguments of `fabplan optimize` in quotes, without --out.
    """
    if hvlm is None and (root := os.environ.get("FABPLAN_SMT2020")):
        hvlm = next(Path(root).glob("smt2020-hvlm"), None)
    loaded = None if model is None else metamodel.load_model(model)
    try:
        problem = shlex.split(optimize)
    except ValueError as error:
        raise InputError(f"--optimize is {optimize!r}: {str(error).lower()}") from None
    measures = []
    for measure in experiments.benchmark(
        names, model=loaded, hvlm=hvlm, against=against, optimize=problem
    ):
        note(f"{measure.label}: {_figure(measure)}")
        measures.append(measure)
    if json:
        missed = [measure.key for measure in measures if measure.met is False]
        say_json({**{measure.key: measure.value for measure in measures}, "missed": missed})
    else:
        rows = [(measure.label, _figure(measure), _target(measure)) for measure in measures]
        say_table(("Measure", "Result", "Target"), rows)


def _figure(measure: "Measure") -> str:
    return f"{measure.value:,.{0 if measure.value >= 100 else 2}f} {measure.unit}"


def _target(measure: "Measure") -> str:
    if measure.met is None:
        return ""
    bound = f"<= {measure.at_most:,}" if measure.at_least is None else f">= {measure.at_least:,}"
    return f"{bound} {'met' if measure.met else 'MISSED'}"

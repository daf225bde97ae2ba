"""Gomma: the replenishment rule, its tuning by a genetic algorithm, and DDGPC."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from experiments.report.controllers import order_figures, order_gain_figure
from experiments.studies.findings import Finding, claim, derived, value, write_findings
from experiments.studies.study import Study
from fabsim.sampling import Progress
from planning.control.ddgpc import Ddgpc
from planning.control.replenishment import Replenishment
from planning.control.replenishment_tuning import Objective, step_cost, tune_replenishment

TITLE = "Gomma: GA and DDGPC against the bullwhip effect"

_BASELINE = Replenishment(alpha=0.1111, tn=8, tw=8)
_TUNED_ON_14 = Replenishment(alpha=0.8365, tn=99.9717, tw=6.2533)
_TUNED_ON_17 = Replenishment(alpha=0.854, tn=6.1707, tw=4.5889)


def run(
    out: Path,
    *,
    seed: int = 0,
    jobs: int | None = None,
    replications: int | None = None,
    progress: Progress | None = None,
) -> Study:
    """Only the genetic algorithm is random, so `replications` has no part here."""
    ddgpc = Ddgpc(_TUNED_ON_17)
    rules = {"baseline": _BASELINE, "tuned on (14)": _TUNED_ON_14, "tuned on (17)": _TUNED_ON_17}
    steps = {name: rule.step_response() for name, rule in rules.items()}
    transfers = {name: rule.transfer for name, rule in rules.items()}
    steps["DDGPC"], transfers["DDGPC"] = ddgpc.step_response(), ddgpc.transfer()
    findings = [
        *_areas(ddgpc),
        *(derived(f"Variance ratio, {name}", t.variance_ratio()) for name, t in transfers.items()),
        *_optimum("(14)", "bullwhip", _TUNED_ON_14, seed),
        *_optimum("(17)", "recovery", _TUNED_ON_17, seed),
        *_stability(ddgpc),
    ]
    figures = [*order_figures(steps, "a unit step"), order_gain_figure(transfers)]
    return write_findings(out, "gomma", TITLE, findings, figures)


def _areas(ddgpc: Ddgpc) -> Iterator[Finding]:
    for name, printed, transfer in (
        ("tuned on (17)", 4.2044, _TUNED_ON_17.transfer),
        ("baseline as printed, Tn = Tw = 8", 1.5337, _BASELINE.transfer),
        ("baseline with Tn = Tw = 4", 1.5337, Replenishment(alpha=1 / 9, tn=4, tw=4).transfer),
        ("DDGPC as printed, horizon 3", 1.2644, ddgpc.transfer()),
        ("DDGPC with horizon 2", 1.2644, Ddgpc(ddgpc.rule, horizon=2).transfer()),
    ):
        yield value(f"Area under the gain, {name}", printed, transfer.area(), 2e-4)
    squared = _TUNED_ON_17.transfer.area(squared=True)
    yield value("Area under the squared gain, tuned on (17)", 4.2044, squared, 2e-4)


def _optimum(
    equation: str, objective: Objective, printed: Replenishment, seed: int
) -> Iterator[Finding]:
    found, theirs = (
        tune_replenishment(objective=objective, seed=seed),
        step_cost(printed, objective),
    )
    yield value(f"Cost {equation}: the printed rule's, and ours", theirs, found.cost, theirs / 100)
    pair = [(rule.alpha, rule.tn, rule.tw) for rule in (printed, found.rule)]
    shown = [", ".join(f"{setting:.6g}" for setting in settings) for settings in pair]
    close = bool(np.allclose(pair[0], pair[1], rtol=0.01))
    yield claim(f"Best alpha, Tn and Tw for {equation}", shown[0], shown[1], close)
    holds = printed.meets_theorem_1
    yield claim(
        f"The rule tuned on {equation} meets Theorem 1", "yes", "yes" if holds else "no", holds
    )


def _stability(ddgpc: Ddgpc) -> Iterator[Finding]:
    step = ddgpc.step_response(200)
    yield value("DDGPC: highest order after a unit step", 1, step.orders.max(), 1e-3)
    yield value("DDGPC: final net stock", 1, step.stock[-1], 1e-3)
    for tp in (1, 2, 3, 8):
        pole = ddgpc.transfer(tp).largest_pole
        yield claim(f"DDGPC: largest pole at a real Tp of {tp}", "below 1", pole, pole < 1)
    root = Replenishment(alpha=0.5, tn=2, tw=8).largest_root
    yield derived("Largest root for Tn = 2, Tw = 8, which fails Theorem 1", root)

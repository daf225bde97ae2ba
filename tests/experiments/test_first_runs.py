"""Stages in the progress output, and the benchmark that sets announced against actual times."""

import os
import subprocess
import sys

import pytest

from experiments.bench.first_runs import announced_and_actual
from experiments.cli import output
from fabsim.runtime.reporting import begin_stage


def test_a_log_names_each_stage_and_counts_each_afresh(capsys, monkeypatch):
    monkeypatch.setattr(output, "_LOG_SECONDS", -1)
    with output.progress_bar("Preparing") as progress:
        for name, total in (("Simulating", 200), ("Fitting", 100)):
            begin_stage(progress, name)
            progress(0, total)
            progress(50, total)
    lines = [line.split(",")[0] for line in capsys.readouterr().err.splitlines()]
    assert lines == ["Simulating.", "Simulating: 25%", "Fitting.", "Fitting: 50%"]


def test_announced_and_actual_times_add_up_over_rounds():
    said = (
        "Simulating 1,200 replications will take about {}, and fitting the model about 9 seconds."
    )
    log = [
        (2, said.format("20 seconds")),
        (3, "Simulating the campaign."),
        (20, "Fitting the model."),
        (25, "Fitting the model: 50%"),
        (30, "The error on held-out plans is 1.4 times its aim, so the campaign is doubled."),
        (31, said.format("30 seconds")),
        (31, "Simulating the campaign."),
        (60, "Fitting the model."),
        (72, "The search will take about 2 minutes."),
        (72, "Searching with the flow metamodel."),
        (73, "Searching."),
        (173, ""),
    ]
    found = list(announced_and_actual(log))
    assert found == [("campaign", 50, 46), ("fit", 18, 22), ("search", 120, 100)]


def test_only_a_checkout_is_compared_with(fabplan, tmp_path):
    assert "not a checkout" in fabplan("bench", "first-simulate", "--against", tmp_path).error
    assert "--optimize" in fabplan("bench", "first-plan").error


_AFTER_A_REHEARSAL = """
import gc
from planning.search.rehearsal import rehearse
from fabsim.runtime.linking import Whole

def compiled():
    kernels = [each for each in gc.get_objects() if isinstance(each, Whole)]
    ours = ("metamodel", "planning")
    return {(k, s) for k in kernels if k.__module__.startswith(ours) for s in k.signatures}

rehearse()
before = compiled()
import sys, fabsim, metamodel, planning
model = metamodel.load_model(sys.argv[1])
plan, forecast = fabsim.Plan({"A": [80, 90]}), planning.Forecast({"A": [80, 90]}, std=5)
for method, release in (("flow", "even"), ("flow", "poisson"), ("moments", "poisson")):
    planning.evaluate(model.sampler(method, release=release), plan, forecast, replications=70)
print(len(before) > 5, sorted(k.__name__ for k, _ in compiled() - before))
"""


@pytest.mark.slow
def test_the_rehearsal_compiles_the_kernels_that_a_search_calls(nine_station_model_file):
    command = [sys.executable, "-c", _AFTER_A_REHEARSAL, os.fspath(nine_station_model_file)]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.stdout == "True []\n", done.stderr

"""Fixtures and settings that all tests share."""

import os
from pathlib import Path

import pytest
from filelock import FileLock
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers

# No deadline: the first example pays for compilation.
settings.register_profile(
    "fabplan",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("fabplan")
# Hypothesis also draws the constants of whichever of our modules are loaded, so a seeded test's
# examples would depend on the tests that ran before it.
providers._get_local_constants = lambda: providers._local_constants


def _testbed(model):
    root = os.environ.get("FABPLAN_SMT2020")
    if not root or not (Path(root) / model).is_dir():
        pytest.skip(f"needs the SMT2020 testbed: set FABPLAN_SMT2020 to the folder with {model}")
    return Path(root) / model


@pytest.fixture(scope="session")
def hvlm_folder():
    return _testbed("smt2020-hvlm")


@pytest.fixture(scope="session")
def lvhm_folder():
    return _testbed("smt2020-lvhm")


@pytest.fixture(scope="session")
def authors_folder():
    return _testbed("smt2020-authors")


@pytest.fixture(scope="session")
def nine_station():
    from fabsim import load_fab

    return load_fab("nine-station")


@pytest.fixture(scope="session")
def nine_station_model_file(nine_station, tmp_path_factory):
    """A model from the default campaign, fitted once for all of a run's workers."""
    from metamodel.fitting import ensure_model

    root = tmp_path_factory.getbasetemp()
    folder = (root.parent if "PYTEST_XDIST_WORKER" in os.environ else root) / "nine-station"
    with FileLock(folder.with_suffix(".lock")):
        ensure_model(nine_station, folder)
    return folder / "model.json"


@pytest.fixture(scope="session")
def nine_station_model(nine_station_model_file):
    from metamodel import load_model

    return load_model(nine_station_model_file)


@pytest.fixture
def fabplan(capsys):
    """Run the command line in this process: ``fabplan("check", "nine-station").json``."""
    from tests.command import run_command

    return lambda *arguments: run_command(capsys, arguments)

"""The mid-size example is the fab that its comments and the manual describe."""

import pytest

import fabsim
from experiments import write_examples


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("examples")
    write_examples(folder)
    return folder


@pytest.fixture(scope="module")
def fab(folder):
    return fabsim.load_fab(folder / "mid-size.toml")


def test_lots_take_three_to_four_weeks(fab):
    result = fabsim.simulate(fab, weeks=20, discard_weeks=8, replications=4, jobs=1)
    assert all(20 < days.mean < 28 for days in result.cycle_time_days.values())

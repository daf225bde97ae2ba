"""The flow model against the simulator, on plans it has not seen. Run with -s for the figures."""

import numpy as np
import pytest

from fabsim import run_campaign
from metamodel import default_design
from metamodel.flow.model import fit_flow
from tests.metamodel.flow.judging import judge, report, unseen_cases
from tests.metamodel.flow.small_fabs import two_products

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::fabsim.FabplanWarning")]

BOUNDS = np.array([0.015, 0.01, 0.10])  # mean cost, fill rate, spread


# The replications keep the simulator's own standard error to about a fifth of each bound.
@pytest.mark.parametrize(("release", "replications"), [("even", 2_000), ("poisson", 400)])
def test_nine_station(nine_station, nine_station_model, release, replications):
    sampler = nine_station_model.sampler("flow", release=release)
    found = judge(nine_station, sampler, unseen_cases(nine_station, 30), lambda _: replications)
    worst, median = report(f"Nine-station, {release}", found)
    assert (worst <= BOUNDS).all()
    assert (median <= BOUNDS / 2).all()


@pytest.fixture(scope="module")
def second_model(tmp_path_factory):
    fab, folder = two_products(), tmp_path_factory.mktemp("second") / "campaign"
    return fit_flow(run_campaign(fab, default_design(fab), folder, jobs=1))


@pytest.mark.parametrize("release", ["even", "poisson"])
def test_a_fab_of_another_shape_with_no_setting_changed(second_model, release):
    fab = second_model.fab
    # Two plans in three overload the fab, and they are far noisier.
    found = judge(
        fab, second_model.sampler(release), unseen_cases(fab, 30), lambda n: 4_000 if n % 3 else 800
    )
    worst, _ = report(f"Two products, {release}", found)
    assert (worst[:2] <= BOUNDS[:2]).all()

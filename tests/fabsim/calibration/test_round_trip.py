"""A rebuilt fab has the original's cycle times at its own load, at a lower one and in another mix.

These are the hardest of the variants in docs/validation/calibration.md, with fewer replications.
"""

import os
from pathlib import Path

import pytest

from fabsim import analyse_capacity, load_fab
from tests.fabsim.calibration.mimac import read_mimac
from tests.fabsim.calibration.round_trip import round_trip

pytestmark = pytest.mark.slow
AIMS = {"own load": 0.05, "85%": 0.10, "other mix": 0.10}


def rebuilt(fab, folder, replications, variant):
    ((_, found, errors),) = round_trip(fab, folder, replications, 1, [variant])
    for scenario, (error, _) in errors.items():
        assert abs(error).max() < AIMS[scenario], scenario
    return found


def test_the_mid_size_example(tmp_path):
    fab = load_fab(Path(__file__).parents[3] / "experiments/data/mid-size.toml")
    found, known = rebuilt(fab, tmp_path, 3, "without, 2% spoilt"), analyse_capacity(fab)
    # Half a year of failures gives a load a standard error of about a point, here at most 1.5.
    assert found.loads == pytest.approx(known.utilisation(known.own_rates.sum()), abs=0.045)
    yields = {product.name: product.mean_yield for product in found.fab.products}
    assert yields == pytest.approx({p.name: p.mean_yield for p in fab.products}, abs=0.005)


@pytest.mark.parametrize("variant", ["with states", "without, 2% spoilt"])
def test_mimac_set_4_with_failures(tmp_path, variant):
    path = Path(os.environ.get("FABPLAN_SMT2020", "absent")) / "mimac" / "fab4r.txt"
    if not path.exists():
        pytest.skip("needs MIMAC set 4 as mimac/fab4r.txt, under FABPLAN_SMT2020")
    fab = read_mimac(path)
    found = rebuilt(fab, tmp_path, 20, variant)
    assert analyse_capacity(found.fab).bottleneck == analyse_capacity(fab).bottleneck


@pytest.fixture(scope="module")
def hvlm(hvlm_folder, tmp_path_factory):
    """The calibration with a log of states, and its worst error at 97.5% of capacity."""
    fab, folder = load_fab(hvlm_folder), tmp_path_factory.mktemp("hvlm")
    ((_, found, errors),) = round_trip(fab, folder, 3, 1, ["with states"], only="own load")
    return found, abs(errors["own load"][0]).max()


def test_hvlm_has_its_structure_and_bottleneck(hvlm, hvlm_folder):
    (found, _), fab = hvlm, load_fab(hvlm_folder)

    def structure(fab):
        steps = (step for product in fab.products for step in product.route)
        return [(s.station, s.sampling < 1, bool(s.batch), s.dedicate_step) for s in steps]

    assert structure(found.fab) == structure(fab)
    assert analyse_capacity(found.fab).bottleneck == analyse_capacity(fab).bottleneck
    assert max(station.load for station in found.fab.stations) < 0.1  # the log leaves no losses


def test_hvlm_is_within_the_aim_at_its_own_load(hvlm):
    assert hvlm[1] < AIMS["own load"]

"""SMT2020 at full scale: two years, the first discarded, against the published figures."""

import numpy as np
import pytest
from pytest import approx

from fabsim import load_fab, simulate

pytestmark = pytest.mark.slow
WEEKS_IN_THREE_YEARS = 1_095 / 7


def two_years(folder, replications):
    return simulate(load_fab(folder), weeks=104, discard_weeks=52, replications=replications)


def reference(folder, name):
    rows = np.genfromtxt(folder / "reference" / name, dtype=None, names=True)
    return {str(row["name"]): row for row in rows}


def test_hvlm_agrees_with_the_reference(hvlm_folder):
    """One test, so that parallel test workers do not each repeat the run."""
    result, lots = two_years(hvlm_folder, 20), reference(hvlm_folder, "lots.txt")
    for stream, row in lots.items():
        tolerance = 0.10 if stream.startswith("Hot") else 0.05
        assert result.cycle_time_days[stream].mean == approx(row["act"], rel=tolerance)

    assert result.completed.mean / 52 == approx(62_647 / WEEKS_IN_THREE_YEARS, rel=0.01)
    # The table counts both years, without the initial lots; by now those have all left.
    for column, (name, product) in enumerate(result.products.items()):
        completed = result.weekly_releases.by_product[:, column].sum() - product.unfinished.mean
        counted = sum(row["th"] for stream, row in lots.items() if stream[-1] == name[-1])
        assert completed * 730 / 728 == approx(counted, rel=0.01)

    families = reference(hvlm_folder, "machines.txt")
    gaps = [100 * result.stations[n].utilisation.mean - row["util"] for n, row in families.items()]
    assert np.mean(np.abs(gaps) <= 2) >= 0.9
    assert not result.notes


def test_lvhm_is_stable(lvhm_folder):
    result = two_years(lvhm_folder, 2)
    assert result.completed.mean / 52 == approx(62_369 / WEEKS_IN_THREE_YEARS, rel=0.01)
    assert result.completed.mean == approx(result.released.mean, rel=0.01)
    assert result.mean_wip.mean == approx(2_140, rel=0.05)
    assert not result.notes

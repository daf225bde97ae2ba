"""SMT2020 at full scale, over years 2 to 4, against AutoSched's reports."""

import numpy as np
import pytest
from pytest import approx

from fabsim import load_fab, simulate
from tests.fabsim import autosched

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*lists E_order.txt")]
WEEKS_IN_THREE_YEARS = 1_095 / 7
IMPLANTERS = ("Implant_91", "Implant_128", "Implant_132")  # those with minimum runs
TRACKS = ("LithoTrack_FE_95", "LithoTrack_FE_115")
KNOWN_MISS = "Implant_132"


@pytest.mark.parametrize("number", [1, 3])
def test_a_data_set_agrees_with_autosched(authors_folder, number):
    """One test for each, so that parallel test workers do not each repeat the run."""
    folder = authors_folder / f"dataset-{number}"
    (model,) = folder.glob("*.asd")
    result = simulate(load_fab(model), weeks=208, discard_weeks=52, replications=8, seed=7)
    assert not result.notes

    streams = {autosched.order_name(name): lots for name, lots in result.streams.items()}
    orders = autosched.orders(folder)
    assert len(orders) == {1: 5, 3: 7}[number]
    for order, theirs in orders.items():
        assert streams[order].cycle_time_days.mean == approx(theirs.cycle_time_days, rel=0.02)
        assert streams[order].on_time.mean == approx(theirs.on_time, abs=0.08)
    assert result.mean_wip.mean == approx(autosched.whole_fab(folder, "WIPLOTAVG"), rel=0.015)
    weekly = autosched.whole_fab(folder, "LOTCOMPS") / WEEKS_IN_THREE_YEARS
    assert result.completed.mean / 156 == approx(weekly, rel=0.005)

    stations = {name: result.stations[name] for name in result.stations if name != "Delay_32"}
    used = autosched.families(folder, "UTIL%")
    gaps = [100 * (s.busy.mean + s.setup.mean) - used[name] for name, s in stations.items()]
    assert np.mean(np.abs(gaps) <= 2) >= 0.9

    theirs = autosched.families(folder, "FWLAVG")
    ours = {name: station.queue_length.mean for name, station in stations.items()}
    for group in (IMPLANTERS, TRACKS):
        assert sum(map(ours.get, group)) == approx(sum(map(theirs.get, group)), rel=1 / 3)
    for name in ours:
        if name.startswith(("Implant", "LithoTrack")):
            assert ours[name] == approx(theirs[name], rel=0.5 if name == KNOWN_MISS else 1 / 3)
    if (excess := ours[KNOWN_MISS] / theirs[KNOWN_MISS] - 1) > 1 / 3:
        pytest.xfail(
            f"{KNOWN_MISS} queues {excess:.0%} more than in AutoSched, whose manual does not say "
            "when a minimum run may be cut short"
        )


def test_lvhm_is_stable(lvhm_folder):
    """No report is at hand. The figures are what other implementers quote of AutoSched."""
    result = simulate(load_fab(lvhm_folder), weeks=104, discard_weeks=52, replications=2)
    assert result.completed.mean / 52 == approx(62_369 / WEEKS_IN_THREE_YEARS, rel=0.01)
    assert result.completed.mean == approx(result.released.mean, rel=0.01)
    assert result.mean_wip.mean == approx(2_140, rel=0.05)
    assert not result.notes

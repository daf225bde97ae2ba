import numpy as np
import pytest

import metamodel.design
from fabsim import InputError, Start, load_fab
from fabsim.fab.calendar import Calendar, CapacityChange, check_calendar
from fabsim.fab.capacity import analyse_capacity, check_snapshot
from fabsim.fab.snapshot import Snapshot, WipLot
from metamodel import default_design
from metamodel.design import TAG
from tests.fabsim.fabs import SMALL_SMT2020, make_fab
from tests.metamodel.flow.small_fabs import two_products


def weekly_loads(fab, design):
    load = analyse_capacity(fab).load
    plans = [profile.plan.lots for profile in design.profiles if profile.tag == TAG]
    return (np.concatenate(plans) @ load.T).max(axis=1)


def share_of(design, release):
    pairs = zip(design.profiles, design.counts(), strict=True)
    return sum(n for p, n in pairs if p.release == release and p.tag == TAG) / design.replications


def test_it_spans_idling_to_overload_in_both_modes_for_both_metamodels(nine_station):
    design = default_design(nine_station)
    loads = weekly_loads(nine_station, design)
    assert (loads.min(), loads.max()) == pytest.approx((0, 1.25), abs=1e-3)
    kinds = {(p.tag, p.release, p.held_out) for p in design.profiles[:6]}
    assert len(kinds) == 6  # so that the smallest campaign has some of each


def test_the_load_range_is_that_of_whichever_station_the_mix_makes_the_bottleneck():
    fab = two_products()
    design = default_design(fab, load=(0.5, 1.0))
    loads = weekly_loads(fab, design)
    assert (loads.min(), loads.max()) == pytest.approx((0.5, 1.0), abs=1e-3)
    lots = np.concatenate([profile.plan.lots for profile in design.profiles])
    shares = lots[:, 0] / lots.sum(axis=1)
    assert (shares.min(), shares.max()) == (0, 1)
    assert {profile.tag for profile in design.profiles} == {TAG}


def test_the_size_changes_no_profile_and_the_seed_does(nine_station):
    def lots(**options):
        profiles = default_design(nine_station, **options).profiles
        return np.concatenate([profile.plan.lots for profile in profiles])

    assert np.array_equal(lots(), lots(replications=50))
    assert not np.array_equal(lots(), lots(seed=1))


def test_the_cores_change_no_snapshot(nine_station):
    one, three = (default_design(nine_station, jobs=jobs).profiles for jobs in (1, 3))
    assert [profile.start for profile in one] == [profile.start for profile in three]


def test_the_release_mode_shifts_the_effort(nine_station):
    even, poisson = (default_design(nine_station, release=mode) for mode in ("even", "poisson"))
    assert share_of(poisson, "poisson") > 1.3 * share_of(even, "poisson") > 0


def test_the_horizon_grows_with_the_raw_process_time():
    slow = make_fab({"a": {"process": 6 * 10_080, "machines": 300}}, ["a"])
    weeks = [p.plan.weeks for p in default_design(slow).profiles if p.tag == TAG]
    assert min(weeks) >= 4 * 6
    assert np.quantile(weeks, 0.75) >= 6 * 6


def test_plans_start_from_the_users_snapshot_and_from_those_that_the_fab_reaches(nine_station):
    start = Start(wip=Snapshot(lots=[WipLot(lot=str(n), product="A", step=6) for n in range(30)]))
    profiles = [p for p in default_design(nine_station, start=start).profiles if p.tag == TAG]
    fitted, held_out = ([p.start for p in profiles if p.held_out == kind] for kind in (False, True))
    assert fitted.count(start) >= 16  # enough for its own residual
    assert held_out.count(start) == len(held_out) / 2
    # Only the simulator puts lots on machines.
    running = [s.wip for s in fitted if s.wip and any(lot.remaining for lot in s.wip.lots)]
    assert len(running) > len(fitted) / 2
    assert len({len(snapshot.lots) for snapshot in running}) > 10
    assert not set(running) & {s.wip for s in held_out}


def test_it_varies_capacity_but_not_by_the_users_calendar(nine_station):
    own = Calendar(changes=[CapacityChange(station="S4", start=1, end=2, machines=-1)])
    design = default_design(nine_station, start=Start(calendar=own, elapsed=600))
    calendars = [p.start.calendar for p in design.profiles if p.start.calendar]
    assert own not in calendars
    assert not any(p.start.elapsed for p in design.profiles)
    for calendar in calendars:
        check_calendar(nine_station, calendar)
    assert {"closed", -1, 1} <= {calendar.changes[0].machines for calendar in calendars}


def test_its_snapshots_suit_the_fab():
    fab = load_fab(SMALL_SMT2020)
    snapshots = [p.start.wip for p in default_design(fab).profiles if p.start.wip]
    assert snapshots
    for snapshot in snapshots:
        check_snapshot(fab, snapshot)


def test_a_large_fab_gets_few_replications_and_many_snapshots(hvlm_folder, monkeypatch):
    fab = load_fab(hvlm_folder)
    # Copies stand in for the simulator's snapshots, which take seconds.
    monkeypatch.setattr(
        metamodel.design, "reached_snapshots", lambda *_: iter([fab.wip.model_copy()])
    )
    design = default_design(fab)
    assert min(design.counts()) == 2 and design.replications < 400
    assert {p.plan.weeks for p in design.profiles if p.held_out} == {16, 26}
    assert 40 < len({id(p.start.wip) for p in design.profiles}) < 70
    weeks = np.dot(design.counts(), [p.plan.weeks for p in design.profiles])
    assert weeks < 360 * 26
    fitted = [p for p in design.profiles if not p.held_out]
    assert 2 * sum(p.start == Start() for p in fitted) == len(fitted)


@pytest.mark.parametrize(
    "options",
    [
        {"release": "steady"},
        {"replications": 0},
        {"seed": -1},
        {"load": (0.9, 0.5)},
        {"load": (0, float("nan"))},
        {"load": ()},
        {"start": 0.8},
        {"start": Start(wip=Snapshot(lots=[WipLot(lot="1", product="A", step=15)]))},
    ],
)
def test_bad_options_are_refused(nine_station, options):
    with pytest.raises(InputError):
        default_design(nine_station, **options)

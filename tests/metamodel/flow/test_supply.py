"""Scrap, yield, partial lots, holds, closed hours and the calendar, worked out by hand."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fabsim import InputError, Plan, Start
from fabsim.fab.calendar import Calendar, CapacityChange
from fabsim.fab.capacity import analyse_capacity
from fabsim.fab.routes import expected_supply
from fabsim.fab.snapshot import FOR_GOOD, Snapshot, WipLot
from metamodel import load_model
from metamodel.flow.model import FlowModel
from metamodel.flow.network import lay_out
from metamodel.flow.releases import releases_of
from tests.metamodel.flow.small_fabs import lossy, two_products
from tests.stored import MODEL_V1

pytestmark = pytest.mark.filterwarnings("ignore::fabsim.FabplanWarning")

WEEK, DAY = 10_080, 1_440
IDLE = Plan({"A": [0] * 3, "B": [0] * 3})
PLAN = Plan({"A": [40, 50, 30], "B": [30, 20, 35]})
EMPTY = Start(warm_up=0)


def transplanted(model, fab):
    """`model`'s correction and noise on the unfitted fluid of a fab of the same shape."""
    network, layout = lay_out(fab, model.parameters.layout.zones)
    fitted = replace(model.parameters, network=network, layout=layout, snapshot_residual=None)
    return FlowModel(fab, fitted)


def lots(*rows):
    return Snapshot(lots=[WipLot(lot=str(n), **row) for n, row in enumerate(rows)])


def calendar(*changes):
    names = ("station", "start", "end", "machines")
    return Calendar(changes=[CapacityChange(**dict(zip(names, c, strict=True))) for c in changes])


def within(values, mean):
    """Whether the mean of `values` is `mean`, to four standard errors."""
    return abs(values.mean() - mean) <= 4 * values.std() / np.sqrt(len(values)) + 1e-3


times = st.integers(0, 4 * WEEK)
some_lots = st.fixed_dictionaries(
    {"product": st.sampled_from("AB"), "step": st.integers(1, 3)},
    optional={"wafers": st.integers(1, 25), "hold": times | st.just(FOR_GOOD)},
)
changes = st.tuples(
    st.sampled_from([(None, "closed"), ("litho", "closed"), ("litho", 2), ("clean", -2)]),
    times,
    st.none() | st.integers(1, 2 * WEEK),
).map(lambda c: calendar((c[0][0], c[1], c[2] and c[1] + c[2], c[0][1])))
clocks = {"elapsed": st.just(0) | st.floats(0, WEEK - 1), "calendar": st.none() | changes}
starts = st.builds(Start, warm_up=st.floats(0, 1), **clocks) | st.builds(
    Start, wip=st.lists(some_lots, max_size=30).map(lambda rows: lots(*rows)), **clocks
)


@pytest.mark.parametrize("release", ["even", "poisson"])
@given(start=starts, closed=st.sampled_from([(), ("Sat 03:00 - Mon 07:00",)]))
def test_lots_are_conserved_with_everything_at_once(small_flow, release, start, closed):
    fab = lossy(two_products(), closed=closed)
    sampler = transplanted(small_flow, fab).sampler(release)
    paths = sampler.sample(PLAN, start, seed=3, replications=4)
    released = releases_of(fab, PLAN, release, start.elapsed).draw(0, 3, 0, 4).T
    assert np.array_equal(np.diff(paths.wip, axis=1), released - paths.departures - paths.scrapped)
    assert min(paths.wip.min(), paths.departures.min(), paths.scrapped.min()) >= 0
    assert (paths.supply >= 0).all()
    assert (paths.supply <= paths.departures * 1.001).all()
    if start.wip is not None:
        assert (paths.wip[:, 0].sum(axis=1) == len(start.wip.lots)).all()
    later = sampler.sample(PLAN, start, seed=3, replications=2, first=2)
    assert np.array_equal(later.supply, paths.supply[2:])


@pytest.mark.parametrize("released", [1, 60])
def test_scrap_is_binomial_and_supply_is_the_line_yield(small_flow, released):
    plan = Plan({"A": [released, 0, 0], "B": [0] * 3})
    sampler = transplanted(small_flow, lossy(two_products())).sampler()
    paths = sampler.sample(plan, EMPTY, seed=0, replications=4_000)
    scrapped, supply = paths.scrapped[..., 0].sum(axis=1), paths.supply[..., 0].sum(axis=1)
    lost = 1 - 0.95 * 0.9
    assert within(scrapped, released * lost)
    assert within(supply, released * (1 - lost) * 0.9)
    # A lot supplies 0, or a yield of mean 0.9 and deviation 0.05. A variance has a relative
    # standard error of √((kurtosis − 1) / 4,000), which is under 3.5% here.
    variance = (1 - lost) * (0.9**2 + 0.05**2) - ((1 - lost) * 0.9) ** 2
    assert supply.var() == pytest.approx(released * variance, rel=0.14)


def test_a_random_yield_alone_has_its_variance(small_flow):
    fab = lossy(two_products(), scrap=(0, 0))
    paths = transplanted(small_flow, fab).sampler().sample(PLAN, EMPTY, seed=0, replications=500)
    assert paths.scrapped is None
    single = paths.supply[..., 0][paths.departures[..., 0] == 1]
    assert within(single, 0.9)
    assert single.std() == pytest.approx(0.05, rel=4 / np.sqrt(len(single)))


def test_a_snapshot_supplies_its_good_wafers(small_flow):
    rows = [{"product": "A", "step": 1 + n % 3, "wafers": 5 + n} for n in range(20)]
    snapshot = lots(*rows, {"product": "A", "step": 2, "hold": FOR_GOOD})
    plain = small_flow.sampler().sample(IDLE, Start(wip=snapshot), seed=0, replications=5)
    assert plain.supply.sum(axis=(1, 2)) == pytest.approx(sum(range(5, 25)) / 25)
    assert (plain.departures.sum(axis=(1, 2)) == 20).all()
    fab = lossy(two_products())
    sampler = transplanted(small_flow, fab).sampler()
    paths = sampler.sample(IDLE, Start(wip=snapshot), seed=0, replications=2_000)
    assert within(paths.supply.sum(axis=(1, 2)), expected_supply(fab, snapshot).sum())


def test_a_fab_without_losses_reports_none(small_flow):
    paths = small_flow.sampler().sample(PLAN, EMPTY, seed=0, replications=2)
    assert (paths.scrapped, paths.supply) == (None, None)


def test_held_lots_wait_for_their_time_or_for_good(small_flow):
    rows = [{"product": "B", "step": 3, "hold": hold} for hold in [WEEK] * 6 + [FOR_GOOD] * 2]
    start = Start(wip=lots(*rows), elapsed=2 * DAY)
    wip = small_flow.sampler().sample(IDLE, start, seed=0, replications=50).wip[:, :, 1]
    assert (wip[:, : 9 * 4 + 1] == 8).all()  # the hold counts from time zero
    assert wip[:, 10 * 4].mean() < 2.5  # six hours of work are done within the day
    assert (wip[:, -1] == 2).all()


def test_a_short_first_week_is_the_same_fab_later(small_flow):
    snapshot = lots(*[{"product": "A", "step": 1}] * 20)
    now, later = (
        small_flow.sampler().sample(IDLE, Start(wip=snapshot, elapsed=e), seed=0, replications=9)
        for e in (0, 4 * DAY)
    )
    assert (later.wip[:, :17, 0] == 20).all()
    assert np.array_equal(later.wip[:, 16:], now.wip[:, :-16])


def test_nothing_leaves_a_closed_fab_and_releases_wait(small_flow):
    start = Start(warm_up=0.6, calendar=calendar((None, WEEK, 2 * WEEK, "closed")))
    paths = small_flow.sampler().sample(PLAN, start, seed=0, replications=20)
    assert not paths.departures[:, 28:56].any()
    assert (paths.wip[:, 56] - paths.wip[:, 28] == [50, 20]).all()
    assert paths.departures[:, 56:].sum() > 1.2 * paths.departures[:, :28].sum()


def test_weekly_closed_hours_take_their_share_of_capacity(small_flow):
    fab = two_products().model_copy(update={"closed": ["Sat 00:00 - Mon 00:00"]})
    plan = Plan({"A": [0] * 12, "B": [60] * 12})
    paths = transplanted(small_flow, fab).sampler().sample(plan, EMPTY, seed=0, replications=20)
    by_day = paths.departures[:, :, 1].reshape(20, 12, 7, 4).sum(axis=3).mean(axis=0)
    assert not by_day[:, 5:].any()
    assert by_day[4:].sum(axis=1).mean() == pytest.approx(5 * DAY / 170, rel=0.04)


def test_a_version_1_model_follows_a_calendar(nine_station):
    capacity = analyse_capacity(nine_station)
    station = next(one for one in nine_station.stations if one.name == capacity.bottleneck)
    sampler, plan = load_model(MODEL_V1).sampler("flow"), Plan({"A": [110] * 6})
    start = Start(warm_up=0.8, calendar=calendar((station.name, 2 * WEEK, 3 * WEEK, "closed")))
    weekly = sampler.sample(plan, start, seed=0, replications=50).departures.mean(axis=0)
    weekly = weekly.reshape(6, -1).sum(axis=1)
    assert weekly[1] == pytest.approx(110, rel=0.02)
    assert weekly[2] < 0.15 * 110  # the lots that were past the station
    assert weekly[5] > 110  # the queue is worked off
    with pytest.raises(InputError, match="unknown station 'nowhere'"):
        sampler.sample(plan, Start(calendar=calendar(("nowhere", 0, 9, 1))), seed=0, replications=1)

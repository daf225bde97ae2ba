"""What the moments metamodel cannot represent, it declines."""

from types import SimpleNamespace

import pytest

from fabsim import Fab, InputError, Plan, Profile, Start
from fabsim.fab.calendar import Calendar, CapacityChange
from fabsim.fab.snapshot import Snapshot, WipLot
from metamodel import load_model
from metamodel.moments.model import fit_moments
from tests.stored import MODEL_V1

PLAN = Plan({"A": [90, 90]})
SHUTDOWN = CapacityChange(station=None, start=0, end=600, machines="closed")


@pytest.fixture(scope="module")
def sampler():
    return load_model(MODEL_V1).sampler("moments", release="poisson")


def one_lot(**fields):
    return Start(wip=Snapshot(lots=[WipLot(lot="L1", product="A", step=1, **fields)]))


@pytest.mark.parametrize(
    ("start", "reason"),
    [
        (one_lot(hold=600), "held lots"),
        (one_lot(wafers=3), "partial lots"),
        (Start(elapsed=1_440), "first week"),
        (Start(calendar=Calendar(changes=[SHUTDOWN])), "calendar"),
    ],
)
def test_a_start_is_declined_with_its_reason(sampler, start, reason):
    with pytest.raises(InputError, match=f"{reason}.*--method flow"):
        sampler.predict(PLAN, start)


def test_a_full_lot_and_an_empty_calendar_change_nothing(sampler):
    plain = sampler.predict(PLAN, one_lot()).wip.mean
    full = one_lot(wafers=sampler.fab.products[0].wafers).wip
    assert (
        sampler.predict(PLAN, Start(wip=full, calendar=Calendar(changes=()))).wip.mean == plain
    ).all()


@pytest.mark.parametrize(
    ("product", "extra", "reason"),
    [
        ({"yield": 0.9}, {}, "scrap or yield"),
        ({"route": [{"station": "a", "scrap": 0.1}]}, {}, "scrap or yield"),
        ({}, {"closed": ["Sat 00:00 - Mon 00:00"]}, "closed hours"),
    ],
)
def test_a_fab_is_declined_before_any_result_is_read(product, extra, reason):
    station = {"name": "a", "process": {"distribution": "exponential", "mean": 60}}
    products = [{"name": "A", "route": ["a"], **product}]
    fab = Fab.model_validate({"name": "one", "station": [station], "product": products, **extra})
    design = SimpleNamespace(profiles=[Profile(PLAN, Start(), "poisson")])
    with pytest.raises(InputError, match=reason):
        fit_moments(SimpleNamespace(fab=fab, design=design))

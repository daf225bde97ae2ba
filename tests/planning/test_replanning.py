import json
from dataclasses import replace
from datetime import datetime
from types import SimpleNamespace

import numpy as np
import pytest
from pytest import approx

from fabsim import Fab, FabplanWarning, InputError, Snapshot, Start
from fabsim.fab.calendar import Calendar, CapacityChange
from fabsim.fab.products import Yield
from fabsim.fab.snapshot import FOR_GOOD
from fabsim.files.limit_tables import WeeklyLimits
from planning import Costs, Forecast, PlanningProblem, optimize, replan, replan_week
from planning.feedback.previous import read_previous
from tests.planning.delay_line import delay_fab
from tests.planning.feedback.pipe import Pipe

FAB = delay_fab(2)
MODEL = Pipe(FAB, 2)
THIS_WEEK = Forecast({"A": [60, 50, 55, 50]}, std=5, labels=["WW11", "WW12", "WW13", "WW14"])


def wip(lots):
    rows = [{"lot": f"L{n}", "product": "A", "step": 1} for n in range(lots)]
    return Start(wip=Snapshot(lots=rows))


def run(forecast=THIS_WEEK, **options):
    options = {"start": wip(12), "stock": 0, "replications": 10, "jobs": 1} | options
    return replan(FAB, forecast, MODEL, **options)


@pytest.fixture(scope="module")
def last_week(tmp_path_factory):
    forecast = Forecast({"A": [40, 50, 50, 55]}, std=5, labels=["WW10", "WW11", "WW12", "WW13"])
    effort = {"population": 8, "generations": 1, "finalists": 1, "replications": 20, "jobs": 1}
    result = optimize(FAB, forecast, MODEL, fill_rate=0.98, costs=Costs(wip=3), **effort)
    folder = tmp_path_factory.mktemp("last-week")
    result.write(folder)
    return result, folder


def test_starts_make_up_for_stock_and_wip():
    def starts(lots, stock):
        options = {"start": wip(lots), "stock": stock, "replications": 100, "jobs": 1}
        return replan(FAB, THIS_WEEK, **options).starts["A"]

    # Only the lots of the first five days are finished within the week.
    usual = starts(12, 0)
    assert starts(12, -10) == approx(usual + 10 * 7 / 5, abs=1.5)
    assert starts(22, 0) == approx(usual - 10 * 7 / 5, abs=1.5)


def test_the_outlook_meets_the_target():
    result = run(fill_rate=0.98, replications=300)
    assert result.reached and not result.notes
    # Tuning has two fifths of the replications, so this is three standard errors of both.
    assert result.outlook.fill_rate == approx(0.98, abs=2.9 * result.outlook.fill_rate_halfwidth)
    band = result.release_range
    assert band.low[0] == band.high[0] == result.starts["A"] and band.low[1] < band.high[1]


def test_changes_and_settings_come_from_last_weeks_result(last_week):
    before, folder = last_week
    result = run(previous=folder, stock=-4)
    assert (result.inputs.fill_rate, result.inputs.costs.wip) == (0.98, 3)
    changes = {(row.what, row.week): (row.before, row.now) for row in result.changes}
    weekly = before.best.simulated.weekly
    assert changes["stock", "WW11"] == (weekly.stock.mean[0], -4)
    assert changes["wip", "WW11"] == (weekly.wip.mean[0], 12)
    assert changes["demand", "WW11"] == (50, 60)
    assert changes["releases", "WW11"] == (before.best.releases["A"][1], result.starts["A"])
    assert ("demand", "WW14") not in changes
    assert run(previous=before, stock=-4).as_dict() == result.as_dict()
    assert run(previous=folder, fill_rate=0.9).inputs.fill_rate == 0.9


def test_the_output_is_next_weeks_input(tmp_path):
    first = run(fill_rate=0.97, max_release=90)
    first.write(tmp_path)
    later = Forecast({"A": [50, 55, 50]}, std=5, labels=["2026-W12", "2026-W13", "2026-W14"])
    second = run(later, previous=tmp_path)
    planned = next(row.before for row in second.changes if row.what == "releases")
    assert planned == first.plan.lots[1, 0]
    assert second.inputs.limits.total_high == 90


def test_weeks_that_are_counted_afresh_are_not_matched_silently():
    first = run(Forecast({"A": [40, 50, 60]}))
    afresh = Forecast({"A": [50, 60, 70]})
    with pytest.warns(FabplanWarning, match="counts its weeks from 1"):
        second = run(afresh, previous=first)
    assert [row.change for row in second.changes if row.what == "demand"] == [0, 0]
    same_week = run(afresh, previous=first, weeks_passed=0)
    assert [row.change for row in same_week.changes if row.what == "demand"] == [10, 10, 10]


def test_a_missing_stock_or_snapshot_is_pointed_out(last_week):
    with pytest.warns(FabplanWarning) as caught:
        run(previous=last_week[1], start=None, stock=None)
    assert [str(warning.message).split(" is ")[0] for warning in caught] == [
        "no WIP snapshot",
        "no stock",
    ]


def test_a_target_out_of_reach_is_said_to_be_and_piles_up_no_stock():
    result = run(Forecast({"A": [150, 20, 20, 20, 20]}, std=2), max_release=100)
    assert not result.reached and "most likely in week 1" in result.notes[0]
    assert result.starts == {"A": 100}
    assert result.outlook.weekly.stock.mean[-1] < 10


def test_an_older_forecast_is_refused(last_week):
    with pytest.raises(InputError, match="before the previous result"):
        run(Forecast({"A": [5, 5]}, labels=["WW08", "WW09"]), previous=last_week[1])


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: [data], "not a result of optimize or replan"),
        (lambda data: data | {"format_version": 2}, "format_version is 2"),
        (lambda data: data | {"weeks": ["WW10"]}, "do not agree"),
        (lambda data: data | {"inputs": data["inputs"] | {"fill_rate": "high"}}, "fill_rate"),
    ],
)
def test_a_damaged_result_is_refused(last_week, tmp_path, damage, message):
    data = json.loads((last_week[1] / "result.json").read_text())
    (tmp_path / "result.json").write_text(json.dumps(damage(data)))
    with pytest.raises(InputError, match=f"result.json.*{message}"):
        run(previous=tmp_path)


def test_last_weeks_snapshot_is_pointed_out():
    with pytest.warns(FabplanWarning, match="export today's"):
        run(previous=run(), weeks_passed=1)


def snapshot_at(time, lots=12):
    return Start(wip=wip(lots).wip.model_copy(update={"time": datetime.fromisoformat(time)}))


DATED = Forecast(
    {"A": [50] * 4}, std=4, labels=["2027-01-04", "2027-01-11", "2027-01-18", "2027-01-25"]
)


@pytest.fixture(scope="module")
def monday():
    """With a calendar and limits for the third week, which the simulator alone can follow."""
    free = np.full((4, 1), np.nan)
    limits = WeeklyLimits(
        min=free, max=free, total_min=free[:, 0], total_max=np.array([np.nan, np.nan, 30, np.nan])
    )
    down = CapacityChange(station="line", start=2 * 10_080, end=3 * 10_080, machines=-1)
    start = replace(snapshot_at("2027-01-04"), calendar=Calendar(changes=(down,)))
    problem = PlanningProblem(FAB, DATED, start=start, weekly_limits=limits, costs=Costs(change=1))
    return replan_week(problem, replications=4, jobs=1)


def test_a_friday_a_week_later_goes_on_from_the_previous_result(monday):
    with pytest.warns(FabplanWarning, match="is past"):
        friday = PlanningProblem(FAB, DATED, start=snapshot_at("2027-01-15", 16), stock=40)
    result = replan_week(friday, previous=monday, frozen=1, replications=4, jobs=1)
    problem = result.problem
    assert result.plan.labels[0] == "2027-01-11" and result.basis == "revised"
    assert result.starts["A"] == round(monday.plan.lots[1, 0] * 3 / 7)
    assert problem.last_release == monday.starts
    assert problem.start.calendar.changes[0].start == 10_080
    assert monday.plan.lots[2, 0] == result.plan.lots[1, 0] == 30


def test_an_older_snapshot_is_said_to_be(monday):
    earlier = PlanningProblem(FAB, DATED, start=snapshot_at("2027-01-03 22:00"))
    with pytest.warns(FabplanWarning, match="2027-01-03 22:00, is older than the previous"):
        read_previous(monday).check_against(earlier, 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"frozen": 5}, "freeze at most 4"), ({"frozen": 1, "previous": None}, "no previous result")],
)
def test_only_a_previous_plan_can_be_frozen(monday, options, message):
    with pytest.raises(InputError, match=message):
        replan_week(PlanningProblem(FAB, DATED), **{"previous": monday} | options)


def test_a_damaged_rule_is_refused(monday):
    data = monday.as_dict()
    data["rule"]["position"].pop()
    with pytest.raises(InputError, match="do not agree"):
        read_previous(SimpleNamespace(as_dict=lambda: data))


def test_the_inventory_position_counts_good_lots():
    product = FAB.products[0].model_copy(update={"yield_": Yield(mean=0.8)})
    fab = Fab(**dict(FAB) | {"products": (product,)})
    lots = [{"lot": "whole"}, {"lot": "held", "hold": FOR_GOOD}, {"lot": "part", "wafers": 5}]
    snapshot = Snapshot(lots=[{"product": "A", "step": 1} | lot for lot in lots])
    problem = PlanningProblem(
        fab, Forecast({"A": [40] * 5}), start=Start(wip=snapshot), fill_rate=1
    )
    result = replan_week(problem, replications=2, jobs=1)
    assert result.rule.position[0] == approx([0.8 * (1 + 5 / fab.products[0].wafers)])
    # In all, not by week: just in time, a two-day lead makes the weeks go 68, 43, 53, 49, 50.
    demand = 40 * (5 + 2 / 7)
    assert result.plan.lots.sum() == approx((demand - result.rule.position[0][0]) / 0.8, abs=2)

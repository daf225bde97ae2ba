import json

import pytest
from pytest import approx

from fabsim import FabplanWarning, InputError, Snapshot, Start
from planning import Costs, Forecast, optimize, replan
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

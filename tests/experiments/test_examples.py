"""The examples are the fabs that their comments and the manual describe."""

import numpy as np
import pytest

import fabsim
import planning
from experiments import write_examples
from fabsim.fab.calendar import capacity_shares
from fabsim.fab.routes import line_yield
from fabsim.fab.schema import MINUTES_PER_WEEK
from fabsim.files.calendars import read_calendar
from fabsim.files.limit_tables import read_limits
from fabsim.files.weeks.clock import align_weeks

pytestmark = pytest.mark.filterwarnings("error::fabsim.errors.FabplanWarning")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("examples")
    write_examples(folder)
    return folder


@pytest.fixture(scope="module")
def fab(folder):
    return fabsim.load_fab(folder / "mid-size.toml")


@pytest.fixture(scope="module")
def forecast(folder, fab):
    return planning.read_forecast(folder / "mid-size-forecast.csv", fab)


def test_the_forecast_loads_the_scanners_to_about_85_percent(fab, forecast):
    capacity = fabsim.analyse_capacity(fab)
    starts = forecast.mean.mean(0) / [line_yield(product) for product in fab.products]
    load = capacity.load @ starts
    assert capacity.stations[load.argmax()] == "scanner"
    assert 0.83 < load.max() < 0.9


def test_the_workbooks_forecast_loads_its_steppers_to_about_three_quarters(folder):
    fab = fabsim.load_fab(folder / "small-fab.xlsx")
    forecast = planning.read_forecast(folder / "small-fab-forecast.csv", fab)
    capacity = fabsim.analyse_capacity(fab)
    assert capacity.bottleneck == "Stepper"
    assert 0.7 < (capacity.load @ forecast.mean.mean(0)).max() < 0.8


def test_the_snapshot_is_taken_as_the_forecast_begins(folder, fab, forecast):
    snapshot = fabsim.read_snapshot(folder / "mid-size-wip.csv", fab)
    assert align_weeks(forecast.labels, snapshot, name="the forecast") == (0, 0)


def test_one_scanner_of_six_is_out_in_weeks_9_and_10(folder, fab, forecast):
    calendar = read_calendar(folder / "mid-size-calendar.csv", fab, forecast.labels)
    expected = np.ones((forecast.weeks, len(fab.stations)))
    expected[8:10, [station.name for station in fab.stations].index("scanner")] = 5 / 6
    shares = capacity_shares(fab, calendar, forecast.weeks, MINUTES_PER_WEEK)
    assert shares == pytest.approx(expected)


def test_the_plan_keeps_to_the_limits(folder, fab, forecast):
    limits = read_limits(folder / "mid-size-limits.csv", fab, forecast.labels)
    plan = fabsim.read_plan(folder / "mid-size-plan.csv", fab)
    lots = plan.per_interval(fab.product_names, 1)
    assert np.isfinite(limits.max).sum() == 3
    assert not ((lots < limits.min) | (lots > limits.max)).any()


def test_lots_take_three_to_four_weeks_and_the_snapshot_is_typical(folder, fab):
    result = fabsim.simulate(fab, weeks=20, discard_weeks=8, replications=4, jobs=1)
    assert all(20 < days.mean < 28 for days in result.cycle_time_days.values())
    lots = fabsim.read_snapshot(folder / "mid-size-wip.csv", fab).lots
    assert len(lots) == pytest.approx(result.mean_wip.mean, rel=0.1)

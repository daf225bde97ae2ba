"""Backtests on a fab without queues, whose books can be kept by hand."""

import csv
import json
from dataclasses import replace
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest

from fabsim.errors import FabplanWarning, InputError
from planning.feedback.backtest_result import Replay
from planning.feedback.backtest_weeks import RecordedWeeks, replayed_forecast
from planning.feedback.backtesting import backtest
from planning.problem.costs import Costs
from planning.problem.forecast import Forecast
from planning.problem.forecast_history import ForecastHistory
from planning.problem.problem import PlanningProblem
from tests.planning.delay_line import delay_fab
from tests.planning.made_up_histories import made_up

FAB = delay_fab(7)
PAST, ACTUAL = 60 + 10 * np.sin(np.arange(40)), made_up(1, 40, ratio=0.6, size=0.1)[1].round()


def history_of(forecast=PAST, actual=ACTUAL):
    return ForecastHistory({"A": forecast}, {"A": actual})


def problem_of(history, fab=FAB, **settings):
    return PlanningProblem(fab, replayed_forecast(history, learn=26), **settings)


def order_up_to(problem, *_, **__):
    """Stands in for the routine, and uses all that it is told: two weeks' demand and 10 lots."""
    position = problem.stock["A"] + len(problem.start.wip.lots)
    lots = max(round(problem.forecast.mean[:2].sum() + 10 - position), 0)
    return SimpleNamespace(starts={"A": lots}, fill_rate=0.95, lead_weeks=np.ones(1))


def replay(history):
    with mock.patch("planning.feedback.backtesting.decide", order_up_to):
        return backtest(problem_of(history), history, horizon=6)


@pytest.fixture(scope="module")
def result():
    return replay(history_of())


def test_the_books_follow_from_the_releases(result):
    for books in result.policies.values():
        assert (books.demand[:, 0] == ACTUAL[26:]).all()
        # A lot takes exactly a week, so one may fall on either side of a week's end.
        assert books.output[1:].cumsum() == pytest.approx(books.releases[:-1].cumsum(), abs=1)
        stock = (books.output - books.demand).cumsum(0)
        assert books.stock == pytest.approx(stock)
        short = np.clip(-stock, 0, books.demand)[result.run_in :]
        scored = ACTUAL[26 + result.run_in :]
        assert books.fill_rate().mean == pytest.approx(1 - short.sum() / scored.sum())
        releases = books.releases[result.run_in :]
        assert books.bullwhip == pytest.approx(releases.var() / scored.var())


def test_correcting_the_bias_saves_stock(result):
    stock = {name: books.mean_stock for name, books in result.policies.items()}
    # Two weeks of a forecast that is 24 lots too high.
    assert stock["mrp-uncorrected"] - stock["mrp"] == pytest.approx(48, abs=10)


def test_the_routine_is_told_the_fabs_state_and_the_corrected_forecast(result):
    books, history = result.policies["replan"], history_of()
    for week in (1, 7):
        past = history_of(PAST[: 26 + week], ACTUAL[: 26 + week])
        coming = past.correct(Forecast({"A": history.forecast[26 + week : 28 + week, 0]}))
        position = books.wip[week - 1] + books.stock[week - 1] + books.releases[week]
        assert position == pytest.approx(coming.mean.sum() + 10, abs=0.5)


def test_later_demand_cannot_change_a_decision(result):
    changed = replay(history_of(actual=np.where(np.arange(40) >= 32, 90, ACTUAL)))
    for name, books in result.policies.items():
        assert (changed.policies[name].releases[:7] == books.releases[:7]).all()
        assert changed.policies[name].releases[7] > books.releases[7]


@pytest.mark.parametrize("known_weeks", [1, 2, 4])
def test_forecasts_are_not_known_before_they_are_made(known_weeks):
    def known(made_later):
        history = history_of(PAST + 50 * (np.arange(40) >= made_later))
        return RecordedWeeks(problem_of(history), history, 6, known_weeks, 2.5).known(3).corrected

    assert known(29 + known_weeks).as_dict() == known(99).as_dict()
    assert known(28 + known_weeks).as_dict() != known(99).as_dict()


def test_each_weeks_problem_has_its_own_costs():
    history = history_of()
    problem = problem_of(history, costs=Costs(stock=list(range(14))))
    weeks = RecordedWeeks(problem, history, 4, 4, 1)
    later = weeks.problem_at(11, weeks.known(11).corrected, problem.start, np.array([-3.0]), None)
    assert later.accounts.rates["stock"][:, 0].tolist() == [11, 12, 13, 13]
    assert later.stock == {"A": -3}


def test_a_week_without_a_forecast_gets_the_earlier_ones_average():
    history = history_of(np.where(np.arange(40) == 30, np.nan, 50.0 + 20 * (np.arange(40) > 30)))
    with pytest.warns(FabplanWarning, match=r"no forecast: 1 \(first '31'\)"):
        weeks = RecordedWeeks(problem_of(history), history, 3, 3, 1)
    assert weeks.known(3).given.mean[:, 0].tolist() == [50, 50, 70]


def test_a_product_may_come_and_go():
    life = np.where((np.arange(40) >= 28) & (np.arange(40) < 31), 9.0, np.nan)
    history = ForecastHistory({"A": PAST, "B": life}, {"A": ACTUAL, "B": life})
    weeks = RecordedWeeks(problem_of(history, delay_fab(7, "AB")), history, 6, 6, 1)
    assert weeks.known(0).corrected.mean[:, 1].tolist() == [0, 0, 9, 9, 9, 0]
    assert weeks.demand[0, :, 1].sum() == 27


@pytest.mark.parametrize(
    ("history", "message"),
    [
        (history_of(PAST[:30], ACTUAL[:30]), "too short for a backtest: it has 30 weeks"),
        (history_of(PAST[:35], ACTUAL[:35]), "9 weeks are to be replayed, but a run-in of"),
        (history_of(actual=np.where(np.arange(40) == 30, np.nan, ACTUAL)), "'31' has no actual"),
    ],
)
def test_a_history_that_cannot_be_replayed_is_refused(history, message):
    with pytest.raises(InputError, match=message):
        replay(history)


def test_the_interval_covers_the_true_fill_rate():
    rng, covered, count = np.random.default_rng(0), 0, 400
    demand = np.full((124, 1), 10.0)
    others = dict.fromkeys(("releases", "output", "wip", "stock", "cost"), demand)
    for _ in range(count):
        short = rng.uniform(0, 2, (62, 1)).repeat(2, 0)
        found = Replay(demand=demand, short=short, run_in=4, **others).fill_rate()
        covered += abs(found.mean - 0.9) <= found.halfwidth
    assert covered / count == pytest.approx(0.95, abs=3 * (0.95 * 0.05 / count) ** 0.5)


def test_the_verdict_says_what_the_weeks_can_tell(result):
    assert "too few weeks" in result.verdict
    weekly = {key: np.tile(lots, (5, 1)) for key, lots in vars(result.policies["replan"]).items()}
    weekly |= {"short": weekly["demand"] / 5, "run_in": 0}
    missed = replace(result, policies={"replan": Replay(**weekly)})
    assert (
        missed.verdict == "The routine promised 95% and reached 80.0%, less than chance explains."
    )


def test_the_files_hold_the_figures(result, tmp_path):
    table, stored = result.write(tmp_path)
    found = json.loads(stored.read_text())
    rows = [r for r in csv.DictReader(table.read_text().splitlines()) if r["scored"] == "true"]
    for name, figures in found["policies"].items():
        cost = sum(float(row["cost"]) for row in rows if row["policy"] == name)
        assert figures["mean_cost"] == pytest.approx(cost)
    assert (found["format_version"], found["promised_fill_rate"]) == (1, 0.95)
    assert (found["fill_rate"], found["mean_cost"]) == (result.fill_rate, result.mean_cost)

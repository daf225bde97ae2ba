import csv
import json
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize as solvers
from scipy import stats

from fabsim import FabplanWarning, InputError, Simulator, Start, read_plan
from fabsim.errors import warn
from planning import Costs, Forecast, evaluate, optimize
from planning.search.optimization import CHECKPOINT_FILE
from tests.planning.delay_line import DelayLine, delay_fab

FAB = delay_fab(7)
NOISY = Forecast({"A": [100, 80, 120, 100, 90]}, std=12)
SMALL = {"population": 8, "generations": 2, "replications": 12, "finalists": 3, "jobs": 1}


def search(forecast=NOISY, model=None, fab=FAB, **options):
    return optimize(fab, forecast, model or DelayLine(fab, 7), **(SMALL | options))


def releases(result):
    return np.array(result.best.releases["A"])


def exact(plan):
    """Cost and fill rate for `NOISY` in a fluid line with a week's delay and 20 lots of stock."""
    daily = np.repeat(np.r_[100, plan] / 7, 7)
    wip = np.convolve(daily, np.ones(7), "valid")[1:]
    deliveries = np.arange(1, 36) // 7
    net = 20 + daily[:35].cumsum() - np.r_[0, NOISY.mean.cumsum()][deliveries]
    std = np.maximum(12 * np.sqrt(deliveries), 1e-9)
    stock = net * stats.norm.cdf(net / std) + std * stats.norm.pdf(net / std)
    return 12 * wip.sum() + 24 * stock.sum(), 1 - (stock - net)[6::7].sum() / NOISY.mean.sum()


def test_the_search_reaches_the_known_optimum():
    result = search(stock=20, open_end=True, population=24, generations=8, replications=200)
    cost, fill_rate = exact(releases(result))
    best = solvers.minimize(
        lambda plan: exact(plan)[0] / 1_000,
        NOISY.mean[:, 0],
        bounds=[(0, 190)] * 5,
        constraints={"type": "ineq", "fun": lambda plan: 100 * (exact(plan)[1] - fill_rate)},
    )
    assert best.success
    assert cost <= 1.003 * 1_000 * best.fun
    assert 0.95 <= result.recommended.fill_rate < 0.953


@pytest.mark.parametrize(("days", "noise"), [(4, 0), (12, 0), (7, 9)])
def test_a_wrong_metamodel_still_ends_just_above_the_target(days, noise):
    result = search(model=DelayLine(FAB, days, noise), stock=20, open_end=True, replications=40)
    truth = evaluate(
        Simulator(FAB), result.best.plan, NOISY, stock=20, replications=40, demand_draws=2_000
    )
    assert 0.95 <= result.recommended.fill_rate < 0.956
    assert truth.fill_rate == pytest.approx(result.best.fill_rate, abs=0.002)
    assert abs(result.best.predicted.fill_rate - truth.fill_rate) > 0.01


def test_the_finalists_are_a_front_and_the_cheapest_that_will_do_is_recommended():
    result = search(finalists=6, population=16, open_end=True)
    assert len(result.plans) >= 4
    assert (np.diff([plan.mean_cost for plan in result.plans]) > 0).all()
    assert (np.diff([plan.fill_rate for plan in result.plans]) > 0).all()
    meets = [plan for plan in result.plans if plan.fill_rate >= 0.95]
    assert result.recommended is meets[0]
    assert all(plan.simulated.method == "des" for plan in result.plans)
    lots = releases(result)
    assert result.best.bottleneck_load == pytest.approx(lots / 200, rel=1e-3)


def test_a_third_objective_keeps_plans_for_their_spread_alone():
    fronts = [np.array(search(spread=spread, population=24).front) for spread in (False, True)]
    beaten = [(np.diff(front[:, 1]) < 0).any() for front in fronts]
    assert beaten == [False, True]


def test_the_closing_weeks_feed_the_demand_that_follows():
    fab = delay_fab(14)
    problem = {
        "forecast": Forecast({"A": [100] * 6}, std=8),
        "model": DelayLine(fab, 14),
        "fab": fab,
    }
    assert releases(search(**problem, open_end=True))[-2:].max() <= 2
    closed = releases(search(**problem))
    assert closed[-2] >= 99 and closed[-2:].sum() >= 199
    # The fab started with two weeks' lots, so what exceeds 600 is the closing safety stock.
    std = 8 * np.sqrt(6)
    z = (closed.sum() - 600) / std
    assert std * (stats.norm.pdf(z) - z * stats.norm.sf(z)) <= 0.05 * 100


def test_excess_stock_is_used_up_even_in_the_closing_weeks():
    assert releases(search(stock=2_000)).sum() == 0


def test_demand_within_the_lead_time_is_said_to_be_out_of_reach():
    fab, forecast = delay_fab(14), Forecast({"A": [50] * 5}, labels=[f"W{n}" for n in range(5, 10)])
    with pytest.warns(FabplanWarning, match="weeks W5 to W6 cannot be met .* 100 lots short"):
        result = search(forecast, DelayLine(fab, 14), fab, start=Start(warm_up=0))
    assert result.recommended is None
    assert result.best.fill_rate == pytest.approx(0.6, abs=0.005)
    assert result.verdict.startswith("No plan meets the fill rate of 95%")
    # The best is not just the fullest plan.
    assert releases(result).sum() < 1.1 * 350
    assert result.as_dict()["recommended"] is None


def test_limits_below_the_demand_are_named():
    with pytest.warns(FabplanWarning) as caught:
        result = search(max_release=60)
    assert result.recommended is None
    assert releases(result).tolist() == [60] * 5
    assert "0 to 60 lots a week" in str(caught[0].message)
    assert "demand that follows" in result.notes[-1]


def test_a_peak_beyond_the_shared_bottleneck_is_built_ahead():
    fab = delay_fab(7, products="AB")
    forecast = Forecast({"A": [60, 60, 60, 150, 60], "B": [60, 60, 60, 110, 60]})
    result = search(forecast, fab=fab, fill_rate=1)
    weekly = result.recommended.plan.lots.sum(1)
    assert weekly.max() <= 190
    assert weekly[:2].sum() == pytest.approx(240 + 70, abs=4)


def test_a_dear_product_is_neglected_unless_each_has_the_target():
    demand = Forecast({"A": [90] * 5, "B": [25] * 5}, std={"A": 8, "B": 8})
    problem = {"fab": delay_fab(7, "AB"), "stock": {"A": 15, "B": 15}, "open_end": True}
    problem |= {"costs": Costs(stock={"A": 10, "B": 60}), "population": 16, "generations": 4}
    with pytest.warns(FabplanWarning, match="fills only .* of the demand for 'B'"):
        overall = search(demand, **problem).recommended
    each = search(demand, **problem, each_product=True)
    assert "95% for each product" in each.verdict
    for product in each.recommended.simulated.products.values():
        assert 0.95 <= product.fill_rate < 0.965
    assert each.recommended.mean_cost > overall.mean_cost


@settings(max_examples=8)
@given(
    st.lists(st.floats(0, 250), min_size=1, max_size=4),
    st.integers(0, 30),
    st.integers(30, 150),
    st.sampled_from([0.3, 0.95, 1]),
    st.booleans(),
)
@pytest.mark.filterwarnings("ignore::fabsim.FabplanWarning")
def test_every_finalist_is_in_whole_lots_within_the_limits(demand, least, most, target, open_end):
    result = search(
        Forecast({"A": demand}, std=0.1 * np.array(demand)),
        fill_rate=target,
        min_release=least,
        max_release=most,
        open_end=open_end,
    )
    lots = np.array([finalist.plan.lots for finalist in result.plans])
    assert (lots == lots.round()).all()
    assert least <= lots.min() and lots.max() <= most


def test_a_plan_on_which_the_metamodel_diverges_is_infeasible():
    result = search(model=DelayLine(FAB, 7, diverges_above=135), stock=30, population=16)
    assert np.isfinite(result.front).all()
    assert releases(result).max() <= 135
    assert result.recommended is not None


def test_the_metamodel_warns_once_and_only_of_the_chosen_plan():
    class Wary(DelayLine):
        def sample(self, plan, *arguments, **options):
            warn(f"a week has {plan.lots.max():.0f} lots")
            return super().sample(plan, *arguments, **options)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = search(model=Wary(FAB, 7), jobs=2)
    assert [str(each.message) for each in caught] == [f"a week has {releases(result).max()} lots"]


def stop_at(thousandths):
    def progress(done, total):
        if done >= thousandths:
            raise KeyboardInterrupt

    return progress


def test_an_interrupted_search_resumes_with_the_same_result(tmp_path):
    def model():
        return DelayLine(FAB, 7, noise=1, diverges_above=140)

    whole, seen = model(), []
    expected = search(model=whole, jobs=2, progress=lambda done, total: seen.append(done))
    assert seen == sorted(seen) and seen[-1] == 1_000
    for done in (seen[1], seen[len(seen) // 2], seen[-2]):
        with pytest.raises(KeyboardInterrupt, match="run it again"):
            search(model=model(), folder=tmp_path, progress=stop_at(done))
    resumed = model()
    assert search(model=resumed, folder=tmp_path).as_dict() == expected.as_dict()
    assert len(resumed.calls) < len(whole.calls) / 3
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "change", [{"seed": 1}, {"stock": 1}, {"generations": 3}, {"model": DelayLine(FAB, 6)}]
)
def test_the_checkpoint_of_other_inputs_is_refused(tmp_path, change):
    with pytest.raises(KeyboardInterrupt):
        search(folder=tmp_path, progress=stop_at(1))
    with pytest.raises(InputError, match="other inputs"):
        search(folder=tmp_path, **change)
    assert (tmp_path / CHECKPOINT_FILE).exists()
    assert search(folder=tmp_path, restart=True, **change).plans


def test_a_damaged_checkpoint_is_not_believed(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        search(folder=tmp_path, progress=stop_at(1))
    path = tmp_path / CHECKPOINT_FILE
    content = json.loads(path.read_text())
    content["entries"] = dict.fromkeys(content["entries"], (0, 1, 0))
    path.write_text(json.dumps(content))
    with pytest.warns(FabplanWarning, match="damaged"):
        assert search(folder=tmp_path).as_dict() == search().as_dict()


def test_the_files_hold_the_result(tmp_path):
    labels = [f"WW{week}" for week in range(10, 15)]
    result = search(Forecast({"A": NOISY.mean[:, 0]}, std=12, labels=labels), replications=1)
    result.write(tmp_path)
    plan = read_plan(tmp_path / "plan.csv", FAB)
    assert (plan.labels, plan.by_product()) == (tuple(labels), result.best.releases)
    rows = list(csv.DictReader((tmp_path / "front.csv").read_text("utf-8-sig").splitlines()))
    assert [float(row["mean_cost"]) for row in rows] == pytest.approx(
        [finalist.mean_cost for finalist in result.plans]
    )
    (chosen,) = (row for row in rows if row["recommended"] == "1")
    assert int(chosen["A week WW11"]) == releases(result)[1]
    stored = json.loads((tmp_path / "result.json").read_text())
    assert stored["recommended"]["releases"] == result.best.releases
    assert stored["recommended"]["mean_cost_halfwidth"] is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fill_rate": 95}, "as in 0.95"),
        ({"fill_rate": float("nan")}, "fill rate is nan"),
        ({"population": 1}, "population is 1"),
        ({"generations": 0}, "generations is 0"),
        ({"finalists": -1}, "finalists is -1"),
        ({"replications": 10**9}, "replications is"),
        ({"release": "sometimes"}, "sometimes"),
        ({"forecast": Forecast({"A": [1] * 105})}, "weeks to plan is 105"),
        ({"forecast": Forecast({"B": [1]})}, "unknown product 'B'"),
        ({"model": "model.json"}, "load_model"),
        ({"model": DelayLine(delay_fab(7, "AB"), 7)}, "not those of fab"),
        ({"model": DelayLine(FAB, 7, diverges_above=1)}, "diverges"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        search(**options)

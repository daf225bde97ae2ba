import tracemalloc

import numpy as np
import pytest
from scipy import stats

from fabsim import FabplanWarning, InputError, Paths, Plan, Simulator, Start
from planning import Costs, Forecast, evaluate
from planning.problem.problem import initial_state
from tests.planning.delay_line import DelayLine, delay_fab


class Normal:
    """One week in one interval, in which 100 lots ± 12 are finished."""

    name, products, intervals_per_week = "normal", ("A",), 1

    def sample(self, plan, start, *, seed, replications, first=0):
        rng = np.random.default_rng(seed)
        rng.bit_generator.advance(first)
        output = 100 + 12 * stats.norm.ppf(rng.random((replications, 1, 1)))
        return Paths(np.zeros((replications, 2, 1), np.float32), np.float32(output))


def newsvendor(**options):
    """Net stock is normal with mean 0 and deviation 20; a lot left over costs 1."""
    forecast, costs = Forecast({"A": [1_000]}, std=16), Costs(stock=1 / 7)
    return evaluate(Normal(), Plan({"A": [100]}), forecast, costs=costs, stock=900, **options)


MEAN, STD = 20 / np.sqrt(2 * np.pi), 20 * np.sqrt(0.5 - 0.5 / np.pi)


def test_a_newsvendor_has_its_textbook_figures():
    result = newsvendor(replications=50_000, jobs=1)
    assert result.mean_cost == pytest.approx(MEAN, abs=2 * result.mean_cost_halfwidth)
    assert result.std_cost == pytest.approx(STD, abs=2 * result.std_cost_halfwidth)
    assert result.fill_rate == pytest.approx(1 - MEAN / 1_000, abs=3 * result.fill_rate_halfwidth)
    assert result.mean_cost_halfwidth == pytest.approx(1.96 * STD / np.sqrt(50_000), rel=0.02)
    assert result.weekly.shortage_chance[0] == pytest.approx(0.5, abs=0.01)
    assert result.weekly.stock.high[0] == pytest.approx(1.645 * 20, abs=2.5)


@pytest.mark.parametrize("draws", [1, 10])
def test_half_widths_match_the_scatter_between_seeds(draws):
    runs = [newsvendor(replications=200, demand_draws=draws, seed=s, jobs=1) for s in range(200)]
    for key in ("mean_cost", "std_cost", "fill_rate"):
        scatter = np.std([getattr(run, key) for run in runs], ddof=1)
        stated = np.mean([getattr(run, f"{key}_halfwidth") for run in runs]) / 1.97
        assert stated == pytest.approx(scatter, rel=4 / np.sqrt(2 * 200))
    spreads = [run.std_cost for run in runs]
    assert np.mean(spreads) == pytest.approx(STD, abs=4 * stats.sem(spreads))


def test_control_variates_narrow_the_interval_and_keep_it_true():
    simulator = Simulator(delay_fab(7), release="poisson")
    problem = simulator, Plan({"A": [30, 40, 20]}), Forecast({"A": [0, 25, 40]}, std=[0, 8, 8])
    options = {"start": Start(warm_up=0), "demand_draws": 30, "jobs": 1}
    plain = evaluate(*problem, replications=12_000, seed=99, **options)
    runs = [
        evaluate(*problem, replications=150, control_variates=True, seed=seed, **options)
        for seed in range(80)
    ]
    for key in ("mean_cost", "fill_rate"):
        values, noise = [getattr(run, key) for run in runs], getattr(plain, f"{key}_halfwidth")
        stated = np.mean([getattr(run, f"{key}_halfwidth") for run in runs])
        assert np.mean(values) == pytest.approx(getattr(plain, key), abs=2 * noise)
        assert stated / 1.98 == pytest.approx(np.std(values, ddof=1), rel=3.5 / np.sqrt(2 * 80))
        assert stated < 0.6 * noise * np.sqrt(12_000 / 150)


def test_precision_sets_the_replications_by_appendix_h():
    result = newsvendor(precision=0.01, jobs=1)
    assert result.replications == pytest.approx((STD / MEAN / 0.01) ** 2, rel=0.15)
    assert result.mean_cost_halfwidth / 1.96 == pytest.approx(0.01 * result.mean_cost, rel=0.1)


def test_the_result_does_not_depend_on_jobs(nine_station):
    forecast = Forecast({"A": [90, 110]}, std=8, deliveries_per_week=5)
    problem = Simulator(nine_station, release="poisson"), Plan({"A": [95, 112]}), forecast
    assert evaluate(*problem, replications=600, jobs=1) == evaluate(
        *problem, replications=600, jobs=2
    )


def test_memory_is_flat_in_replications():
    line = DelayLine(delay_fab(3), 3)

    def peak(replications):
        tracemalloc.start()
        plan, forecast = Plan({"A": [50] * 20}), Forecast({"A": [50] * 20}, std=5)
        evaluate(line, plan, forecast, replications=replications, jobs=1)
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    peak(10)
    assert peak(150_000) < 1.2 * peak(15_000)


def test_plans_share_the_start_of_the_forecast(nine_station):
    forecast = Forecast({"A": [63, 63]})
    assert initial_state(nine_station, None, forecast).warm_up == pytest.approx(0.5)
    simulator, plan = Simulator(nine_station), Plan({"A": [120, 60]})
    default = evaluate(simulator, plan, forecast, replications=5)
    half = initial_state(nine_station, None, forecast)
    assert default == evaluate(simulator, plan, forecast, replications=5, start=half)
    assert default != evaluate(simulator, plan, forecast, replications=5, start=Start(warm_up=0.95))


def test_products_have_their_own_cost_and_fill_rate():
    fab = delay_fab(7, products="AB")
    result = evaluate(
        Simulator(fab),
        Plan({"A": [14] * 3, "B": [7] * 3}),
        Forecast({"B": [0, 14, 7], "A": [0, 14, 14]}),
        start=Start(warm_up=0),
        costs=Costs(wip={"A": 1, "B": 10}, stock=0),
        replications=2,
    )
    assert result.products["A"].fill_rate == 1
    assert result.products["B"].fill_rate == pytest.approx(1 / 3)
    assert result.fill_rate == pytest.approx(35 / 49)
    assert result.products["B"].mean_cost == pytest.approx(5 * result.products["A"].mean_cost)
    assert result.mean_cost == pytest.approx(sum(p.mean_cost for p in result.products.values()))


def test_a_product_without_demand_is_pointed_out():
    line = DelayLine(delay_fab(3, products="AB"), 3)
    with pytest.warns(FabplanWarning, match="no demand for 'B'"):
        evaluate(line, Plan({"A": [5], "B": [5]}), Forecast({"A": [5]}), replications=2)


@pytest.mark.parametrize(
    ("plan", "options", "message"),
    [
        (Plan({"A": [5]}), {}, "plan has 1 weeks but the forecast has 2"),
        (Plan({"Z": [5, 5]}), {}, "unknown product 'Z'"),
        (Plan({"A": [5, 5]}, labels=["WW06", "WW07"]), {}, "WW05"),
        (Plan({"A": [500, 5]}), {}, "diverged"),
        ({"A": [5, 5]}, {}, "must be a Plan"),
        (Plan({"A": [5, 5]}), {"replications": 0}, "replications is 0"),
        (Plan({"A": [5, 5]}), {"replications": 5, "precision": 0.1}, "choose one"),
        (Plan({"A": [5, 5]}), {"precision": float("nan")}, "precision is nan"),
        (Plan({"A": [5, 5]}), {"precision": 1e-6}, "needs about"),
        (Plan({"A": [5, 5]}), {"seed": -1}, "seed is -1"),
        (Plan({"A": [5, 5]}), {"jobs": 0}, "jobs is 0"),
    ],
)
def test_bad_input_is_refused(plan, options, message):
    forecast = Forecast({"A": [5, 5]}, std=2, labels=["WW05", "WW06"])
    with pytest.raises(InputError, match=message):
        evaluate(DelayLine(delay_fab(3), 3, diverges_above=100), plan, forecast, **options)

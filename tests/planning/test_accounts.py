from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fabsim import FabplanWarning, InputError, Paths
from planning import Costs, Forecast
from planning.evaluation.estimators import Summary
from planning.problem.accounting import Accounts


def as_paths(wip, departures):
    return Paths(np.float32(wip), np.float32(departures))


def by_hand(wip, departures, demand, stock, wip_rates, stock_rates):
    """(6.3) to (6.6) for one product, in steps so fine that every delivery ends one."""
    intervals, deliveries = len(departures), len(demand)
    net, cost, short = Fraction(stock), 0.0, Fraction(0)
    for tick in range(1, intervals * deliveries + 1):
        net += Fraction(int(departures[(tick - 1) // deliveries]), deliveries)
        if tick % intervals == 0:
            wanted = int(demand[tick // intervals - 1])
            short += wanted if net < 0 else -min(net - wanted, 0)
            net -= wanted
        if tick % deliveries == 0:
            t = tick // deliveries
            cost += wip_rates[t - 1] * wip[t] + stock_rates[t - 1] * float(max(net, 0))
    return cost, float(short), float(net)


@given(
    st.integers(1, 3),
    st.integers(1, 7),
    st.integers(1, 9),
    st.integers(-30, 30),
    st.integers(0, 99),
)
@pytest.mark.filterwarnings("ignore:the std of")
def test_the_kernel_agrees_with_the_equations(weeks, per_week, deliveries, stock, seed):
    rng, intervals = np.random.default_rng(seed), weeks * per_week
    wip, departures = rng.poisson(9, (2, intervals + 1, 3)), rng.poisson(5, (2, intervals, 3))
    rates = {kind: {name: rng.uniform(0, 9, weeks) for name in "AC"} for kind in ("wip", "stock")}
    mean = [5 * per_week] * weeks
    forecast = Forecast({"C": mean, "A": mean}, std=4, deliveries_per_week=deliveries)
    accounts = Accounts(("A", "B", "C"), per_week, forecast, Costs(**rates), {"C": stock})
    demand = accounts.demand(seed=seed, replications=2, draws=2)
    outcomes = accounts.settle(as_paths(wip, departures), demand)
    for r, d in np.ndindex(2, 2):
        costs, shorts, nets = zip(
            *(
                by_hand(
                    wip[r, :, column],
                    departures[r, :, column],
                    demand[r, d, :, p],
                    stock * p,
                    *(np.repeat(rates[kind][name], per_week) * 7 / per_week for kind in rates),
                )
                for p, (name, column) in enumerate((("A", 0), ("C", 2)))
            ),
            strict=True,
        )
        assert outcomes.cost[r, d] == pytest.approx(sum(costs))
        assert outcomes.short[r, d].sum(0) == pytest.approx(shorts)
        assert outcomes.net_stock()[r, d, -1] == pytest.approx(nets)
        assert outcomes.fill_rate[r, d] == pytest.approx(
            1 - sum(shorts) / max(demand[r, d].sum(dtype=float), 1)
        )


def test_a_backlog_is_served_before_new_demand_and_costs_nothing():
    accounts = Accounts(("A",), 1, Forecast({"A": [10, 10]}), Costs(wip=0, stock=1), stock=-15)
    paths = as_paths(np.zeros((1, 3, 1)), [[[20], [18]]])
    summary = Summary(accounts, "test")
    summary.add(accounts.settle(paths, np.float32([[[10], [10]]])))
    result = summary.evaluation()
    assert result.fill_rate == 0.75
    assert result.mean_cost == 3 * 7
    assert result.weekly.stock.mean == (-5, 3)
    assert result.weekly.shortage_chance == (1, 0)


def test_one_starting_stock_is_shared_by_demand_and_says_so():
    with pytest.warns(FabplanWarning, match="in proportion"):
        accounts = Accounts(("A", "B"), 7, Forecast({"B": [30], "A": [10]}), stock=20)
    assert accounts.stock.tolist() == [5, 15]


def test_paths_of_the_wrong_shape_never_reach_the_kernel():
    accounts = Accounts(("A",), 7, Forecast({"A": [10, 10]}))
    demand = accounts.demand(seed=0, replications=2)
    with pytest.raises(InputError, match=r"paths' departures is \(2, 7, 1\)"):
        accounts.settle(as_paths(np.zeros((2, 15, 1)), np.zeros((2, 7, 1))), demand)


@pytest.mark.parametrize(
    ("costs", "stock", "message"),
    [
        ({"wip": -1}, 0, "WIP cost is -1"),
        ({"stock": np.inf}, 0, "stock cost is inf"),
        ({"stock": [1, 2, 3]}, 0, "has 3 weeks, but the forecast has 2"),
        ({"wip": {"A": 1}}, 0, "missing for product 'B'"),
        ({"wip": {"A": 1, "B": 1, "C": 1}}, 0, "unknown product 'C'"),
        ({}, np.nan, "starting stock is nan"),
        ({}, {"b": 4}, "did you mean 'B'"),
        ({}, [1, 2], "by name"),
    ],
)
def test_bad_costs_and_stock_are_refused(costs, stock, message):
    with pytest.raises(InputError, match=message):
        Accounts(("A", "B"), 7, Forecast({"A": [1, 1], "B": [1, 1]}), Costs(**costs), stock)

from dataclasses import replace
from importlib.resources import files

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy.optimize import linprog

from fabsim import InputError
from planning.control import Mpc, Network, find_safety_stock, read_network, simulate_network
from planning.control.network_simulation import draw_demand

FILE = files("experiments") / "data" / "network.toml"
EXAMPLE = read_network(FILE)
QUIET = replace(EXAMPLE, noise=0)


def settle(network):
    """The stock before demand, the stock after it and the flows, under midpoint demand."""
    run = simulate_network(network, draw_demand(network, law="midpoint", replications=1))
    before = np.vstack([network.start, run.stock[0, :-1]]) + run.flows[0] @ network.flows.T
    return before, run.stock[0], run.flows[0]


def test_the_tube_and_the_order_up_to_levels():
    least, most = EXAMPLE.demand_effect(EXAMPLE.demand_low, EXAMPLE.demand_high)
    assert (least.tolist(), most.tolist()) == ([-45, -40, -80], [-5, -20, -30])
    assert EXAMPLE.tube.tolist() == [40, 20, 50]
    assert EXAMPLE.order_up_to.tolist() == [45, 40, 80]


def test_the_matrices_of_the_example():
    mpc = Mpc(EXAMPLE)
    assert mpc.hessian[0, :8] == approx([7, 0, -6, -6, 5, 0, -5, -5], abs=1e-9)
    assert np.trace(mpc.hessian) == approx(171, abs=1e-9)
    assert mpc.linear_term(EXAMPLE.start)[:4] == approx([252, 87, -597, -165], abs=1e-9)


def test_the_moves_of_the_example():
    mpc = Mpc(EXAMPLE)
    first = mpc.move(EXAMPLE.start)
    assert first.flows == approx([0, 0, 26.9896, 6.0908], abs=1e-3)
    assert first.objective == approx(-50564.582, abs=1e-3)
    assert not first.fallback
    assert mpc.move([60, 50, 70]).flows == approx([23.0075, 27.4338, 30.4103, 4.4262], abs=1e-3)


def test_midpoint_demand_settles_at_the_order_up_to_levels():
    before, stock, flows = settle(QUIET)
    assert before[3:] == approx(np.tile([45, 40, 80], (97, 1)), abs=1e-6)
    assert flows[10:, 1] == approx(50, abs=1e-6)
    assert stock[-1] == approx([20, 10, 25], abs=1e-6)
    assert flows[-1] == approx([115, 50, 55, 35], abs=1e-6)


def test_the_optimistic_extreme_holds_more():
    assert settle(replace(QUIET, pessimism=0))[0][-1] == approx([127.9, 79.7, 180], abs=0.05)


def test_a_low_target_changes_nothing():
    assert settle(replace(QUIET, target=32))[0][-1] == approx([45, 40, 80], abs=1e-6)
    assert settle(replace(QUIET, target=50))[0][-1, 2] == approx(80, abs=1e-6)


def test_empty_warehouses_need_the_fallback():
    move = Mpc(EXAMPLE).move([0, 0, 0])
    assert move.fallback
    assert move.flows == approx([170, 50, 71.6667, 57.5], abs=1e-2)
    assert simulate_network(replace(EXAMPLE, start=0), [[15, 25, 70, 10, 5]]).fallbacks.all()


@given(st.tuples(st.integers(0, 40), st.integers(0, 20), st.integers(0, 12)))
def test_the_fallback_is_used_exactly_where_the_program_is_infeasible(stock):
    assert Mpc(EXAMPLE).move(stock).fallback == (stock[0] + stock[1] + 2 * stock[2] < 25)


@st.composite
def networks(draw):
    nodes, flows, demands, horizon = (draw(st.integers(1, 4)) for _ in range(4))
    generator = np.random.default_rng(draw(st.integers(0, 999)))
    q, r = generator.normal(size=(nodes, nodes)), generator.normal(size=(flows, flows))
    low = generator.uniform(0, 5, demands)
    return Network(
        flows=generator.normal(size=(nodes, flows)),
        demands=generator.uniform(-1, 0.3, (nodes, demands)),
        max_stock=generator.uniform(20, 50, nodes),
        max_flow=generator.uniform(1, 20, flows),
        demand_low=low,
        demand_high=low + generator.uniform(0, 5, demands),
        horizon=horizon,
        stock_weight=q @ q.T,
        shortfall_weight=generator.uniform(0, 3, nodes),
        flow_weight=r @ r.T + 0.1 * np.eye(flows),
        target=generator.uniform(0, 10, nodes),
        start=generator.uniform(0, 20, nodes),
    )


def direct_cost(network, plan, demand):
    """Equation (5), period by period."""
    stock, cost = network.start, 0.0
    for flows, demands in zip(plan, demand, strict=True):
        stock = stock + network.flows @ flows + network.demands @ demands
        gap = stock - network.target
        cost += gap @ network.stock_weight @ gap - network.shortfall_weight @ gap
        cost += flows @ network.flow_weight @ flows
    return cost


@given(networks())
def test_the_matrices_agree_with_the_direct_cost(network):
    mpc = Mpc(network)
    plan = np.random.default_rng(0).uniform(0, 9, (network.horizon, network.flows.shape[1]))
    demand = [(network.demand_low + network.demand_high) / 2] * network.horizon
    flat = plan.ravel()
    quadratic = flat @ mpc.hessian @ flat + 2 * mpc.linear_term(network.start) @ flat
    direct = direct_cost(network, plan, demand) - direct_cost(network, 0 * plan, demand)
    assert quadratic == approx(direct, rel=1e-9)


@given(networks())
def test_a_forecast_by_period_enters_the_cost(network):
    shape = (network.horizon, len(network.demand_low))
    demand = np.random.default_rng(0).uniform(0, 5, shape)
    move = Mpc(network).move(network.start, (demand, demand))
    direct = direct_cost(network, move.plan, demand) - direct_cost(network, 0 * move.plan, demand)
    assert move.objective == approx(direct, rel=1e-9, abs=1e-7)


@given(networks())
def test_limits_hold_unless_a_linear_program_finds_that_they_cannot(network):
    move = Mpc(network).move(network.start)
    least, most = network.demand_effect(network.demand_low, network.demand_high)
    sides = np.vstack([network.flows, -network.flows])
    room = np.concatenate([network.max_stock - most - network.start, least + network.start])
    bounds = [(0, limit) for limit in network.max_flow]
    assert move.fallback != linprog(0 * network.max_flow, sides, room, bounds=bounds).success
    assert (move.plan >= 0).all() and (move.plan <= network.max_flow).all()
    assert move.fallback or (sides @ move.flows <= room + 1e-6).all()


def test_without_noise_all_demand_is_met():
    run = simulate_network(QUIET, draw_demand(QUIET, replications=10, law="ends"))
    assert run.fill_rate == approx(1, abs=1e-9)


def test_service_levels_of_the_example():
    run = simulate_network(EXAMPLE, draw_demand(EXAMPLE, replications=300))
    assert 100 * run.fill_rate == approx([99.956, 99.952, 99.996], abs=0.02)
    assert 100 * run.periods_without_shortage == approx([99.35, 98.79, 99.85], abs=0.25)
    assert not run.fallbacks.any()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("noise", "law", "expected", "tolerance"),
    [
        (EXAMPLE.noise**2, "uniform", [99.54, 99.81, 99.92], 0.08),
        (EXAMPLE.noise, "ends", [98.77, 99.30, 99.69], 0.1),
    ],
)
def test_service_under_other_readings_of_the_example(noise, law, expected, tolerance):
    network = replace(EXAMPLE, noise=noise)
    run = simulate_network(network, draw_demand(network, replications=300, law=law))
    assert 100 * run.fill_rate == approx(expected, abs=tolerance)


def test_correlated_noise_has_its_covariance():
    noise = np.eye(5) + 0.5
    network = replace(EXAMPLE, noise=noise)
    demand = draw_demand(network, law="midpoint", replications=200).reshape(-1, 5)
    assert np.cov(demand.T) == approx(noise, abs=4 * 1.5 * np.sqrt(2 / len(demand)))


SHOP = Network(
    flows=[[1]],
    demands=[[-1]],
    max_stock=100,
    max_flow=np.inf,
    demand_low=20,
    demand_high=20,
    noise=25,
    horizon=2,
    stock_weight=1,
    shortfall_weight=0,
    flow_weight=1,
    target=0,
    start=0,
)


def test_the_safety_stock_of_one_shop_is_the_textbook_one():
    # A stock of 1.26 standard deviations loses 0.05 of them a period: 1.25% of this demand.
    run = find_safety_stock(SHOP, 0.9875, draw_demand(SHOP, replications=30))
    assert run.fill_rate[0] - run.fill_rate_halfwidth[0] >= 0.9875
    # The margin of one half-width and the sampling error are each worth about 0.4 lots.
    assert run.network.min_stock[0] == approx(1.26 * 5 + 0.4, abs=0.8)


def test_raising_the_target_also_works():
    run = find_safety_stock(SHOP, 0.98, draw_demand(SHOP, replications=4), lever="target")
    assert run.fill_rate[0] >= 0.98 and run.network.target[0] > 0


@pytest.mark.parametrize("limit", [{"max_stock": 2}, {"max_flow": 15}])
def test_an_impossible_fill_rate_is_said_to_be(limit):
    shop = replace(SHOP, **limit)
    with pytest.raises(InputError, match=r"0\.99 is out of reach at node '1', which gets 0\."):
        find_safety_stock(shop, 0.99, draw_demand(shop, replications=3))


def test_noise_rules_out_a_perfect_fill_rate():
    with pytest.raises(InputError, match="no stock gives a fill rate of 1"):
        find_safety_stock(SHOP, 1)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("    [0, 0, 1, 0],\n", "", "flows has 2 rows but demands has 3"),
        ("[0, 0, 1, 0]", "[0, 0, 1]", "flows has rows of different lengths"),
        ("[170, 50, 100, 70]", "[170, 50]", "max_flow has 2 values: give 4"),
        ("flow_weight = 1", "flow_weight = [[1, 0], [0, 1]]", "flow_weight has shape .2, 2."),
        ("stock_weight = 1", "stock_weight = [[1,2,0],[2,1,0],[0,0,1]]", "positive semidefinite"),
        ("max_stock = [130,", "max_stock = [30,", "node 'A' .* raise max_stock to 40"),
        ("[5, 20, 60", "[50, 20, 60", "demand 1 has demand_low 50 above demand_high 25"),
        ("start = [130,", "start = [nan,", "start holds nan"),
        ("start = [130,", "start = ['130',", "give numbers"),
        ("horizon = 6", "horizon = 6000000", "horizon is 6000000"),
        ("horizon = 6", "horizon = true", "horizon is 'True'"),
        ("horizon = 6", "horizont = 6", "did you mean 'horizon'"),
        ("horizon = 6", "", "horizon is missing"),
    ],
)
def test_a_faulty_file_gets_a_message(tmp_path, old, new, message):
    path = tmp_path / "network.toml"
    path.write_text(FILE.read_text().replace(old, new))
    with pytest.raises(InputError, match=f"network.toml: .*{message}"):
        read_network(path)


def test_weights_that_decide_nothing_are_refused():
    with pytest.raises(InputError, match="raise flow_weight"):
        Mpc(replace(EXAMPLE, flow_weight=0))

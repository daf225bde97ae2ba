"""Each policy on a pipe with a fixed lead time, where the right answers are known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from planning import Observation
from planning.control import Ddgpc, Replenishment
from planning.policies import DdgpcPolicy, ImcPolicy, MpcPolicy, ReplenishPolicy, mrp
from planning.problem.release_limits import ReleaseLimits

POLICIES = [mrp, ImcPolicy(), MpcPolicy(flow_weight=1e-9), ReplenishPolicy(), DdgpcPolicy()]


@pytest.fixture(scope="module")
def pipe(nine_station):
    """Run a policy with a safety stock of 5; return its orders and the stock after each week."""

    def run(policy, forecast, surprises=(), *, lead=0, most=10_000):
        limits = ReleaseLimits(nine_station, ["A"], 0, most)
        expected = np.array(forecast, float)[:, None]
        padded = np.pad(expected, ((0, lead), (0, 0)), "edge")
        demand = expected + np.pad(surprises, (0, len(expected) - len(surprises)))[:, None]
        on_the_way, stock, memory, orders, stocks = list(padded[:lead]), np.zeros(1), {}, [], []
        for week in range(len(expected)):
            wip = sum(on_the_way, np.zeros(1))
            now = Observation(
                week=week,
                products=("A",),
                wip=wip,
                stock=stock,
                forecast=expected[week:],
                past_demand=demand[:week],
                past_forecast=expected[:week],
                error=(demand - expected)[week - 1] * (week > 0),
                lead_weeks=np.array([float(lead)]),
                need=padded[week + lead :],
                surplus=stock + wip - padded[week : week + lead].sum(0),
                safety=np.array([5.0]),
                limits=limits,
                memory=memory,
            )
            on_the_way.append(limits.clip(policy(now)))
            orders.append(on_the_way[-1][0])
            stock = stock + on_the_way.pop(0) - demand[week]
            stocks.append(stock[0])
        return np.array(orders), np.array(stocks)

    return run


@pytest.mark.parametrize("policy", POLICIES)
@given(forecast=st.lists(st.integers(0, 200), min_size=6, max_size=9), lead=st.integers(0, 4))
def test_a_true_forecast_leaves_just_the_safety_stock(pipe, policy, forecast, lead):
    assert pipe(policy, forecast, lead=lead)[1][lead:] == approx(5, abs=1e-4)


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("lead", [0, 5])
def test_stock_recovers_from_a_surprise_that_a_limit_prolongs(pipe, policy, lead):
    orders, stock = pipe(policy, [100] * 200, [0, 0, 60], lead=lead, most=105)
    assert orders.max() == approx(105)
    assert stock[-1] == approx(5, abs=0.01)


def test_mrp_makes_up_for_a_surprise_at_once(pipe):
    assert pipe(mrp, [50] * 4, [0, 8], lead=2)[0] == approx([55, 50, 58, 50])


def test_ddgpc_answers_a_surprise_with_the_papers_impulse_response(pipe):
    paper = Ddgpc(Replenishment(alpha=0.854, tn=6.1707, tw=4.5889))
    orders = pipe(DdgpcPolicy(), [50] * 9, [1])[0]
    assert orders[1:] - 50 == approx(paper.transfer().respond(np.eye(8)[0]))


def test_the_replenishment_policy_is_the_papers_rule(pipe):
    rule = Replenishment(alpha=0.4, tn=3, tw=3, tp=2)
    surprises = np.random.default_rng(0).normal(size=20)
    orders = pipe(ReplenishPolicy(rule), [50] * 21, surprises, lead=2)[0]
    assert orders[1:] - 50 == approx(rule.transfer.respond(surprises))


def test_imc_removes_a_lasting_bias_and_mrp_does_not(pipe):
    assert pipe(ImcPolicy(), [50] * 200, [4] * 200, lead=2)[1][-1] == approx(5, abs=1e-3)
    assert pipe(mrp, [50] * 200, [4] * 200, lead=2)[1][-1] == approx(5 - 3 * 4)


def test_mpc_builds_ahead_of_a_peak_and_mrp_does_not(pipe):
    forecast = [60, 60, 140, 60, 60]
    assert pipe(mrp, forecast, most=100)[1].min() == approx(5 - 40)
    # Least squares shares the 40 lots between the stock before the peak and the backlog in it.
    assert pipe(MpcPolicy(flow_weight=1e-9), forecast, most=100)[1][1:3] == approx([25, -15])

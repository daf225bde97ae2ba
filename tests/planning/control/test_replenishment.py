"""G14 and G17 are the rules that the paper prints as the optima of its (14) and (17)."""

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from pytest import approx

from fabsim import InputError
from planning.control import Ddgpc, Replenishment, tune_replenishment
from planning.control.replenishment_tuning import step_cost

G14 = Replenishment(alpha=0.8365, tn=99.9717, tw=6.2533)
G17 = Replenishment(alpha=0.854, tn=6.1707, tw=4.5889)

rules = st.builds(
    Replenishment,
    alpha=st.floats(0.05, 1),
    tn=st.floats(0.3, 20),
    tw=st.floats(0.3, 20),
    tp=st.integers(0, 6),
)
stable_rules = rules.filter(lambda rule: rule.largest_root < 0.99)
DEMAND = np.random.default_rng(0).normal(size=80)


def test_the_transfer_function_of_g17():
    assert G17.transfer.numerator == approx([1.340553, -1.202157], abs=1e-6)
    assert G17.transfer.denominator == approx([1, -0.928083, 0.058323, 0.008156], abs=1e-6)


def test_the_step_response_of_g17():
    run = G17.step_response()
    assert run.orders[:4] == approx([1.340553, 1.382541, 1.343323, 1.293544], abs=1e-6)
    assert run.stock[:4] == approx([-1, -2, -1.659447, -1.276906], abs=1e-6)
    assert run.recovery == 32


@pytest.mark.parametrize(
    ("rule", "ratio"),
    [
        (G17, 1.809931),
        (G14, 0.978147),
        (Replenishment(alpha=1 / 9, tn=8, tw=8), 0.199020),
        (Replenishment(alpha=1 / 9, tn=4, tw=4), 0.336134),
    ],
)
def test_variance_ratios(rule, ratio):
    assert rule.transfer.variance_ratio() == approx(ratio, abs=1e-5)


def test_areas():
    assert G17.transfer.area() == approx(4.2044, abs=2e-4)
    assert G17.transfer.area(squared=True) == approx(5.66691, abs=1e-4)
    assert Replenishment(alpha=1 / 9, tn=4, tw=4).transfer.area() == approx(1.5337, abs=2e-4)
    assert Replenishment(alpha=0.1111, tn=8, tw=8).transfer.area() == approx(1.06110, abs=1e-4)
    assert Ddgpc(G17, horizon=2).transfer().area() == approx(1.2644, abs=1e-4)
    assert Ddgpc(G17).transfer().area() == approx(1.41901, abs=1e-4)
    assert Ddgpc(G17, move_weight=1).transfer().area() == approx(2.42250, abs=1e-4)


@given(stable_rules)
def test_the_transfer_function_agrees_with_the_simulation(rule):
    assert rule.simulate(DEMAND, rate=0).orders == approx(rule.transfer.respond(DEMAND), abs=1e-9)


@given(stable_rules)
def test_the_variance_ratio_is_the_sum_of_the_squared_impulse_response(rule):
    impulse = rule.transfer.respond(np.eye(1, 3000)[0])
    assert rule.transfer.variance_ratio() == approx(impulse @ impulse, rel=1e-8)


def test_a_history_starts_in_a_steady_state():
    run = G17.simulate([80, 80, 80, 90])
    assert run.orders == approx([80, 80, 80, 80 + 13.40553])
    assert run.stock == approx([80, 80, 80, 70])


@given(rules)
def test_theorem_1_never_passes_an_unstable_rule(rule):
    assert rule.largest_root < 1 + 1e-9 or not rule.meets_theorem_1


@given(st.floats(0.05, 5), st.floats(0.05, 5))
def test_the_pole_test_is_jurys_for_one_period(tn, tw):
    rule = Replenishment(alpha=0.5, tn=tn, tw=tw)
    assume(abs(rule.largest_root - 1) > 1e-6)
    assert rule.stable == (abs(tw - tn) < tn * tw and 2 * tn * tw - 2 * tn + tw > 0)


def test_theorem_1_is_not_necessary():
    rule = Replenishment(alpha=0.5, tn=2, tw=8)
    assert rule.stable and not rule.meets_theorem_1
    assert rule.largest_root == approx(0.612372, abs=1e-6)


def test_an_unstable_rule_is_not_simulated():
    rule = Replenishment(alpha=0.5, tn=1, tw=4, tp=3)
    assert rule.largest_root == approx(1.068367, abs=1e-6)
    assert rule.transfer.variance_ratio() == np.inf
    for use in (rule.step_response, lambda: Ddgpc(rule)):
        with pytest.raises(InputError, match=r"unstable with tp = 3 \(largest pole 1.0684\)"):
            use()


def test_the_costs_of_the_printed_rules():
    assert step_cost(G14) == approx(0.032598, abs=1e-5)
    assert step_cost(G17, "recovery") == approx(32.6876, abs=1e-3)


@pytest.mark.parametrize(("objective", "printed"), [("bullwhip", G14), ("recovery", G17)])
def test_the_genetic_algorithm_beats_the_printed_rule(objective, printed):
    tuning = tune_replenishment(objective=objective, generations=30)
    assert tuning.rule.stable
    assert tuning.cost == approx(step_cost(tuning.rule, objective))
    assert tuning.cost < step_cost(printed, objective)


def test_tuning_finds_a_stable_rule_for_a_long_lead_time():
    assert tune_replenishment(tp=30, generations=1).rule.stable


def test_the_law_of_ddgpc():
    law = Ddgpc(G17).law
    assert law.hessian[0] == approx([11.516319, 3.765207, 1.748223], abs=1e-5)
    assert law.kappa == approx(0.302298, abs=1e-5)
    assert law.rho == approx([1, -0.564213], abs=1e-5)
    assert law.sigma == approx([0.726750, -0.453321, 0.025041, 0.003828], abs=1e-5)


@pytest.mark.parametrize(
    ("horizon", "orders", "ratio", "final_stock"),
    [
        (3, [0.405246, 0.657020, 0.798960, 0.876578], 0.256545, -3.7375),
        (2, [0.352915, 0.589755, 0.734955, 0.821868], 0.213931, -4.3192),
    ],
)
def test_ddgpc_smooths_orders_and_never_refills_the_stock(horizon, orders, ratio, final_stock):
    controller = Ddgpc(G17, horizon=horizon)
    run = controller.step_response(200)
    assert run.orders[:4] == approx(orders, abs=1e-5)
    assert run.orders.max() <= 1 + 1e-12
    assert controller.transfer().variance_ratio() == approx(ratio, abs=1e-5)
    assert run.stock[-1] == approx(final_stock, abs=1e-3)
    assert run.recovery is None


def test_ddgpc_under_a_wrong_lead_time():
    poles = [Ddgpc(G17).transfer(tp).largest_pole for tp in (1, 2, 3, 8)]
    assert poles == approx([0.901870, 0.913774, 0.923006, 0.949573], abs=1e-5)
    with pytest.raises(InputError, match=r"unstable at a lead time of 30.*raise the move weight"):
        Ddgpc(G17, move_weight=0).step_response(true_tp=30)


@given(stable_rules, st.integers(1, 6), st.floats(0.1, 20), st.integers(0, 4))
def test_ddgpcs_transfer_function_agrees_with_its_simulation(rule, horizon, weight, true_tp):
    controller = Ddgpc(rule, horizon=horizon, move_weight=weight)
    assume(controller.transfer(true_tp).largest_pole < 0.999)
    run = controller.simulate(DEMAND, rate=0, true_tp=true_tp)
    assert run.orders == approx(controller.transfer(true_tp).respond(DEMAND), abs=1e-7)


@given(stable_rules, st.integers(1, 5), st.integers(1, 5), st.floats(0.1, 20))
def test_ddgpc_minimises_its_cost_in_every_period(rule, horizon, moves, weight):
    moves = min(moves, horizon)
    controller = Ddgpc(rule, horizon=horizon, moves=moves, move_weight=weight)
    assume(controller.transfer().largest_pole < 1)
    applied = []

    def residuals(planned, demand):
        inputs = np.cumsum([*applied, *planned, *[0] * (horizon - moves)])
        ahead = rule.transfer.respond(inputs)[-horizon:]
        return np.concatenate([ahead - demand, np.diff(ahead), np.sqrt(weight) * planned])

    for demand in DEMAND[:8]:
        free = residuals(np.zeros(moves), demand)
        slopes = np.array([residuals(unit, demand) - free for unit in np.eye(moves)]).T
        applied.append(np.linalg.lstsq(slopes, -free)[0][0])
    orders = rule.transfer.respond(np.cumsum(applied))
    assert controller.simulate(DEMAND[:8], rate=0).orders == approx(orders, abs=1e-6)

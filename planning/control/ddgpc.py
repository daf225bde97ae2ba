"""Derivative derived generalized predictive control (DDGPC) of the replenishment rule.

Gomma's equations (1) to (8). The controller feeds the rule a reshaped demand u, so that the
rule's orders y follow the real demand w without overshoot. Its law is ``ρ·Δu = κ·w − σ·y``.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial.polynomial import polyadd
from numpy.typing import ArrayLike

from fabsim.errors import InputError
from fabsim.limits import check_count, check_number
from planning.control.arrays import Floats
from planning.control.replenishment import (
    STABLE_BELOW,
    OrderRun,
    Replenishment,
    run_orders,
    unit_step,
)
from planning.control.transfer import Transfer

MAX_HORIZON = 200


@dataclass(frozen=True, eq=False)
class ControlLaw:
    """The control law ``ρ·Δu = κ·w − σ·y``, with polynomials in z⁻¹ (Gomma 2006, eq. 8).

    Attributes:
        hessian: ``Gᵀ(I + DᵀD)G + λI``, for the step-response matrix G and first difference D.
    """

    hessian: Floats
    kappa: float
    rho: Floats
    sigma: Floats


@dataclass(frozen=True)
class Ddgpc:
    """Derivative derived generalized predictive control (DDGPC) of a replenishment rule.

    Each period it picks the changes Δu in the demand that the rule sees so as to minimise
    ``Σ e² + Σ (Δe)² + λ·Σ (Δu)²``, where e is the predicted gap between orders and demand.

    Attributes:
        rule: The rule that it is designed for, which must be stable.
        horizon: N2, the periods that it predicts.
        moves: Nu, the periods in which it plans a change; the horizon by default.
        move_weight: λ, the cost of a change. A larger one gives smoother orders.

    Example:
        >>> rule = Replenishment(alpha=0.854, tn=6.1707, tw=4.5889)
        >>> Ddgpc(rule).transfer().variance_ratio() < rule.transfer.variance_ratio()
        True
    """

    rule: Replenishment
    horizon: int = 3
    moves: int | None = None
    move_weight: float = 6.0

    def __post_init__(self) -> None:
        check_count("the horizon", self.horizon, 1, MAX_HORIZON)
        if self.moves is not None:
            check_count("the number of moves", self.moves, 1, self.horizon)
        check_number("the move weight", self.move_weight, 0, 1e6)
        self.rule.check_stable()

    @cached_property
    def law(self) -> ControlLaw:
        """The first of the optimal moves, as a linear law. H has λI where the paper prints I."""
        forced, outputs, past_moves = _predictor(self.rule.transfer, self.horizon)
        forced = forced[:, : self.moves or self.horizon]
        difference = np.diff(np.eye(self.horizon), axis=0)
        weighted = forced.T @ (np.eye(self.horizon) + difference.T @ difference)
        hessian = weighted @ forced + self.move_weight * np.eye(forced.shape[1])
        gains = np.linalg.solve(hessian, weighted)[0]
        rho = np.concatenate([[1.0], gains @ past_moves])
        return ControlLaw(hessian, float(gains.sum()), rho, gains @ outputs)

    def _plant(self, true_tp: int | None) -> Replenishment:
        return self.rule if true_tp is None else replace(self.rule, tp=true_tp)

    def transfer(self, true_tp: int | None = None) -> Transfer:
        """The closed loop from demand to orders, ``κB / (AΔρ + z⁻¹Bσ)`` for the rule's B/A.

        Args:
            true_tp: The lead time that the rule really runs with, in periods; by default its own.
        """
        law, plant = self.law, self._plant(true_tp).transfer
        own = np.convolve(np.convolve(plant.denominator, [1, -1]), law.rho)
        fed_back = np.convolve([0, *plant.numerator], law.sigma)
        return Transfer(law.kappa * plant.numerator, np.asarray(polyadd(own, fed_back), float))

    def check_stable(self, true_tp: int | None = None) -> None:
        """Raise `InputError` if the loop is unstable at a lead time of `true_tp` periods."""
        pole = self.transfer(true_tp).largest_pole
        if pole >= STABLE_BELOW:
            raise InputError(
                f"DDGPC with a move weight of {self.move_weight:g} is unstable at a lead time of "
                f"{self._plant(true_tp).tp} (largest pole {pole:.4f}): raise the move weight, or "
                "design it for that lead time"
            )

    def begin(self, true_tp: int | None = None) -> Callable[[float], float]:
        """Controller and rule at rest, as a function from each period's demand to its order."""
        law, rule = self.law, self._plant(true_tp).begin()
        sigma, rho = law.sigma.tolist(), law.rho[1:].tolist()
        orders, moves, reshaped = [0.0] * len(sigma), [0.0] * len(rho), 0.0

        def step(demand: float) -> float:
            nonlocal orders, moves, reshaped
            past = sum(a * b for a, b in zip(sigma + rho, orders + moves, strict=True))
            move = law.kappa * demand - past
            reshaped += move
            orders, moves = [rule(reshaped), *orders[:-1]], [move, *moves[:-1]]
            return orders[0]

        return step

    def simulate(
        self, demand: ArrayLike, *, rate: float | None = None, true_tp: int | None = None
    ) -> OrderRun:
        """Run period by period. The stock is booked against the real demand, not against u.

        Args:
            demand: Units in each period.
            rate: The steady demand before the first period; by default the first demand.
            true_tp: The real lead time in periods; by default the rule's.

        Returns:
            Each period's demand, order and net stock, in units.
        """
        self.check_stable(true_tp)
        return run_orders(self.begin(true_tp), demand, self._plant(true_tp).tp, rate)

    def step_response(self, periods: int = 100, *, true_tp: int | None = None) -> OrderRun:
        """`simulate` a demand that rises from 0 to 1 in period 0, up to period `periods`."""
        return self.simulate(unit_step(periods), rate=0.0, true_tp=true_tp)


def _predictor(plant: Transfer, horizon: int) -> tuple[Floats, Floats, Floats]:
    """The matrices of the prediction ``ŷ = G·Δu + F·y + G′·(past Δu)``, a row a period ahead.

    They come from the Diophantine equation ``1 = E·AΔ + z⁻ʲF`` (Gomma 2006, eq. 4 and 6).
    """
    integrated = np.convolve(plant.denominator, [1, -1])
    forced, outputs, past_moves = np.zeros((horizon, horizon)), [], []
    quotient, remainder = [], np.eye(len(integrated))[0]
    for ahead in range(horizon):
        quotient.append(remainder[0])
        remainder = np.append((remainder - remainder[0] * integrated)[1:], 0.0)
        response = np.convolve(quotient, plant.numerator)
        forced[ahead, : ahead + 1] = response[ahead::-1]
        outputs.append(remainder[:-1])
        past_moves.append(response[ahead + 1 :])
    return forced, np.array(outputs), np.array(past_moves)

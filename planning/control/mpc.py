"""Model predictive control (MPC) of a `Network`: Chausova's quadratic program (6) to (10)."""

from dataclasses import dataclass

import daqp
import numpy as np
from numpy.typing import ArrayLike

from fabsim.errors import InputError
from planning.control.arrays import Floats
from planning.control.network import Network

_SOLVED = 1
_SLACK_WEIGHT = 1e6  # times the largest weight of the cost


@dataclass(frozen=True, eq=False)
class Move:
    """One solution of the program.

    Attributes:
        plan: The flows in each period of the horizon; shape (horizon, flows).
        objective: ``UᵀHU + 2GᵀU`` at this plan.
        fallback: True if no flows could keep the stock within its limits for every demand in
            the intervals. The plan then breaches them as little as it can.
    """

    plan: Floats
    objective: float
    fallback: bool

    @property
    def flows(self) -> Floats:
        """The first period's flows, which are the ones applied."""
        return np.asarray(self.plan[0])


class Mpc:
    """Model predictive control (MPC) of a supply network (Chausova, eq. 6 to 10).

    Each period it minimises ``UᵀHU + 2GᵀU`` over the flows U of the horizon, subject to
    ``0 ≤ U ≤ max_flow`` and to the next stock lying within its limits for every demand in the
    intervals. Only the first period's flows are applied.

    Args:
        network: The network, with its limits and weights.

    Attributes:
        hessian: H, a square matrix of side horizon × flows.
    """

    def __init__(self, network: Network) -> None:
        self.network = network
        flows, periods = network.flows, network.horizon
        self._weighted = network.stock_weight @ flows
        self._periods_left = np.arange(periods, 0, -1.0)
        overlap = np.minimum.outer(self._periods_left, self._periods_left)
        effort = np.kron(np.eye(periods), network.flow_weight)
        self.hessian = np.kron(overlap, flows.T @ self._weighted) + effort
        extremes = np.linalg.eigvalsh(self.hessian)[[0, -1]]
        if extremes[0] <= 1e-14 * extremes[1]:
            raise InputError("the weights leave the best flows undecided: raise flow_weight")
        self._demand_weights = np.kron(overlap, network.demands.T @ self._weighted)
        self._first_move = np.kron(np.eye(periods)[:1], flows)
        self._max_flow = np.tile(network.max_flow, periods)
        self._usual = self._demand_terms(network.demand_low, network.demand_high)
        # The solver's tolerances are absolute, so it gets a cost whose largest weight is 1.
        self._scale = max(network.stock_weight.max(), network.flow_weight.max())
        self._scaled = self.hessian / self._scale

    def _demand_terms(self, low: ArrayLike, high: ArrayLike) -> tuple[Floats, Floats, Floats]:
        """Demand's part of the linear term G, and the bounds on the stock after the first move."""
        network = self.network
        shape = (network.horizon, network.demands.shape[1])
        least, most = (np.broadcast_to(np.asarray(side, float), shape) for side in (low, high))
        term = (most + least).ravel() / 2 @ self._demand_weights
        if network.pessimism != 0.5:
            spread = (most - least).ravel() @ np.abs(self._demand_weights)
            term += (network.pessimism - 0.5) * spread
        falls, rises = network.demand_effect(least[0], most[0])
        return term, network.min_stock - falls, network.max_stock - rises

    def _stock_term(self, stock: Floats) -> Floats:
        network = self.network
        row = (stock - network.target) @ self._weighted
        row -= network.shortfall_weight @ network.flows / 2
        return np.outer(self._periods_left, row).ravel()

    def linear_term(self, stock: ArrayLike) -> Floats:
        """The objective's linear term G at `stock` (units by node), shape (horizon × flows,)."""
        return self._stock_term(np.asarray(stock, float)) + self._usual[0]

    def move(
        self,
        stock: ArrayLike,
        demand: tuple[ArrayLike, ArrayLike] | None = None,
        max_flow: Floats | None = None,
    ) -> Move:
        """The best flows from this stock.

        Args:
            stock: Units at each node.
            demand: Lower and upper bounds for each period ahead, shape (horizon, demands), in
                place of the network's.
            max_flow: The same for the limits on flows, shape (horizon, flows).

        Returns:
            The flows over the horizon in units a period, and whether the stock's limits gave way.
        """
        level = np.asarray(stock, float)
        if level.shape != self.network.start.shape or not np.isfinite(level).all():
            raise InputError(f"the stock is {level}: give {len(self.network.start)} finite numbers")
        term, floor, ceiling = self._usual if demand is None else self._demand_terms(*demand)
        linear = self._stock_term(level) + term
        lower = np.concatenate([np.zeros(len(linear)), floor - level])
        most = self._max_flow if max_flow is None else max_flow.reshape(self._max_flow.shape)
        upper = np.concatenate([most, ceiling - level])
        scaled = linear / self._scale
        plan, _, status, _ = daqp.solve(self._scaled, scaled, self._first_move, upper, lower)
        # On failure the solver still returns numbers, and they look plausible.
        fallback = status != _SOLVED
        if fallback:
            plan = self._solve_with_slack(scaled, lower, upper)
        plan = plan.clip(0, most)
        objective = float(plan @ (self.hessian @ plan + 2 * linear))
        return Move(plan.reshape(self.network.horizon, -1), objective, fallback)

    def _solve_with_slack(self, linear: Floats, lower: Floats, upper: Floats) -> Floats:
        """Limits on flows stay hard; those on the stock give way at a high price."""
        nodes, size = self._first_move.shape
        hessian = np.eye(size + nodes)
        hessian[:size, :size] = self._scaled
        # The price sits in the constraint, where it leaves the Hessian well conditioned.
        limits = np.hstack([self._first_move, np.eye(nodes) / np.sqrt(_SLACK_WEIGHT)])
        solution, _, status, _ = daqp.solve(
            hessian, np.append(linear, np.zeros(nodes)), limits, upper, lower
        )
        if status != _SOLVED:
            raise InputError(
                f"the solver failed (status {status}) even with soft limits on the stock: "
                "choose units and weights that keep the network's numbers of similar size"
            )
        return np.asarray(solution[:size])

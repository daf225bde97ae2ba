"""A `Network` under MPC, with lost sales: its service levels, and the safety stock they need."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from fabsim import limits
from fabsim.errors import InputError, suggest
from fabsim.estimates import estimate_ratio, halfwidth
from planning.control.arrays import MAX_PERIODS, Floats, as_floats
from planning.control.mpc import Mpc
from planning.control.network import Network

DemandDistribution = Literal["uniform", "ends", "midpoint"]
Lever = Literal["min_stock", "target"]

MAX_VALUES = 20_000_000  # replications × periods × (nodes + flows + demands)
_ROUNDING = 1e-5  # a smaller shortage is the solver's tolerance
_BISECTIONS = 5


@dataclass(frozen=True, eq=False)
class NetworkRun:
    """Paths, each with the shape (replications, periods, ...).

    Attributes:
        demand: d + w.
        stock, shortage: At the end of each period, by node. A shortage is lost.
        fallbacks: Whether the period's program was infeasible.
    """

    network: Network
    demand: Floats
    flows: Floats
    stock: Floats
    shortage: Floats
    fallbacks: np.typing.NDArray[np.bool_]

    @cached_property
    def _fill_rates(self) -> Floats:
        """Means and half-widths. A node that demand does not drain serves the flows instead."""
        network = self.network
        wanted = -self.demand.sum(1) @ network.demands.T
        drawn = self.flows.sum(1) @ np.maximum(-network.flows, 0).T
        wanted = np.where(wanted.sum(0) > 0, wanted, drawn)
        lost = map(estimate_ratio, self.shortage.sum(1).T, wanted.T)
        pairs = [(1.0, 0.0) if np.isnan(e.mean) else (1 - e.mean, e.halfwidth) for e in lost]
        return np.array(pairs, dtype=np.float64).T.clip(min=0)

    @property
    def fill_rate(self) -> Floats:
        """By node: the share of its net demand that was met."""
        return np.asarray(self._fill_rates[0])

    @property
    def fill_rate_halfwidth(self) -> Floats:
        return np.asarray(self._fill_rates[1])

    @property
    def periods_without_shortage(self) -> Floats:
        """By node: the share of periods."""
        return np.asarray((self.shortage == 0).mean((0, 1)))

    def as_dict(self) -> dict[str, Any]:
        network = self.network
        return {
            "nodes": list(network.nodes),
            "first_move": self.flows[0, 0].tolist(),
            "fill_rate": self.fill_rate.tolist(),
            "fill_rate_halfwidth": self.fill_rate_halfwidth.tolist(),
            "periods_without_shortage": self.periods_without_shortage.tolist(),
            "periods_without_shortage_halfwidth": halfwidth((self.shortage == 0).mean(1)).tolist(),
            "mean_stock": self.stock.mean((0, 1)).tolist(),
            "mean_stock_halfwidth": halfwidth(self.stock.mean(1)).tolist(),
            "order_up_to": network.order_up_to.tolist(),
            "tube": network.tube.tolist(),
            "min_stock": network.min_stock.tolist(),
            "target": network.target.tolist(),
            "fallbacks": int(self.fallbacks.sum()),
            "replications": self.stock.shape[0],
            "periods": self.stock.shape[1],
        }


def draw_demand(
    network: Network,
    *,
    periods: int = 100,
    replications: int | None = None,
    law: DemandDistribution = "uniform",
    seed: int = 0,
) -> Floats:
    """Draw demand d + w, where d lies in its interval and w is Gaussian noise, not clipped.

    Args:
        network: Gives the intervals and the noise's covariance.
        periods: The length of each path.
        replications: By default 100, or fewer for a long run or a large network.
        law: The distribution of d: uniform, at either end with equal chance, or at the midpoint.
        seed: Of the random numbers.

    Returns:
        Units a period, shape (replications, periods, demands).
    """
    if law not in (known := get_args(DemandDistribution)):
        raise InputError(f"the demand law is {law!r}; {suggest(str(law), known)}")
    limits.check_count("seed", seed, 0, limits.MAX_SEED)
    nodes, flows, demands = *network.flows.shape, network.demands.shape[1]
    most = MAX_VALUES // (nodes + flows + demands)
    limits.check_count("periods", periods, 1, min(MAX_PERIODS, most))
    if replications is None:
        effort = periods * max(1, (network.horizon * flows / 30) ** 2)
        replications = min(int(np.clip(10_000 / effort, 3, 100)), most // periods)
    limits.check_count("replications", replications, 1, most // periods)
    variances, axes = np.linalg.eigh(network.noise)
    root = (axes * np.sqrt(np.maximum(variances, 0))) @ axes.T
    shape = (replications, periods, demands)
    place = np.random.default_rng([seed, 0]).random(shape)
    place = {"uniform": place, "ends": place.round(), "midpoint": np.full(shape, 0.5)}[law]
    noise = np.random.default_rng([seed, 1]).standard_normal(shape) @ root
    width = network.demand_high - network.demand_low
    return np.asarray(network.demand_low + place * width + noise)


def _checked_demand(network: Network, demand: ArrayLike | None) -> Floats:
    paths = draw_demand(network) if demand is None else as_floats("the demand", demand)
    count = network.demands.shape[1]
    if paths.ndim not in (2, 3) or paths.shape[-1] != count:
        raise InputError(
            f"the demand has shape {paths.shape}: give a row for each period, with {count} "
            "values, one for each column of demands"
        )
    return paths.reshape(-1, *paths.shape[-2:])


def simulate_network(network: Network, demand: ArrayLike | None = None) -> NetworkRun:
    """Run `Mpc` with lost sales: ``x(k+1) = max(0, x(k) + B·u(k) + C·demand(k))``.

    Args:
        network: The network, which starts at its `start`.
        demand: A history with shape (periods, demands), or several. By default, `draw_demand`.

    Returns:
        The paths of flows, stock and shortage in units, with each node's fill rate.

    Example:
        >>> shop = Network(
        ...     flows=[[1]], demands=[[-1]], demand_low=4, demand_high=6, max_stock=20, max_flow=10,
        ...     horizon=2, stock_weight=1, shortfall_weight=0, flow_weight=0.1, target=0, start=5,
        ... )
        >>> simulate_network(shop, [[4], [6], [5]]).fill_rate.tolist()
        [1.0]
    """
    paths, controller = _checked_demand(network, demand), Mpc(network)
    runs = paths.shape[:2]
    flows = np.empty((*runs, network.flows.shape[1]))
    balance = np.empty((*runs, len(network.start)))
    fallbacks = np.zeros(runs, bool)
    for run, changes in enumerate(paths @ network.demands.T):
        stock = network.start
        for period, change in enumerate(changes):
            move = controller.move(stock)
            flows[run, period], fallbacks[run, period] = move.flows, move.fallback
            balance[run, period] = stock + network.flows @ move.flows + change
            stock = np.maximum(balance[run, period], 0)
    shortage = np.where(balance < -_ROUNDING, -balance, 0.0)
    return NetworkRun(network, paths, flows, np.maximum(balance, 0), shortage, fallbacks)


def find_safety_stock(
    network: Network,
    fill_rate: float,
    demand: ArrayLike | None = None,
    *,
    lever: Lever = "min_stock",
) -> NetworkRun:
    """Raise safety stock, by doubling and bisection, until every node meets a fill rate.

    Args:
        network: The network to start from.
        fill_rate: The share of demand, 0 to 1, that each node's 95% interval must lie above.
        demand: As for `simulate_network`. Every trial meets the same demand.
        lever: The paper raises ``target``, which does nothing until it passes the order-up-to
            level. ``min_stock`` acts at once.

    Returns:
        The run whose `network` holds the stock found. `InputError` is raised if there is none.
    """
    limits.check_number("the fill rate", fill_rate, 0, 1)
    if lever not in get_args(Lever):
        raise InputError(f"the lever is {lever!r}; {suggest(str(lever), get_args(Lever))}")
    if fill_rate == 1 and network.noise.any() and (demand is None or np.ndim(demand) == 3):
        raise InputError("no stock gives a fill rate of 1 when demand has noise: ask for less")
    paths = _checked_demand(network, demand)
    base = getattr(network, lever)

    def attempt(extra: Floats) -> tuple[NetworkRun, Any]:
        raised: dict[str, Any] = {lever: base + extra}
        run = simulate_network(replace(network, **raised), paths)
        return run, run.fill_rate - np.nan_to_num(run.fill_rate_halfwidth) < fill_rate

    low = high = np.zeros(len(base))
    run, short = attempt(high)
    swing = np.abs(paths @ network.demands.T).max((0, 1)) + run.shortage.max((0, 1))
    room = np.minimum(network.max_stock, base + 100 * swing) - base
    room = np.maximum(room - network.tube if lever == "min_stock" else room, 0)
    while short.any():
        if (high[short] >= room[short]).all():
            raise _out_of_reach(run, int(np.flatnonzero(short)[0]), fill_rate)
        low = np.where(short, high, low)
        high = np.where(short, np.minimum(np.maximum(2 * high, swing / 32), room), high)
        run, short = attempt(high)
    for _ in range(_BISECTIONS if high.any() else 0):
        middle = (low + high) / 2
        trial, short = attempt(middle)
        if short.any():
            low = np.where(short, middle, low)
        else:
            run, high = trial, middle
    return run


def _out_of_reach(run: NetworkRun, node: int, fill_rate: float) -> InputError:
    margin = np.nan_to_num(run.fill_rate_halfwidth[node])
    return InputError(
        f"a fill rate of {fill_rate:g} is out of reach at node {run.network.nodes[node]!r}, which "
        f"gets {run.fill_rate[node]:.5f} ± {margin:.5f} with all the safety stock that it can "
        "hold: ask for less, or raise max_stock, max_flow or start"
    )

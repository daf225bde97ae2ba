"""A supply network with interval and stochastic demand, and its file.

Chausova, "The inventory control problem for a supply chain with a mixed type of demand
uncertainty": ``x(k+1) = x(k) + B·u(k) + C·(d(k) + w(k))``, with d in an interval and w white noise.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from fabsim.errors import InputError, suggest
from fabsim.fab.messages import quoted
from fabsim.files.toml import read_toml
from fabsim.limits import check_count, check_number
from planning.control.arrays import Floats, as_floats

MAX_VARIABLES = 1_000  # of the quadratic program: the horizon times the flows
MAX_SIZE = 500  # nodes, flows or demands


@dataclass(frozen=True, eq=False, kw_only=True)
class Network:
    """Stock at n nodes, moved by m flows that we control and l demands that we do not.

    The balance is ``x(k+1) = x(k) + B·u(k) + C·(d(k) + w(k))``, with d in an interval and w white
    noise. Stock is in units, and flows and demands in units a period. Lists become arrays. One
    number stands for a whole vector; a number or a vector stands for a diagonal matrix.

    Attributes:
        flows: B, shape (n, m): what a unit of each flow adds to each node.
        demands: C, shape (n, l): the same for demands, so mostly negative.
        max_stock, max_flow: Upper limits, which may be infinite.
        demand_low, demand_high: The interval of each demand.
        horizon: p, the periods that the controller looks ahead.
        stock_weight, shortfall_weight, flow_weight: Q, Q1 and R of a period's cost,
            ``(x − x0)ᵀQ(x − x0) − Q1·(x − x0) + uᵀRu`` (Chausova, eq. 5).
        target: x0, the stock to aim at.
        start: x(0).
        noise: W: the variance of each demand's noise, or their covariance matrix.
        min_stock: Safety stock: the floor that no demand within the intervals may breach.
        pessimism: λ2, the weight of the cost's upper bound against its lower bound.
        nodes: Names for reports.
    """

    flows: Floats
    demands: Floats
    max_stock: Floats
    max_flow: Floats
    demand_low: Floats
    demand_high: Floats
    horizon: int
    stock_weight: Floats
    shortfall_weight: Floats
    flow_weight: Floats
    target: Floats
    start: Floats
    noise: Floats = dataclasses.field(default_factory=lambda: np.zeros(()))
    min_stock: Floats = dataclasses.field(default_factory=lambda: np.zeros(()))
    pessimism: float = 0.5
    nodes: Sequence[str] = ()

    def __post_init__(self) -> None:
        flows, demands = _structure("flows", self.flows), _structure("demands", self.demands)
        if len(demands) != len(flows):
            raise InputError(
                f"flows has {len(flows)} rows but demands has {len(demands)}: "
                "give both one row for each node"
            )
        node = (len(flows), "row of flows (node)")
        flow = (flows.shape[1], "column of flows")
        demand = (demands.shape[1], "column of demands")
        checked: dict[str, Any] = {"flows": flows, "demands": demands}
        for name in ("max_stock", "shortfall_weight", "target", "start", "min_stock"):
            checked[name] = _vector(name, getattr(self, name), *node)
        for name, size in (("max_flow", flow), ("demand_low", demand), ("demand_high", demand)):
            checked[name] = _vector(name, getattr(self, name), *size)
        for name, size in (("stock_weight", node), ("flow_weight", flow), ("noise", demand)):
            checked[name] = _square(name, getattr(self, name), *size)
        checked["nodes"] = _names(self.nodes, len(flows))
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        for name in ("horizon", "pessimism"):
            if as_floats(name, getattr(self, name)).ndim:
                raise InputError(f"{name} is {quoted(getattr(self, name))}: give one number")
        check_count("horizon", self.horizon, 1, MAX_VARIABLES // flow[0])
        check_number("pessimism", self.pessimism, 0, 1)
        self._check_ranges()

    def _check_ranges(self) -> None:
        for index in np.flatnonzero(self.demand_low > self.demand_high).tolist():
            raise InputError(
                f"demand {index + 1} has demand_low {self.demand_low[index]:g} above demand_high "
                f"{self.demand_high[index]:g}: swap them"
            )
        room = self.max_stock - self.min_stock
        for index in np.flatnonzero(self.tube > room + 1e-9 * self.tube).tolist():
            raise InputError(
                f"demand moves the stock of node {self.nodes[index]!r} over a range of "
                f"{self.tube[index]:g}, but there is room for {room[index]:g}: raise max_stock to "
                f"{self.tube[index] + self.min_stock[index]:g}, or narrow the demand's intervals"
            )

    def demand_effect(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """C·D: the least and the most that demand within these bounds adds to each node."""
        middle, radius = self.demands @ (high + low) / 2, np.abs(self.demands) @ (high - low) / 2
        return middle - radius, middle + radius

    @cached_property
    def tube(self) -> Floats:
        """The narrowest range, by node, in which any control can keep the stock."""
        least, most = self.demand_effect(self.demand_low, self.demand_high)
        return most - least

    @property
    def order_up_to(self) -> Floats:
        """Base-stock levels by node: `min_stock` plus the most that demand takes in a period."""
        return self.min_stock - self.demand_effect(self.demand_low, self.demand_high)[0]


def _structure(name: str, values: Any) -> Floats:
    matrix = as_floats(name, values)
    if matrix.ndim != 2 or max(matrix.shape) > MAX_SIZE:
        raise InputError(
            f"{name} has shape {matrix.shape}: give a matrix with a row for each node, as in "
            f"[[1, 0], [0, 1]], and at most {MAX_SIZE} rows and columns"
        )
    return matrix


def _vector(name: str, values: Any, size: int, each: str) -> Floats:
    vector = as_floats(name, values, unlimited=name.startswith("max_"))
    if vector.shape not in ((), (size,), (1, size), (size, 1)):
        given = f"{len(vector)} values" if vector.ndim == 1 else f"shape {vector.shape}"
        raise InputError(f"{name} has {given}: give {size}, one for each {each}")
    if vector.min() < 0:
        raise InputError(f"{name} holds {vector.min():g}: use numbers of 0 or more")
    return np.broadcast_to(vector.ravel(), size)


def _square(name: str, values: Any, size: int, each: str) -> Floats:
    matrix = as_floats(name, values)
    if matrix.ndim < 2:
        return np.diag(_vector(name, values, size, each))
    if matrix.shape != (size, size):
        raise InputError(
            f"{name} has shape {matrix.shape}: give {size} by {size}, or the {size} values of its "
            f"diagonal, one for each {each}"
        )
    rounding = 1e-10 * np.abs(matrix).max()
    if np.abs(matrix - matrix.T).max() > rounding or np.linalg.eigvalsh(matrix)[0] < -rounding:
        raise InputError(f"{name} is not symmetric and positive semidefinite: check its entries")
    return matrix


def _names(names: Any, size: int) -> tuple[str, ...]:
    listed = isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)
    if not listed or len(set(names)) != len(names) or len(names) not in (0, size):
        raise InputError(f"nodes is {quoted(names)}: give {size} different names in quotes")
    return tuple(names) or tuple(str(number + 1) for number in range(size))


def read_network(path: str | Path) -> Network:
    """Read a TOML file whose keys are the attributes of `Network`.

    Args:
        path: The file. A missing or unknown key, or a bad value, raises `InputError`.

    Returns:
        The checked network.
    """
    content = read_toml(path)
    fields = {field.name: field for field in dataclasses.fields(Network)}
    for key in content:
        if key not in fields:
            raise InputError(f"{path}: unknown key {quoted(key)}; {suggest(key, fields)}")
    for name, field in fields.items():
        if name not in content and field.default is field.default_factory is dataclasses.MISSING:
            raise InputError(f"{path}: {name} is missing: add it")
    try:
        return Network(**content)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def read_demands(path: str | Path, network: Network) -> Floats:
    """A history of shape (periods, demands). Several demands are the products d1, d2, ..."""
    from planning.problem.forecast_files import read_history

    count = network.demands.shape[1]
    names = [None] if count == 1 else [f"d{number + 1}" for number in range(count)]
    return np.column_stack([read_history(path, name) for name in names])

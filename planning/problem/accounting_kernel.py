"""The compiled books: stock, shortage and cost on sampled paths, (6.3) to (6.6) of Li (2015)."""

import numpy as np
from numpy.typing import NDArray

from fabsim.runtime.compiling import kernel

Lots = NDArray[np.float32]
Floats = NDArray[np.float64]

# A smaller shortage is rounding in a metamodel's fractional paths.
_TRACE = 1e-3


@kernel
def settle(
    wip: Lots,
    departures: Lots,
    demand: Lots,
    columns: NDArray[np.int64],
    stock: Floats,
    wip_rates: Floats,
    stock_rates: Floats,
    wip_cost: Floats,
    output: Floats,
    stock_cost: Floats,
    short: Floats,
    demanded: Floats,
    was_short: NDArray[np.bool_],
) -> None:
    """Fill the last six arrays, which start at zero and are those of `Outcomes`.

    The rates are per lot and interval, shape (products, intervals). `columns` says where each
    product is in the paths.
    """
    replications, draws, deliveries, products = demand.shape
    intervals, weeks = departures.shape[1], output.shape[1]
    per_week = intervals // weeks
    supply = np.empty(intervals + 1)
    for r in range(replications):
        for p in range(products):
            supply[0] = stock[p]
            held = 0.0
            for t in range(intervals):
                supply[t + 1] = supply[t] + departures[r, t, columns[p]]
                held += wip_rates[p, t] * wip[r, t + 1, columns[p]]
            wip_cost[r, p] = held
            for week in range(weeks):
                output[r, week, p] = supply[(week + 1) * per_week] - supply[week * per_week]

            owed = np.zeros(draws)
            counted = 1
            for k in range(deliveries):
                # Delivery k is due `part / deliveries` of the way through interval `due`.
                due, part = divmod((k + 1) * intervals, deliveries)
                at_hand = supply[due]
                if part:
                    at_hand += (supply[due + 1] - supply[due]) * part / deliveries
                following = due + 1 if part else due
                week = k * weeks // deliveries
                for d in range(draws):
                    stock_cost[r, d, p] += _holding(
                        supply[counted:following],
                        stock_rates[p, counted - 1 : following - 1],
                        owed[d],
                    )
                    wanted = demand[r, d, k, p]
                    owed[d] += wanted
                    missing = min(wanted, max(owed[d] - at_hand, 0.0))
                    if missing > _TRACE:
                        short[r, d, p] += missing
                        was_short[r, d, week, p] = True
                counted = following
            for d in range(draws):
                stock_cost[r, d, p] += stock_rates[p, -1] * max(supply[-1] - owed[d], 0.0)
                demanded[r, d, p] = owed[d]


@kernel(fastmath={"reassoc", "nsz"}, _nrt=False)
def _holding(supply: Floats, rates: Floats, owed: float) -> float:
    """The cost of the stock at the instants between two deliveries."""
    cost = 0.0
    for t in range(len(supply)):
        net = supply[t] - owed
        cost += rates[t] * (net if net > 0.0 else 0.0)
    return cost

"""Compiled stock, backlog and shortage on sampled paths (Li 2015, eq. 6.3 to 6.5)."""

import numpy as np
from numpy.typing import NDArray

from fabsim.runtime.compiling import kernel

Float32s = NDArray[np.float32]
Floats = NDArray[np.float64]

# A smaller shortage is rounding in a metamodel's fractional paths.
_TRACE = 1e-3


@kernel(_nrt=False)
def meet_demand(
    supply: Floats,
    demand: Float32s,
    skipped: int,
    stock: Floats,
    backlog: Floats,
    short: Floats,
    owed: Floats,
) -> None:
    """Serve each delivery from what has been supplied, the backlog first.

    With S(t) the supply and D(t) the demand due up to instant t, `stock` sums max(S − D, 0) and
    `backlog` max(D − S, 0) over each week's instants, but for the first `skipped`. A delivery d
    is `short` by min(d, max(D − S, 0)).

    Args:
        supply: Starting stock plus output, shape (replications, products, intervals + 1).
        demand: Shape (replications, draws, deliveries, products).
        stock, backlog, short: Zeros to fill, shape (replications, draws, weeks, products).
        owed: Work space, shape (draws,).
    """
    replications, draws, deliveries, products = demand.shape
    intervals, weeks = supply.shape[2] - 1, short.shape[2]
    per_week = intervals // weeks
    for r in range(replications):
        for p in range(products):
            path, counted = supply[r, p], 1 + skipped
            for d in range(draws):
                owed[d] = 0.0
            for k in range(deliveries + 1):
                # Delivery k is due `part / deliveries` of the way through interval `due`.
                due, part = divmod((k + 1) * intervals, deliveries)
                following = intervals + 1 if k == deliveries else due + (part > 0)
                while counted < following:
                    week = (counted - 1) // per_week
                    stop = min(following, (week + 1) * per_week + 1)
                    _hold(path[counted:stop], owed, stock[r, :, week, p], backlog[r, :, week, p])
                    counted = stop
                if k < deliveries:
                    at_hand = path[due]
                    if part:
                        at_hand += (path[due + 1] - path[due]) * part / deliveries
                    _deliver(
                        at_hand, demand[r, :, k, p], owed, short[r, :, k * weeks // deliveries, p]
                    )


@kernel(_nrt=False)
def _deliver(at_hand: float, wanted: Float32s, owed: Floats, short: Floats) -> None:
    """Add one delivery to each draw's cumulative demand, and what it lacks to `short`."""
    for d in range(len(owed)):
        owed[d] += wanted[d]
        missing = min(wanted[d], owed[d] - at_hand)
        if missing > _TRACE:
            short[d] += missing


@kernel(fastmath={"reassoc", "nsz"}, _nrt=False)
def _hold(supply: Floats, owed: Floats, stock: Floats, backlog: Floats) -> None:
    """Add each draw's stock and backlog at some instants between two deliveries."""
    total, least, most = 0.0, supply[0], supply[0]
    for lots in supply:
        total, least, most = total + lots, min(least, lots), max(most, lots)
    for d in range(len(owed)):
        net = total - len(supply) * owed[d]
        held = net if owed[d] <= least else 0.0
        if least < owed[d] < most:
            for t in range(len(supply)):
                held += max(supply[t] - owed[d], 0.0)
        stock[d] += held
        backlog[d] += held - net

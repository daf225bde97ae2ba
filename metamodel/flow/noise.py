"""WIP paths of whole lots, which vary about their mean and conserve lots."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fabsim.runtime.compiling import kernel
from fabsim.runtime.streams import METAMODEL, stream_key, substream
from fabsim.sampling import Paths
from metamodel.flow.correction import BIAS, LOG_DECAY, LOG_VARIANCE, MOST_SKEW, SKEW, SLOW_LOGIT
from metamodel.flow.fluid import INLINED, VECTORISED, add_scaled
from metamodel.flow.network import Floats

_LEAST_ROOM = 0.1
_LANES = 64
_OWN_PATH, _SHARED_PATH = np.arange(1, -1, -1)  # not literals, which would each be compiled
_BYTES = 0x00FF00FF00FF00FF
_SUM_MEAN, _SUM_SCALE = np.float32(4 * 127.5), np.float32((4 * (256**2 - 1) / 12) ** -0.5)
_ONE, _THIRD, _NO_BOUND = np.float32(1), np.float32(1 / 3), np.float32(1e30)


class Noise(NamedTuple):
    """What does not change with the fab's state.

    Attributes:
        fast_memory: The fast part's correlation from one interval to the next.
        slow_mixing, fast_mixing: Cholesky factors of each part's correlation between products.
    """

    fast_memory: float
    slow_mixing: Floats
    fast_mixing: Floats


class ResidualDistribution(NamedTuple):
    """The distribution of WIP less the fluid's. Shapes are (products, instants, paths).

    With z a mixture of a slow and a fast standard normal autoregression, and u = z − skew, it is
    ``bias + spread * (u + skew * u² + skew² * u³ / 3)``: Wilson and Hilferty's gamma variate.

    Attributes:
        slow, fast: The parts' weights in z; their squares add up to 1.
        memory, renewal: The slow part's weights on its last value and on a new shock.
    """

    bias: Floats
    spread: Floats
    skew: Floats
    slow: Floats
    fast: Floats
    memory: Floats
    renewal: Floats


def slow_share(logit: Floats) -> Floats:
    return np.asarray(0.5 + 0.5 * np.tanh(0.5 * logit))


def decay_rate(logarithm: Floats) -> Floats:
    return np.asarray(np.exp(logarithm.clip(-12, 3)))


def residual_distribution(outputs: Floats, fullness: Floats, room: Floats) -> ResidualDistribution:
    """From the correction network's `outputs`, of shape (products, outputs, instants, paths).

    Args:
        fullness: See `CellLayout.fullness`.
        room: The fluid's WIP less the lots that cannot have left yet.
    """
    bias = fullness * outputs[:, BIAS]
    spread = fullness * np.exp(0.5 * outputs[:, LOG_VARIANCE].clip(-20, 20))
    # With this much skew, the gamma variate ends just where the room does.
    least_skew = spread / (3 * np.maximum(room + bias, _LEAST_ROOM))
    share = slow_share(outputs[:, SLOW_LOGIT])
    memory = np.exp(-decay_rate(outputs[:, LOG_DECAY]))
    return ResidualDistribution(
        bias=bias,
        spread=spread,
        skew=np.minimum(np.maximum(outputs[:, SKEW], least_skew), MOST_SKEW),
        slow=np.sqrt(share),
        fast=np.sqrt(1 - share),
        memory=memory,
        renewal=np.sqrt(1 - memory * memory),
    )


class PathBounds(NamedTuple):
    """What bounds and centres the paths. Shapes are (products, instants or intervals, paths).

    Attributes:
        fluid: The fluid's WIP.
        floor: The lots that cannot have left yet.
    """

    fluid: Floats
    floor: Floats
    releases: Floats


def draw_paths(
    out: Paths,
    bounds: PathBounds,
    dist: ResidualDistribution,
    noise: Noise,
    *,
    stride: int = 1,
    seed: int,
    first: int,
) -> None:
    """Fill `out`. The other arguments have one path for each replication, or one for all.

    Bounds that are longer than `out` begin before time zero, in a warm-up. Otherwise WIP at time
    zero is exactly the fluid's.

    Args:
        stride: The instants that each row of `dist` serves.
    """
    bounds = PathBounds(*map(np.ascontiguousarray, bounds))
    products, replications = len(bounds.fluid), len(out.wip)
    if bounds.fluid.shape[2] > 1:
        blocks = [(0, replications)]
    else:
        blocks = [(at, min(_LANES, replications - at)) for at in range(0, replications, _LANES)]
    for at, lanes in blocks:
        keys, state = np.empty((products, lanes), np.int64), np.zeros((5, products, lanes), "f4")
        _draw(
            out.wip[at : at + lanes],
            out.departures[at : at + lanes],
            bounds,
            dist,
            noise,
            stride,
            (seed, first + at),
            _Lanes._make([keys, *state, np.empty((2, lanes), np.float32)]),
        )


class _Lanes(NamedTuple):
    """Scratch, by product and replication."""

    keys: NDArray[np.int64]
    slow: Floats
    fast: Floats
    slow_shocks: Floats
    fast_shocks: Floats
    lots: Floats
    mixed: Floats  # one product's slow and fast shocks, correlated with the other products'


@kernel(**VECTORISED)
def _draw(
    wip: Floats,
    departures: Floats,
    bounds: PathBounds,
    dist: ResidualDistribution,
    noise: Noise,
    stride: int,
    address: tuple[int, int],
    lanes: _Lanes,
) -> None:
    """WIP(t) = fluid + residual, rounded, between the floor and WIP(t − 1) + releases."""
    products, instants, paths = bounds.fluid.shape
    (seed, first), count, early = address, len(wip), instants - wip.shape[1]
    for product in range(products):
        for lane in range(count):
            lanes.keys[product, lane] = stream_key(seed, first + lane, METAMODEL, product)
    for instant in range(instants):
        time = instant - early
        for product in range(products):
            _shock(noise, lanes, product, time)
            at = (product, instant, instant // stride)
            # As a constant, the step between paths lets the compiler vectorise either case.
            if paths > 1:
                _advance(bounds, dist, noise, lanes, at, early > 0, _OWN_PATH)
            else:
                _advance(bounds, dist, noise, lanes, at, early > 0, _SHARED_PATH)
            if time >= 0:
                _store(lanes.lots[product], wip[:, time, product])
            if time > 0:
                _store(lanes.mixed[0], departures[:, time - 1, product])


@kernel(**INLINED)
def _store(values: Floats, out: Floats) -> None:
    for lane in range(len(out)):
        out[lane] = values[lane]


@kernel(**INLINED)
def _shock(noise: Noise, lanes: _Lanes, product: int, time: int) -> None:
    """Two shocks with mean 0 and variance 1, each nearly normal as the sum of four bytes."""
    keys, slow, fast = lanes.keys[product], lanes.slow_shocks[product], lanes.fast_shocks[product]
    count = len(keys)
    for lane in range(count):
        bits = substream(keys[lane], time)
        pairs = (bits & _BYTES) + ((bits >> 8) & _BYTES)
        fours = pairs + (pairs >> 16)
        slow[lane] = (np.float32(np.int32(fours & 0xFFFF)) - _SUM_MEAN) * _SUM_SCALE
        fast[lane] = (np.float32(np.int32((fours >> 32) & 0xFFFF)) - _SUM_MEAN) * _SUM_SCALE
    for lane in range(count):
        lanes.mixed[0, lane] = lanes.mixed[1, lane] = 0
    for other in range(product + 1):
        add_scaled(
            lanes.mixed[0], noise.slow_mixing[product, other], lanes.slow_shocks[other], count
        )
        add_scaled(
            lanes.mixed[1], noise.fast_mixing[product, other], lanes.fast_shocks[other], count
        )


@kernel(**INLINED)
def _advance(
    bounds: PathBounds,
    dist: ResidualDistribution,
    noise: Noise,
    lanes: _Lanes,
    at: tuple[int, int, int],
    warm: bool,
    step: np.signedinteger[Any],
) -> None:
    """One product's WIP at one instant. Leaves the departures before it in ``lanes.mixed[0]``."""
    product, instant, row = at
    slow, fast, lots = lanes.slow[product], lanes.fast[product], lanes.lots[product]
    work, fast_shock = lanes.mixed[0], lanes.mixed[1]
    count, begun = len(lots), instant > 0
    memory, renewal = dist.memory[product, row], dist.renewal[product, row]
    for lane in range(count):
        moved = memory[step * lane] * slow[lane] + renewal[step * lane] * work[lane]
        slow[lane] = moved if begun else work[lane]
    fast_memory = np.float32(noise.fast_memory if begun else 0)
    fast_renewal = np.sqrt(_ONE - fast_memory * fast_memory)
    for lane in range(count):
        fast[lane] = fast_memory * fast[lane] + fast_renewal * fast_shock[lane]

    slow_weight, fast_weight = dist.slow[product, row], dist.fast[product, row]
    bias, spread, skews = (
        dist.bias[product, row],
        dist.spread[product, row],
        dist.skew[product, row],
    )
    uncertain = np.float32(begun or warm)
    for lane in range(count):
        path = step * lane
        skew = skews[path]
        u = slow_weight[path] * slow[lane] + fast_weight[path] * fast[lane] - skew
        residual = spread[path] * u * (_ONE + skew * u * (_ONE + skew * u * _THIRD))
        work[lane] = uncertain * (bias[path] + residual)

    fluid, floor = bounds.fluid[product, instant], bounds.floor[product, instant]
    released = bounds.releases[product, max(instant - 1, 0)]
    slack = np.float32(0) if begun else _NO_BOUND
    for lane in range(count):
        path = step * lane
        most = lots[lane] + released[path] + slack
        now = min(max(np.rint(fluid[path] + work[lane]), floor[path]), most)
        lots[lane], work[lane] = now, most - now

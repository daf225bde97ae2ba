"""Random numbers addressed by (seed, replication, source), for kernels and for Python.

A stream is one int64 key, and draw n of it is a pure function of the key and n (the SplitMix64
generator, read as a counter). So no result depends on workers, chunks or the order of draws::

    key = stream_key(seed, replication, DEMAND, product)
    shock = normal(key, week)

Read each position of a stream as one kind of variate only: `uniform`, `normal` and `exponential`
at the same position are made of the same bits.
"""

import math

import numpy as np
from numpy.typing import NDArray

from fabsim.runtime.compiling import kernel

# Kinds of source. The index that goes with a kind tells its sources apart.
PROCESS, OUTAGES, RELEASES, LOTS, DEMAND, METAMODEL = range(6)

_STRIDE = np.uint64(0x9E3779B97F4A7C15)
_LAYERS = 256
_TAIL = 3.6541528853610088  # where the base layer of a 256-layer ziggurat ends


def _ziggurat_edges() -> NDArray[np.float64]:
    """Half-widths, from the base up, of layers of equal area that cover exp(-x²/2)."""
    height = math.exp(-(_TAIL**2) / 2)
    area = _TAIL * height + math.sqrt(math.pi / 2) * math.erfc(_TAIL / math.sqrt(2))
    edges = [area / height, _TAIL]
    while len(edges) < _LAYERS:
        height += area / edges[-1]
        edges.append(math.sqrt(-2 * math.log(height)))
    return np.array([*edges, 0.0])


_EDGES = _ziggurat_edges()
_HEIGHTS = np.exp(-(_EDGES**2) / 2)


@kernel(_nrt=False, forceinline=True)
def substream(key: int, position: int) -> int:
    """The 64 random bits at `position` of a stream. They also serve as the key of a new stream."""
    bits = np.uint64(key) + np.uint64(position) * _STRIDE
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64(bits ^ (bits >> np.uint64(31)))  # type: ignore[return-value]


@kernel(_nrt=False)
def stream_key(seed: int, replication: int, kind: int, index: int) -> int:
    """The key of source number `index` of a kind, such as one product's `DEMAND`."""
    return substream(substream(substream(substream(seed, 1), replication), kind), index)


@kernel(_nrt=False, forceinline=True)
def uniform(key: int, position: int) -> float:
    """A uniform variate strictly between 0 and 1."""
    return ((substream(key, position) >> 12) + (2.0**51 + 0.5)) * 2.0**-52


@kernel(_nrt=False, forceinline=True)
def exponential(key: int, position: int) -> float:
    """An exponential variate with mean 1."""
    return -math.log(uniform(key, position))


@kernel(_nrt=False, forceinline=True)
def normal(key: int, position: int) -> float:
    """A standard normal variate, by Marsaglia and Tsang's ziggurat."""
    bits = substream(key, position)
    layer = bits & (_LAYERS - 1)
    x: float = (bits >> 11) * 2.0**-52 * _EDGES[layer]
    return x if abs(x) < _EDGES[layer + 1] else _normal_at_edge(bits)


@kernel(_nrt=False, forceinline=False)
def _normal_at_edge(bits: int) -> float:
    """Finish the one draw in 70 that needs more bits. They come from a stream of its own."""
    while True:
        layer = bits & (_LAYERS - 1)
        x: float = (bits >> 11) * 2.0**-52 * _EDGES[layer]
        if abs(x) < _EDGES[layer + 1]:
            return x
        if layer == 0:
            while True:
                beyond = exponential(bits, 1) / _TAIL
                if 2 * exponential(bits, 2) > beyond * beyond:
                    return math.copysign(_TAIL + beyond, x)
                bits = substream(bits, 3)
        height = _HEIGHTS[layer] + uniform(bits, 1) * (_HEIGHTS[layer + 1] - _HEIGHTS[layer])
        if height < math.exp(-x * x / 2):
            return x
        bits = substream(bits, 2)

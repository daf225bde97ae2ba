"""Two-level fractional factorial designs of resolution V."""

from itertools import combinations, count

import numpy as np
from numpy.typing import NDArray


def resolution_five(factors: int, most_runs: int) -> NDArray[np.bool_]:
    """A design for as many of `factors` as fit in `most_runs`: True is the high level.

    No main effect or two-factor interaction is aliased with another. Eight factors take 64 runs,
    the 2^(8-2) design of Li (2015), section 7.3.

    Each column is a Walsh function, and the product of two is the one whose index is the XOR of
    theirs. So each new index is the least that is not the XOR of three or fewer earlier ones.
    """
    indices: list[int] = []
    while len(indices) < factors:
        taken = {a ^ b ^ c for a, b, c in combinations([0, 0, *indices], 3)}
        index = next(index for index in count(1) if index not in taken)
        if 2 ** index.bit_length() > most_runs:
            break
        indices.append(index)
    runs = np.arange(2 ** max(indices).bit_length())
    return np.asarray(np.bitwise_count(runs[:, None] & np.array(indices)) % 2 == 1)

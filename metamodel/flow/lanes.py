"""What the kernels share. Their innermost loops run over paths, side by side in vector lanes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fabsim.runtime.compiling import kernel

# No reordering of sums, so a path has the same values in any lane of any block.
VECTORISED: dict[str, Any] = {"_nrt": False, "fastmath": {"contract", "nnan", "nsz"}}
INLINED = {**VECTORISED, "forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


@kernel(**INLINED)
def add_scaled(
    total: NDArray[np.float32], weight: np.float32, values: NDArray[np.float32], paths: int
) -> None:
    for path in range(paths):
        total[path] += weight * values[path]

"""A discrete transfer function from demand to orders, and the bullwhip that it implies."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from planning.control.arrays import Floats

# The paper's grid for its areas: steps of 0.01 radians that stop at 3.13.
AREA_FREQUENCIES = np.arange(314) / 100


def largest_root(polynomial: Floats) -> float:
    return float(np.abs(np.roots(polynomial)).max(initial=0.0))


@dataclass(frozen=True, eq=False)
class Transfer:
    """Coefficients of 1, z⁻¹, z⁻², ...; the denominator starts with 1."""

    numerator: Floats
    denominator: Floats

    @property
    def largest_pole(self) -> float:
        """Below 1 if stable."""
        return largest_root(self.denominator)

    def respond(self, signal: ArrayLike) -> Floats:
        """The output for this input, from rest."""
        from scipy.signal import lfilter

        return np.asarray(lfilter(self.numerator, self.denominator, np.asarray(signal, float)))

    def gain(self, frequencies: ArrayLike) -> Floats:
        """The amplitude ratio at these frequencies, in radians a period."""
        shift = np.exp(-1j * np.asarray(frequencies, float))
        top, bottom = (np.polyval(p[::-1], shift) for p in (self.numerator, self.denominator))
        return np.asarray(np.abs(top / bottom))

    def area(self, *, squared: bool = False) -> float:
        """The area under the gain. The paper speaks of the squared gain, but prints this one."""
        gain = self.gain(AREA_FREQUENCIES)
        return float(np.trapezoid(gain**2 if squared else gain, AREA_FREQUENCIES))

    def variance_ratio(self) -> float:
        """The variance of the output over that of an uncorrelated input; infinite if unstable.

        It is the sum of the squared impulse response, found exactly from the Yule-Walker
        equations of the output's autocovariances.
        """
        if self.largest_pole >= 1:
            return float("inf")
        size = max(len(self.numerator), len(self.denominator))
        top, bottom = (np.pad(p, (0, size - len(p))) for p in (self.numerator, self.denominator))
        lags = np.arange(size)
        recursion, equations = np.zeros((2, size, size))
        for k in lags:
            recursion[k, : k + 1] = bottom[k::-1]
            np.add.at(equations[k], np.abs(k - lags), bottom)
        impulse = np.linalg.solve(recursion, top)
        driven = [top[k:] @ impulse[: size - k] for k in lags]
        return float(np.linalg.solve(equations, driven)[0])

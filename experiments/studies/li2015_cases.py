"""The experiment of Li (2015), chapter 7, and the figures that it prints.

The text leaves four things unstated: the start, the cap on releases, the law of the demand's
error and its size. They are calibrated against Table 7.1 and the flat plans of Table 7.2.
"""

from typing import NamedTuple

import numpy as np

from fabsim.sampling import Plan, Start
from planning.problem.forecast import Forecast

PRODUCT = "A"
CAPACITY = 126
MAX_RELEASE = 120
START = Start(warm_up=0.8)

_RISING = (0.55, 0.6, 0.65, 0.7, 0.75, 0.8, 0.85, 0.9)
_PEAKED = (0.6, 0.75, 0.9, 1.1, 0.85, 0.7, 0.55, 0.7)


class Scaled(NamedTuple):
    """A row of Table 7.1: mean cost, its spread and the fill rate, by the two methods."""

    scenario: int
    factor: float
    metamodel: tuple[float, float, float]
    simulator: tuple[float, float, float]

    @property
    def plan(self) -> Plan:
        lots = self.factor * scenario(self.scenario).mean[:, 0]
        return Plan({PRODUCT: np.minimum(lots, MAX_RELEASE)})


class Optimised(NamedTuple):
    """A row of Table 7.2."""

    scenario: int
    lots: tuple[int, ...]
    mean_cost: float
    fill_rate: float

    @property
    def plan(self) -> Plan:
        return Plan({PRODUCT: self.lots})

    @property
    def flat(self) -> bool:
        """Whether it is the plan for comparison, which no search found."""
        return min(self.lots) == MAX_RELEASE


def scenario(number: int) -> Forecast:
    """Demand scenario 1 to 4: rising or peaked, delivered once or twice a week."""
    twice = number % 2 == 0
    return Forecast(
        {PRODUCT: CAPACITY * np.array(_RISING if number <= 2 else _PEAKED)},
        std=6.75 if twice else 8.5,
        deliveries_per_week=2 if twice else 1,
        ar=0.5,
        arch=0.2,
        garch=0.4,
    )


TABLE_7_1 = (
    Scaled(1, 1.05, (95_369, 35_597, 0.9277), (95_037, 33_211, 0.9359)),
    Scaled(1, 1.00, (74_153, 31_667, 0.8530), (74_666, 30_522, 0.8670)),
    Scaled(1, 0.95, (60_643, 27_895, 0.7755), (59_546, 26_182, 0.7726)),
    Scaled(2, 1.05, (65_306, 36_318, 0.8511), (66_453, 35_188, 0.8686)),
    Scaled(2, 1.00, (48_940, 31_963, 0.7449), (47_960, 30_565, 0.7504)),
    Scaled(2, 0.95, (37_458, 26_123, 0.6459), (37_699, 25_977, 0.6531)),
    Scaled(3, 1.05, (84_354, 33_202, 0.8718), (83_820, 31_448, 0.8794)),
    Scaled(3, 1.00, (65_319, 28_937, 0.7765), (65_962, 28_423, 0.7855)),
    Scaled(3, 0.95, (52_677, 23_989, 0.6877), (52_654, 23_284, 0.6910)),
    Scaled(4, 1.05, (55_488, 32_933, 0.7769), (55_512, 33_523, 0.7790)),
    Scaled(4, 1.00, (41_550, 28_066, 0.6624), (42_347, 28_754, 0.6671)),
    Scaled(4, 0.95, (31_093, 21_804, 0.5491), (30_569, 21_840, 0.5401)),
)

_FLAT = (MAX_RELEASE,) * 8
TABLE_7_2 = (
    Optimised(1, (76, 79, 84, 92, 108, 103, 109, 117), 97_697, 0.9388),
    Optimised(1, (101, 90, 78, 118, 100, 114, 112, 105), 153_978, 0.9915),
    Optimised(1, _FLAT, 259_128, 1.0),
    Optimised(2, (88, 81, 85, 96, 110, 104, 111, 106), 90_548, 0.9396),
    Optimised(2, (90, 86, 106, 119, 120, 113, 116, 116), 141_450, 0.9910),
    Optimised(2, _FLAT, 229_177, 1.0),
    Optimised(3, (88, 118, 115, 119, 109, 110, 76, 83), 112_235, 0.9485),
    Optimised(3, (116, 117, 119, 120, 112, 117, 96, 119), 159_374, 0.9924),
    Optimised(3, _FLAT, 178_017, 0.9951),
    Optimised(4, (101, 118, 114, 114, 111, 114, 86, 96), 98_539, 0.9433),
    Optimised(4, (117, 120, 120, 115, 115, 120, 99, 102), 132_431, 0.9824),
    Optimised(4, _FLAT, 146_337, 0.9877),
)

"""What every stage of a search works with."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from fabsim.sampling import Plan, Sampler
from planning.evaluation.accounting import Accounts
from planning.evaluation.workload import Workloads
from planning.search.budget import Effort, Inputs

Lots = NDArray[np.float64]


class Stream(IntEnum):
    """Stages that must not share random numbers. Each attempt at `FINAL` adds one."""

    MOVES, SEARCH, PILOT, CALIBRATION, RIVAL, FINAL = range(6)


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    """A search's inputs, with the two samplers and the books that go with them."""

    inputs: Inputs
    effort: Effort
    work: Workloads
    accounts: Accounts
    metamodel: Sampler
    simulator: Sampler
    jobs: int

    def seed(self, stream: int) -> int:
        state = np.random.SeedSequence([self.inputs.seed, stream]).generate_state(1, np.uint64)
        return int(state[0]) >> 1

    def plan(self, lots: Lots) -> Plan:
        """`lots` with their products' names and, if they span the horizon, the weeks' labels."""
        forecast = self.inputs.forecast
        return Plan(
            dict(zip(forecast.products, lots.T, strict=True)),
            labels=forecast.labels if len(lots) == forecast.weeks else (),
        )

"""The time and peak memory of a campaign, measured in a process of its own."""

import json
import sys
import tempfile
import time
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from experiments.bench.measures import peak_bytes, run_child
from experiments.studies.li2015_cases import CAPACITY
from fabsim import Plan, Start, load_fab, run_campaign
from fabsim.campaign.design import Design, Profile

_LEVELS = (0.71, 0.50, 0.92, 0.61, 0.82)  # Li (2015), section 7.1: 1,260 intervals in all


@dataclass(frozen=True)
class CampaignCost:
    """What a campaign took, storing and digest included, compiling and imports not.

    Attributes:
        cpu_seconds: Summed over the cores.
        peak_bytes: The whole process's largest resident memory.
    """

    seconds: float
    cpu_seconds: float
    peak_bytes: int
    digest: str


def measure_campaign(replications: int, *, jobs: int = 1) -> CampaignCost:
    """Run the dissertation's estimation profile on the nine-station fab, in a child process."""
    # Compiling takes more memory than any campaign, so a first child leaves the code cached.
    run_child(__name__, 1, 1)
    return CampaignCost(**json.loads(run_child(__name__, replications, jobs)))


def _run(replications: int, jobs: int) -> CampaignCost:
    fab = load_fab("nine-station")
    plan = Plan({fab.product_names[0]: [CAPACITY * level for level in _LEVELS for _ in range(3)]})
    profile = Profile(plan, Start(warm_up=0), "poisson")
    design = Design([profile], replications, max_lag=12, raw_paths=500)
    with tempfile.TemporaryDirectory() as folder:
        run_campaign(fab, replace(design, replications=1), Path(folder, "first"), jobs=jobs)
        began, cpu = time.perf_counter(), time.process_time()
        digest = run_campaign(fab, design, Path(folder, "timed"), jobs=jobs).digest
        seconds, cpu = time.perf_counter() - began, time.process_time() - cpu
    return CampaignCost(seconds, cpu, peak_bytes(), digest)


if __name__ == "__main__":
    print(json.dumps(asdict(_run(*map(int, sys.argv[1:])))))

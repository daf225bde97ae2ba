"""A small campaign for the tests. As a program, it runs in chunks of a few milliseconds."""

import subprocess
import sys
import time
from pathlib import Path

from fabsim import InputError, Plan, Start, load_fab, run_campaign
from fabsim.campaign import work
from fabsim.campaign.design import Design, Profile

ROOT = Path(__file__).parents[3]
TINY_CHUNKS = (5e4, 5e4)


def small_design(fab, replications=60, **options):
    product = fab.product_names[0]
    profiles = [
        Profile(Plan({product: [60, 120]}), Start(warm_up=0), "poisson", weight=2),
        Profile(Plan({product: [100.5, 70, 90]}), Start(warm_up=0.5), "even", held_out=True),
    ]
    return Design(profiles, replications, **{"max_lag": 3, "zones": 2, "raw_paths": 25, **options})


def start_child(out, replications):
    """Run the campaign in another process, which prints a line for each chunk that it stores."""
    return subprocess.Popen(
        [sys.executable, "-m", "tests.fabsim.campaign.small", str(out), str(replications)],
        cwd=ROOT,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)
    return result


def files_of(folder):
    """Each visible file's content and time of writing."""
    paths = (path for path in folder.rglob("[!.]*") if path.is_file())
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in paths}


if __name__ == "__main__":
    import signal

    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    work._CHUNK_STEPS = TINY_CHUNKS
    fab = load_fab("nine-station")
    try:
        run_campaign(
            fab,
            small_design(fab, int(sys.argv[2])),
            sys.argv[1],
            jobs=2,
            progress=lambda done, _: print(done, flush=True),
        )
    except (KeyboardInterrupt, InputError) as stop:
        sys.exit(f"{type(stop).__name__}: {stop}")

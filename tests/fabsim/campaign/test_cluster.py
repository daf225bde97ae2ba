"""Campaigns on a real Dask scheduler and worker processes, all on the loopback interface."""

import json
import os
import socket
import subprocess
import sys

import pytest

from fabsim import InputError, open_campaign, run_campaign
from fabsim.campaign import cluster, runner
from tests.fabsim.campaign.small import ROOT, small_design, wait_until

distributed = pytest.importorskip("distributed")

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


class Dask:
    """The processes that the manual tells a user to start, each in a folder of its own."""

    def __init__(self, folder):
        self.folder, self.processes = folder, []

    def add_scheduler(self):
        file = self.folder / "scheduler.json"
        self.scheduler = self._start("scheduler", "--port", "0", "--scheduler-file", file)
        wait_until(lambda: file.exists() and file.read_text().endswith("}"))
        self.address = json.loads(file.read_text())["address"]

    def add_workers(self, count):
        workers = [
            self._start("worker", self.address, "--nthreads", "1", "--no-nanny")
            for _ in range(count)
        ]
        with distributed.Client(self.address, set_as_default=False) as client:
            client.wait_for_workers(count, timeout=120)
        return workers

    def _start(self, *arguments):
        home = self.folder / str(len(self.processes))
        home.mkdir()
        command = [sys.executable, "-m", "dask", *map(str, arguments), *LOOPBACK]
        with (home / "log").open("w") as log:
            environment = {**os.environ, "PYTHONPATH": str(ROOT), "TMPDIR": str(home)}
            process = subprocess.Popen(command, cwd=home, env=environment, stdout=log, stderr=log)
        self.processes.append(process)
        return process


@pytest.fixture
def dask(tmp_path_factory):
    started = Dask(tmp_path_factory.mktemp("dask"))
    try:
        started.add_scheduler()
        yield started
    finally:
        for process in started.processes:
            process.kill()
            process.wait()


def kill_once_under_way(process):
    def progress(done, wanted):
        if done > wanted / 4:
            process.kill()

    return progress


def test_dask_gives_the_same_digest_even_if_a_worker_dies(
    nine_station, dask, tmp_path, tiny_chunks, monkeypatch
):
    design = small_design(nine_station, 600)
    local = run_campaign(nine_station, design, tmp_path / "local", jobs=1)
    workers = dask.add_workers(2)

    submitted, flying, submit = [], [], distributed.Client.submit

    def count_submit(client, function, *arguments, **options):
        submitted.append(function)
        return submit(client, function, *arguments, **options)

    def count_flying(done, wanted):
        stored = max(len(flying) - 1, 0)  # the first call comes before any chunk
        flying.append(submitted.count(cluster.simulate_chunk) - stored)

    monkeypatch.setattr(distributed.Client, "submit", count_submit)
    remote = run_campaign(
        nine_station, design, tmp_path / "dask", scheduler=dask.address, progress=count_flying
    )
    assert remote.digest == local.digest
    assert len(flying) > 20
    assert max(flying) == 2 * cluster.TASKS_PER_THREAD

    survived = run_campaign(
        nine_station,
        design,
        tmp_path / "killed",
        scheduler=dask.address,
        progress=kill_once_under_way(workers[0]),
    )
    assert workers[0].poll() is not None
    assert survived.digest == local.digest


@pytest.mark.slow
def test_a_cluster_that_falls_apart_keeps_the_finished_work(
    nine_station, dask, tmp_path, tiny_chunks, monkeypatch
):
    design = small_design(nine_station, 600)

    def run(folder, **options):
        return run_campaign(
            nine_station, design, tmp_path / folder, scheduler=dask.address, **options
        )

    (worker,) = dask.add_workers(1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(runner, "stored_engine", lambda folder: "99")
        with pytest.raises(InputError, match=r"worker failed on profile .* another version"):
            run("no-workers")

    with pytest.raises(InputError, match=r"no workers for 1 s.* are kept"):
        run("no-workers", patience=1, progress=kill_once_under_way(worker))

    dask.add_workers(1)
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 2)
    with pytest.raises(InputError, match=r"stopped answering.* are kept"):
        run("no-scheduler", progress=kill_once_under_way(dask.scheduler))

    digest = run_campaign(nine_station, design, tmp_path / "local").digest
    for folder in ("no-workers", "no-scheduler"):
        assert 150 < open_campaign(tmp_path / folder).replications < 600
        assert run_campaign(nine_station, design, tmp_path / folder).digest == digest


@pytest.mark.parametrize("address", ["tcp://127.0.0.1:{port}", "nonsense://127.0.0.1:{port}", " "])
def test_an_address_without_a_scheduler(nine_station, tmp_path, monkeypatch, address):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.3)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))  # holds the port, and does not listen
        address = address.format(port=silent.getsockname()[1])
        with pytest.raises(InputError, match=r"no Dask scheduler answers|address is empty"):
            run_campaign(
                nine_station, small_design(nine_station), tmp_path / "out", scheduler=address
            )
    assert not (tmp_path / "out").exists()


def test_a_port_that_listens_and_never_answers(nine_station, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.3)
    with socket.create_server(("127.0.0.1", 0)) as mute:
        address = f"tcp://127.0.0.1:{mute.getsockname()[1]}"
        with pytest.raises(InputError, match="no Dask scheduler answers"):
            run_campaign(nine_station, small_design(nine_station), tmp_path, scheduler=address)


def test_without_the_extra(nine_station, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"install fabplan\[cluster\]"):
        run_campaign(nine_station, small_design(nine_station), tmp_path, scheduler=" ")

"""Campaigns on a real Dask scheduler and worker processes, all on the loopback interface."""

import json
import os
import shutil
import socket
import subprocess
import sys
from importlib.metadata import distribution

import pytest

from fabsim import FabplanWarning, InputError, open_campaign, run_campaign
from fabsim.campaign import cluster, runner
from fabsim.campaign.scheduler import check_encryption, scheduler_address
from tests.fabsim.campaign.small import ROOT, small_design, wait_until

distributed = pytest.importorskip("distributed")

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


class Dask:
    """The processes that the manual tells a user to start, each in a folder of its own."""

    def __init__(self, folder):
        self.folder, self.processes = folder, []

    def add_scheduler(self):
        file = self.folder / "scheduler.json"
        self.scheduler = self.start("scheduler", "--port", "0", "--scheduler-file", file)
        wait_until(lambda: file.exists() and file.read_text().endswith("}"))
        self.address = json.loads(file.read_text())["address"]

    def add_workers(self, count):
        workers = [
            self.start("worker", self.address, "--nthreads", "1", "--no-nanny")
            for _ in range(count)
        ]
        with distributed.Client(self.address, set_as_default=False) as client:
            client.wait_for_workers(count, timeout=120)
        return workers

    def start(self, *arguments, version=None):
        home = self.folder / str(len(self.processes))
        home.mkdir()
        if version:  # which it then reports as that of `distributed`
            (info := home / f"distributed-{version}.dist-info").mkdir()
            commands = distribution("distributed").read_text("entry_points.txt")
            (info / "entry_points.txt").write_text(commands)
            (info / "METADATA").write_text(f"Name: distributed\nVersion: {version}\n")
        command = [sys.executable, "-m", "dask", *map(str, arguments), *LOOPBACK]
        with (home / "log").open("w") as log:
            environment = {**os.environ, "PYTHONPATH": str(ROOT), "TMPDIR": str(home)}
            process = subprocess.Popen(command, cwd=home, env=environment, stdout=log, stderr=log)
        self.processes.append(process)
        return process


@pytest.fixture
def dask(processes):
    processes.add_scheduler()
    return processes


@pytest.fixture
def processes(tmp_path_factory):
    started = Dask(tmp_path_factory.mktemp("dask"))
    try:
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

    monkeypatch.setattr(cluster, "_ANSWER_SECONDS", 10)  # the wait for a result lost in a kill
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


def tls_settings(folder):
    """A new key and certificate, and Dask's settings for them, as in the manual."""
    folder.mkdir()
    request = "req -x509 -newkey rsa:2048 -nodes -days 30 -subj /CN=fabplan"
    command = ["openssl", *request.split(), "-keyout", "key.pem", "-out", "cert.pem"]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    pair = {"cert": str(folder / "cert.pem"), "key": str(folder / "key.pem")}
    roles = dict.fromkeys(("scheduler", "worker", "client"), pair)
    return {"require-encryption": True, "tls": {"ca-file": pair["cert"], **roles}}


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl to make a certificate")
def test_tls_a_free_port_and_a_scheduler_file(
    nine_station, finished, processes, tmp_path, monkeypatch
):
    from dask import config

    ours, strangers = (tls_settings(tmp_path / name) for name in ("ours", "strangers"))
    (tmp_path / "dask.yaml").write_text(json.dumps({"distributed": {"comm": ours}}))
    monkeypatch.setenv("DASK_CONFIG", str(tmp_path / "dask.yaml"))
    file = tmp_path / "scheduler.json"
    shared = "--protocol", "tls", "--scheduler-file", file
    processes.start("scheduler", "--port", "0", *shared)
    processes.start("worker", "--nthreads", "1", "--no-nanny", *shared, version="2025.1.0")
    assert scheduler_address(str(file), 120).startswith("tls://127.0.0.1:")
    wait_until(lambda: "Registered to" in (processes.folder / "1" / "log").read_text(), 60)

    def run(settings):
        options = {"scheduler": str(file), "patience": 120}
        with config.set({f"distributed.comm.tls.{k}": v for k, v in settings["tls"].items()}):
            return run_campaign(nine_station, finished.design, tmp_path / "out", **options)

    with pytest.warns(FabplanWarning) as warned:
        assert run(ours).digest == finished.digest
    both = f"has distributed 2025.1.0 and this machine has {distributed.__version__}"
    assert sum(both in str(each.message) for each in warned) == 1
    assert not any("Mismatched" in str(each.message) for each in warned)

    # This client trusts the scheduler, so it is the scheduler that refuses.
    strangers["tls"]["ca-file"] = ours["tls"]["ca-file"]
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 2)
    with pytest.raises(InputError, match=r"no Dask scheduler answers.*TLS settings"):
        run(strangers)
    monkeypatch.undo()
    with pytest.warns(FabplanWarning):
        assert run(ours).complete


def test_a_missing_or_foreign_scheduler_file(tmp_path, monkeypatch):
    monkeypatch.setattr("fabsim.campaign.scheduler._WRITING_SECONDS", 0.05)
    file = tmp_path / "scheduler.json"
    with pytest.raises(InputError, match="no such scheduler file"):
        scheduler_address(str(file), 0)
    file.write_text("[1]")
    with pytest.raises(InputError, match="not a scheduler file"):
        scheduler_address(str(file), 0)


@pytest.mark.filterwarnings("error")
def test_an_open_scheduler_on_a_network_is_warned_of():
    """Only the text is looked at: nothing connects."""
    for address in ("tls://head:1", "tcp://127.0.0.1:1", "localhost:1", "tcp://[::1]:1"):
        check_encryption(address)
    for address in ("tcp://head:1", "head:1"):
        with pytest.warns(FabplanWarning, match="does not use TLS"):
            check_encryption(address)

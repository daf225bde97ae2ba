"""Kills, damage, full disks, second processes and changed settings."""

import errno
import os
import random
import shutil
import signal
import time
from dataclasses import replace

import pytest

from fabsim import FabplanWarning, InputError, Simulator, open_campaign, run_campaign
from fabsim.campaign.chunks import list_chunks
from fabsim.campaign.status import campaign_status
from fabsim.campaign.work import ChunkSimulator
from fabsim.engine import version
from tests.changed_fabs import slower
from tests.fabsim.campaign.small import files_of, small_design, start_child, wait_until
from tests.stored import CAMPAIGN_V1

DAMAGE = {
    "emptied": lambda data, other: b"",
    "truncated": lambda data, other: data[: len(data) // 2],
    "one bit": lambda data, other: data[:900] + bytes([data[900] ^ 1]) + data[901:],
    "zeroed": lambda data, other: bytes(len(data)),
    "swapped": lambda data, other: other,
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_chunk_is_found_and_rerun(nine_station, finished, copy, damage):
    first, second, *_ = (chunk.path(copy) for chunk in finished.chunks[0])
    first.write_bytes(DAMAGE[damage](first.read_bytes(), second.read_bytes()))
    others = {path: file for path, file in files_of(copy / "chunks").items() if path != first}

    status = campaign_status(copy)
    assert (status.state, status.damaged_chunks, status.digest) == ("stopped", 1, None)
    with pytest.warns(FabplanWarning, match=f"{first.name} is damaged"):
        assert open_campaign(copy).replications == 60 - finished.chunks[0][0].count
    with pytest.warns(FabplanWarning, match="run again"):
        assert run_campaign(nine_station, finished.design, copy).digest == finished.digest
    assert files_of(copy / "chunks").items() > others.items()


def test_a_chunk_of_another_seed_is_not_taken(nine_station, finished, copy, tiny_chunks):
    other = run_campaign(nine_station, finished.design, copy.parent / "other", seed=1)
    chunk = finished.chunks[1][0]
    shutil.copy(chunk.path(other.folder), chunk.path(copy))
    with pytest.warns(FabplanWarning, match="damaged"):
        assert run_campaign(nine_station, finished.design, copy).digest == finished.digest


@pytest.mark.parametrize("content", [None, "", '{"format": "fabplan-camp'])
def test_a_lost_manifest_is_restored_by_its_own_settings_only(
    nine_station, finished, copy, content
):
    manifest = copy / "campaign.json"
    manifest.unlink() if content is None else manifest.write_text(content)
    before = files_of(copy)
    with pytest.raises(InputError, match=r"campaign\.json"):
        open_campaign(copy)
    with pytest.raises(InputError, match="missing or damaged"):
        run_campaign(nine_station, finished.design, copy, seed=1)
    assert files_of(copy) == before
    run_campaign(nine_station, finished.design, copy)
    assert open_campaign(copy).digest == finished.digest


def test_a_finished_campaign_is_not_run_again(nine_station, finished, copy):
    left = copy / "chunks" / ".00000-00000000-00000009.npz.1234.partial"
    left.write_bytes(b"PK")
    before = files_of(copy / "chunks")
    renamed = nine_station.model_copy(update={"name": "renamed"})
    assert run_campaign(renamed, finished.design, copy).digest == finished.digest
    assert files_of(copy / "chunks") == before
    assert not left.exists()


def test_changed_settings_are_never_mixed_in(nine_station, finished, copy, monkeypatch):
    before = files_of(copy)
    station = nine_station.stations[3].name
    with pytest.raises(InputError, match=f"another fab .station '{station}' process mean was 40"):
        run_campaign(slower(nine_station, station, 1.1), finished.design, copy)
    with pytest.raises(InputError, match="seed 0, not 7"):
        run_campaign(nine_station, finished.design, copy, seed=7)
    with pytest.raises(InputError, match="another design"):
        run_campaign(nine_station, small_design(nine_station, max_lag=4), copy)
    monkeypatch.setattr(version, "CHANGES", (version.EngineChange(99, "all is new", bool),))
    with pytest.raises(InputError, match="of the simulator, and this is version 99"):
        run_campaign(nine_station, finished.design, copy)
    assert files_of(copy) == before


@pytest.mark.parametrize("name", ["notes.txt", "campaign.json", "chunks/mine.npz"])
def test_someone_elses_folder_is_left_alone(nine_station, tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text('{"mine": 1}')
    before = set(tmp_path.rglob("*"))
    with pytest.raises(InputError, match=r"not a (fabplan )?campaign"):
        run_campaign(nine_station, small_design(nine_station), tmp_path)
    with pytest.raises(InputError, match="this is a file"):
        run_campaign(nine_station, small_design(nine_station), tmp_path / name)
    assert set(tmp_path.rglob("*")) == before
    assert (tmp_path / name).read_text() == '{"mine": 1}'


@pytest.mark.parametrize("writes", [0, 1, 4])
def test_a_full_disk_keeps_what_is_finished(nine_station, finished, tmp_path, tiny_chunks, writes):
    room = iter(range(writes))

    def fsync(descriptor):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(InputError, match="free some space") as error:
            run_campaign(nine_station, finished.design, tmp_path, jobs=2)
    assert not list(tmp_path.rglob("*.partial"))
    if writes:
        kept = open_campaign(tmp_path)
        assert sum(map(len, kept.chunks)) == writes - 1
        assert f"{kept.replications} of 60 replications are kept" in str(error.value)
    assert run_campaign(nine_station, finished.design, tmp_path).digest == finished.digest


@pytest.mark.parametrize("jobs", [1, 2])
def test_a_failed_worker_is_reported_with_its_profile(
    nine_station, finished, tmp_path, tiny_chunks, jobs
):
    record = Simulator.record

    def fail_late(self, plan, start, *, first, **options):
        if first >= 20:
            raise MemoryError
        return record(self, plan, start, first=first, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Simulator, "record", fail_late)
        with pytest.raises(InputError, match=r"profile 1 failed .* seed 0: out of memory.* resume"):
            run_campaign(nine_station, finished.design, tmp_path, jobs=jobs)
    assert open_campaign(tmp_path).replications > 0
    assert run_campaign(nine_station, finished.design, tmp_path).digest == finished.digest


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
def test_another_shell_sees_the_run_and_ctrl_c_ends_it(nine_station, finished, tmp_path):
    with start_child(tmp_path, 100_000) as child:
        try:
            while int(child.stdout.readline()) < 100:
                pass
            status = campaign_status(tmp_path)
            with pytest.raises(InputError, match="another process"):
                run_campaign(nine_station, small_design(nine_station, 100_000), tmp_path)
            child.send_signal(signal.SIGINT)
            _, errors = child.communicate(timeout=60)
        finally:
            child.kill()
    assert (status.state, status.target, status.damaged_chunks) == ("running", 100_000, 0)
    assert status.replications >= 100
    assert status.seconds_left > 0
    assert errors.startswith("KeyboardInterrupt: ")
    assert errors.endswith("run the same command again to resume\n")
    assert errors.count("\n") == 1
    after = campaign_status(tmp_path)
    assert after.state == "stopped"
    assert after.replications >= int(errors.split()[1].replace(",", "")) >= status.replications


@pytest.mark.slow
def test_twenty_kills_at_random_instants(nine_station, tmp_path):
    size, chance = 9_000, random.Random(7)
    design = small_design(nine_station, size)
    fresh = run_campaign(nine_station, design, tmp_path / "fresh")
    kept, folder = {}, tmp_path / "killed"
    for kill in range(20):
        with start_child(folder, size) as child:
            # Most kills fall among the writes; each fifth falls somewhere in the start-up.
            if kill % 5:
                goal = int(child.stdout.readline()) + chance.randrange(200)
                while int(child.stdout.readline()) < goal:
                    pass
            time.sleep(chance.uniform(0, 0.01 if kill % 5 else 1))
            child.kill()
        assert child.returncode != 0
        now = files_of(folder / "chunks")
        assert now.items() >= kept.items()
        kept = now
    status = campaign_status(folder)
    assert (status.state, status.damaged_chunks) == ("stopped", 0)
    assert status.replications > 500
    assert run_campaign(nine_station, design, folder).digest == fresh.digest


def test_finished_chunks_do_not_wait_behind_a_slow_one(
    nine_station, finished, tmp_path, tiny_chunks, monkeypatch
):
    simulate, others = ChunkSimulator.simulate, sum(map(len, finished.chunks)) - 1

    def first_is_slowest(self, chunk):
        if (chunk.profile, chunk.first) == (0, 0):
            wait_until(lambda: len(list_chunks(tmp_path)) == others, seconds=20)
        return simulate(self, chunk)

    monkeypatch.setattr(ChunkSimulator, "simulate", first_is_slowest)
    assert run_campaign(nine_station, finished.design, tmp_path, jobs=2).digest == finished.digest


def test_finished_chunks_do_not_pile_up_before_a_slow_disk(
    nine_station, tmp_path, tiny_chunks, monkeypatch
):
    simulate, begun, unstored = ChunkSimulator.simulate, [], []

    def counted(self, chunk):
        begun.append(chunk)
        return simulate(self, chunk)

    def slow_disk(done, wanted):
        time.sleep(0.03)
        unstored.append(len(begun) - len(list_chunks(tmp_path)))

    monkeypatch.setattr(ChunkSimulator, "simulate", counted)
    run_campaign(
        nine_station, small_design(nine_station, 300), tmp_path, jobs=2, progress=slow_disk
    )
    assert len(begun) > 12
    assert max(unstored) <= 4


def test_a_campaign_that_stored_a_digest_of_the_source_is_version_1(
    nine_station, tmp_path, monkeypatch
):
    folder = shutil.copytree(CAMPAIGN_V1, tmp_path / "old")
    old, before = open_campaign(folder), files_of(folder / "chunks")
    larger = replace(old.design, replications=old.replications + 1)
    monkeypatch.setattr(version, "CHANGES", (version.EngineChange(2, "all is new", bool),))
    with pytest.raises(InputError, match=r"version 1 of the simulator, and this is version 2.*fit"):
        run_campaign(nine_station, larger, folder, seed=old.seed, jobs=1)
    assert open_campaign(folder).digest == old.digest
    monkeypatch.undo()  # no change since version 1 affects this fab
    assert run_campaign(nine_station, larger, folder, seed=old.seed, jobs=1).complete
    assert files_of(folder / "chunks").items() > before.items()

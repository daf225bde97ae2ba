"""The folder's lock, where the file system has no locks or the reader may not write."""

import errno
import os
import time
from pathlib import Path

import pytest

from fabsim import InputError
from fabsim.campaign import lock
from fabsim.campaign.lock import is_running, lock_folder

fcntl = pytest.importorskip("fcntl")


@pytest.fixture(params=[errno.ENOSYS, errno.ENOLCK])
def no_flock(request, monkeypatch):
    def flock(*_):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(lock, "_HEARTBEAT_SECONDS", 0.02)


def test_without_flock_a_live_run_is_seen_and_keeps_others_out(no_flock, tmp_path):
    with lock_folder(tmp_path):
        assert is_running(tmp_path)
        with pytest.raises(InputError, match="another process"), lock_folder(tmp_path):
            pass
        assert is_running(tmp_path)
    assert not is_running(tmp_path)


def test_without_flock_a_killed_run_leaves_nothing_to_clear(no_flock, tmp_path, monkeypatch):
    with lock_folder(tmp_path):
        left_by_a_kill = (tmp_path / ".lock").read_bytes()
    (tmp_path / ".lock").write_bytes(left_by_a_kill)
    os.utime(tmp_path / ".lock", (time.time() - 60,) * 2)
    assert not is_running(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(lock, "_SILENCE_SECONDS", 0.1)
        with lock_folder(tmp_path):
            patch.undo()
            assert is_running(tmp_path)


@pytest.mark.parametrize("may_read", [True, False])
def test_a_reader_who_may_not_write_sees_the_run(tmp_path, monkeypatch, may_read):
    # Permissions would not stop root, so the calls themselves refuse.
    path_open = Path.open

    def refuse(*_):
        raise PermissionError(errno.EACCES, "Permission denied")

    def read_only(path, mode):
        return path_open(path, mode) if may_read and mode == "rb" else refuse()

    with monkeypatch.context() as patch:
        with lock_folder(tmp_path):
            patch.setattr(os, "open", refuse)
            patch.setattr(Path, "open", read_only)
            assert is_running(tmp_path)
        assert not is_running(tmp_path)


def test_one_reader_does_not_take_another_for_a_run(tmp_path):
    with lock_folder(tmp_path):
        pass
    with (tmp_path / ".lock").open("rb") as other:
        fcntl.flock(other, fcntl.LOCK_SH)
        assert not is_running(tmp_path)

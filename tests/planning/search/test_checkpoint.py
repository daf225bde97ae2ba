"""What a search has worked out survives failed saves and failed searches."""

import errno
import os

import pytest

from fabsim import FabplanWarning, InputError
from fabsim.engine import version
from planning.search import checkpoint as module
from planning.search.checkpoint import Checkpoint, open_checkpoint


@pytest.fixture
def path(tmp_path, monkeypatch):
    """Of a checkpoint that has one entry, and is saved at each new one."""
    monkeypatch.setattr(module, "_SAVE_EVERY_SECONDS", -1)
    Checkpoint(tmp_path / "search.json", "inputs")["first"] = 1
    return tmp_path / "search.json"


def fill_disk(monkeypatch):
    def fsync(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)


def test_a_failed_save_ends_neither_the_search_nor_the_good_checkpoint(path, monkeypatch):
    with (
        pytest.warns(FabplanWarning, match="No space left.*goes on") as warned,
        open_checkpoint(path, "inputs") as checkpoint,
    ):
        fill_disk(monkeypatch)
        checkpoint["second"], checkpoint["third"] = 2, 3
        assert Checkpoint(path, "inputs")["first"] == 1
    assert len(warned) == 1


def test_ctrl_c_on_a_full_disk_does_not_claim_to_have_saved(path, monkeypatch):
    with (
        pytest.warns(FabplanWarning),
        pytest.raises(KeyboardInterrupt, match="from its last save"),
        open_checkpoint(path, "inputs"),
    ):
        fill_disk(monkeypatch)
        raise KeyboardInterrupt
    assert Checkpoint(path, "inputs")["first"] == 1


@pytest.mark.parametrize("error", [InputError, MemoryError])
def test_a_failed_search_can_resume_and_blocks_no_other(path, error):
    with pytest.raises(error), open_checkpoint(path, "inputs"):
        raise error("out of memory")
    assert Checkpoint(path, "inputs")["first"] == 1
    assert "first" not in Checkpoint(path, "mended inputs")


def test_results_of_another_simulator_are_not_mixed_in(path, monkeypatch):
    monkeypatch.setattr(version, "CHANGES", (version.EngineChange(99, "all is new", bool),))
    with pytest.raises(InputError, match=r"this is version 99.*--restart"):
        Checkpoint(path, "inputs")

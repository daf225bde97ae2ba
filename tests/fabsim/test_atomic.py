import errno
import os
import stat

import pytest

from fabsim import InputError
from fabsim.files.atomic import atomic_write, write_text


@pytest.mark.parametrize(
    ("fault", "raised"),
    [
        (OSError(errno.ENOSPC, "No space left"), InputError),
        (KeyboardInterrupt(), KeyboardInterrupt),
    ],
)
def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, fault, raised):
    path = tmp_path / "plan.csv"
    write_text(path, "old")
    with pytest.raises(raised), atomic_write(path) as file:
        file.write(b"half of the new")
        raise fault
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


posix = pytest.mark.skipif(os.name != "posix", reason="needs links, modes and pipes")


@posix
@pytest.mark.parametrize("exists", [True, False])
def test_a_link_stays_and_its_target_is_written(tmp_path, exists):
    target, link = tmp_path / "shared" / "plan.csv", tmp_path / "plan.csv"
    target.parent.mkdir()
    if exists:
        target.write_text("old")
    link.symlink_to("shared/plan.csv")
    write_text(link, "new")
    assert link.is_symlink()
    assert target.read_text() == "new"


@posix
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o666])
def test_permissions_are_kept_and_never_wider_meanwhile(tmp_path, mode):
    path = tmp_path / "plan.csv"
    path.touch()
    path.chmod(mode)
    with atomic_write(path) as file:
        assert not stat.S_IMODE(os.fstat(file.fileno()).st_mode) & ~mode
    assert stat.S_IMODE(path.stat().st_mode) == mode


@posix
def test_the_group_is_kept(tmp_path):
    path = tmp_path / "plan.csv"
    path.touch()
    others = {12345} if os.geteuid() == 0 else set(os.getgroups()) - {path.stat().st_gid}
    if not others:
        pytest.skip("needs a user in two groups")
    os.chown(path, -1, min(others))
    write_text(path, "new")
    assert path.stat().st_gid == min(others)


def test_a_write_protected_file_is_not_replaced(tmp_path, monkeypatch):
    path = tmp_path / "plan.csv"
    path.write_text("approved")
    monkeypatch.setattr(os, "access", lambda *_: False)  # a mode would not stop root
    with pytest.raises(InputError, match="write-protected"):
        write_text(path, "new")
    assert path.read_text() == "approved"


@posix
def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with os.fdopen(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write_text(pipe, "lots")
        assert reader.read() == b"lots"
    assert pipe.is_fifo()


def test_a_long_name_in_another_script_can_be_written(tmp_path):
    write_text(path := tmp_path / ("計" * 80 + ".csv"), "new")
    assert path.read_text() == "new"

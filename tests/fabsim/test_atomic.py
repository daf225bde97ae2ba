import errno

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

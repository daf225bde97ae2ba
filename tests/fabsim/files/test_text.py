import warnings

import pytest

from fabsim import FabplanWarning
from fabsim.files.text import read_text


def test_a_guessed_code_page_is_shown_with_a_name_that_it_affects(tmp_path):
    (path := tmp_path / "fab.toml").write_bytes('name = "Gerät"'.encode("cp1252"))
    with pytest.warns(FabplanWarning, match="'Gerät'.*UTF-8"):
        assert read_text(path) == 'name = "Gerät"'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_unicode_needs_no_guess(tmp_path, encoding):
    (path := tmp_path / "fab.toml").write_bytes("Диод".encode(encoding))
    with warnings.catch_warnings(action="error"):
        assert read_text(path) == "Диод"

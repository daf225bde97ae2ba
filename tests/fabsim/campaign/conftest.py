import shutil

import pytest

from fabsim import run_campaign
from fabsim.campaign import work
from tests.fabsim.campaign.small import TINY_CHUNKS, small_design


@pytest.fixture
def tiny_chunks(monkeypatch):
    monkeypatch.setattr(work, "_CHUNK_STEPS", TINY_CHUNKS)


@pytest.fixture(scope="session")
def finished(nine_station, tmp_path_factory):
    """The small campaign, in several chunks for each profile. Do not change its folder."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(work, "_CHUNK_STEPS", TINY_CHUNKS)
        folder = tmp_path_factory.mktemp("finished")
        return run_campaign(nine_station, small_design(nine_station), folder, jobs=1)


@pytest.fixture
def copy(finished, tmp_path):
    """A copy of the small campaign's folder."""
    return shutil.copytree(finished.folder, tmp_path / "copy")

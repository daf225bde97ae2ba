"""Whatever is in a campaign's files, opening it gives the results or our own error."""

import io
import json
import zipfile

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from fabsim import InputError, limits, open_campaign, run_campaign
from fabsim.campaign.chunks import is_intact, read_chunk
from fabsim.campaign.records import read_record, write_record
from tests.spoiling import spoilt_bytes, spoilt_data

# Each example rewrites the file that it spoils.
rewriting = settings(max_examples=150, suppress_health_check=list(HealthCheck))


@rewriting
@given(data=st.data())
def test_a_spoilt_chunk_is_damaged_or_unchanged(finished, copy, data):
    chunk, manifest = finished.chunks[0][0], finished.manifest
    chunk.path(copy).write_bytes(data.draw(spoilt_bytes(chunk.path(finished.folder).read_bytes())))
    if is_intact(copy, manifest, chunk):
        for part in ("sums", "paths"):
            np.testing.assert_equal(
                read_chunk(copy, manifest, chunk, part),
                read_chunk(finished.folder, manifest, chunk, part),
            )


@rewriting
@given(data=st.data())
def test_a_spoilt_manifest_is_refused_or_unchanged(finished, copy, data):
    original = (finished.folder / "campaign.json").read_bytes()
    (copy / "campaign.json").write_bytes(data.draw(spoilt_bytes(original)))
    try:
        campaign = open_campaign(copy)
    except InputError as error:
        assert "campaign.json" in str(error)
        assert "\n" not in str(error)
    else:
        assert campaign.manifest.to_dict() == finished.manifest.to_dict()


@pytest.mark.filterwarnings("ignore::fabsim.FabplanWarning")
@settings(rewriting, max_examples=80)
@given(data=st.data())
def test_odd_content_under_a_good_checksum_is_no_traceback(finished, copy, data):
    content = data.draw(spoilt_data(finished.manifest.to_dict()))
    write_record(copy / "campaign.json", "campaign", content)
    try:
        campaign = open_campaign(copy)
    except InputError as error:
        assert "\n" not in str(error)
    else:
        assert len(campaign.digest) == 64


def test_chunks_are_plain_npz(finished):
    chunk = finished.chunks[0][0]
    with np.load(chunk.path(finished.folder), allow_pickle=False) as file:
        np.testing.assert_array_equal(file["paths_wip"], finished.paths(0).wip[: chunk.count])
        np.testing.assert_array_equal(file["sums_wip"], file["paths_wip"].sum(axis=0))


def test_a_pickled_array_is_never_loaded(finished, copy):
    class Marker:
        def __reduce__(self):
            return open, (str(copy / "unpickled"), "w")

    chunk = finished.chunks[0][0]
    with np.load(chunk.path(copy)) as file:
        arrays = dict(file)
    np.savez(
        chunk.path(copy), **{**arrays, "sums_wip": np.full(arrays["sums_wip"].shape, Marker())}
    )
    assert not is_intact(copy, finished.manifest, chunk)
    assert not (copy / "unpickled").exists()


def test_a_huge_shape_is_never_allocated(finished, copy):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "|u1", "fortran_order": False, "shape": (10**15,)}
    )
    chunk = finished.chunks[0][0]
    with zipfile.ZipFile(chunk.path(copy), "w") as archive:
        archive.writestr("stamp.npy", header.getvalue())
    assert not is_intact(copy, finished.manifest, chunk)


def test_a_newer_format_asks_for_an_upgrade(nine_station, finished, copy):
    record = json.loads((copy / "campaign.json").read_text())
    (copy / "campaign.json").write_text(json.dumps({**record, "format_version": 3}))
    with pytest.raises(InputError, match=r"format version 3.* upgrade"):
        open_campaign(copy)
    with pytest.raises(InputError, match=r"format version 3.* upgrade"):
        run_campaign(nine_station, finished.design, copy)


def test_a_record_too_large_to_read_is_not_written(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 500)
    with pytest.raises(InputError, match="over the limit"):
        write_record(tmp_path / "campaign.json", "campaign", {"lots": [0] * 500})
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_record_survives_an_editor(tmp_path, encoding):
    path, content = tmp_path / "record.json", {"b": [0.1, 1e-300, 3], "a": "é"}
    write_record(path, "model", content)
    text = json.dumps(json.loads(path.read_text()), indent=2, sort_keys=True, ensure_ascii=False)
    path.write_text(text, encoding, newline="\r\n")
    assert read_record(path, "model", "") == content

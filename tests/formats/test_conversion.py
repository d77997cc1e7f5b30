"""Every writer against every reader, and damaged files."""

import io
import pickle
import struct

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import stgae_jax as sj
from stgae_jax.formats.registry import FORMATS

SUFFIXES = [suffix for suffix in FORMATS if suffix not in (".txt", ".dat", ".ndjson")]


def recorded(folder, joints, **arrays):
    np.savez(folder / "source.npz", joints=joints, **{"fps": 50, "unit": "mm"} | arrays)
    return sj.read(folder / "source.npz")


@pytest.mark.parametrize("suffix", SUFFIXES)
@given(
    seed=st.integers(0, 999),
    frames=st.integers(1, 9),
    points=st.integers(1, 6),
    power=st.integers(-3, 3),
)
@settings(max_examples=12)
def test_what_is_written_is_read_back(scratch, suffix, seed, frames, points, power):
    rng, path = np.random.default_rng(seed), scratch / f"copy{suffix}"
    first, second = rng.normal(0, 10.0**power, (2, frames, points, 3))
    if suffix != ".bvh":
        first[1:][rng.random((frames - 1, points)) < 0.3] = np.nan
    recording = recorded(scratch, first)
    sj.write(path, recording)
    for expected in (first, second):
        copy = sj.read(path, order="points")
        added = len(copy.names) - points
        assert added == (suffix == ".bvh" and points > 1)
        assert_allclose(copy.joints[:, added:], expected, atol=1e-5 * 10.0**power)
        if suffix not in (".npy", ".mat"):
            assert copy.names[added:] == recording.names
            assert copy.fps == 50 or frames == 1
        if suffix == ".bvh":
            break
        copy.joints = second
        sj.write(path, copy)


@pytest.mark.parametrize("suffix", SUFFIXES)
@given(cut=st.floats(0, 1), place=st.floats(0, 1), junk=st.binary(max_size=4))
@settings(max_examples=40)
def test_a_damaged_file_is_read_or_refused_but_never_crashes(
    scratch, pair, suffix, cut, place, junk
):
    path = scratch / f"damaged{suffix}"
    sj.write(path, recorded(scratch, pair[:4, 0]))
    data = path.read_bytes()
    start = int(place**3 * len(data))
    path.write_bytes((data[:start] + junk + data[start + len(junk) :])[: int(2 * cut * len(data))])
    try:
        assert sj.read(path).joints.shape[2] == 3
    except sj.InputError as error:
        assert path.name in str(error)


@pytest.mark.parametrize("suffix", [".csv", ".json", ".jsonl", ".npz", ".parquet", ".xlsx", ".h5"])
def test_clips_times_and_unit_carry_over(tmp_path, pair, suffix):
    time = np.arange(30) % 18 / 50 + 0.003 * (np.arange(30) % 3)
    sj.write(tmp_path / f"copy{suffix}", recorded(tmp_path, pair[:, 0], time=time))
    copy = sj.read(tmp_path / f"copy{suffix}")
    assert (copy.clips, copy.unit) == ((slice(0, 18), slice(18, 30)), "mm")
    assert_allclose(copy.time, time, atol=1e-6)
    assert copy.parts[0].skeleton == sj.Skeleton.named("mediapipe21")


def test_a_trcs_time_runs_on_over_a_cut(tmp_path, pair):
    sj.write(tmp_path / "a.trc", recorded(tmp_path, pair[:, 0], time=np.arange(30) % 18 / 50))
    assert_allclose(sj.read(tmp_path / "a.trc").time, np.arange(30) / 50)


def test_a_name_like_a_formula_stays_text(tmp_path, pair):
    names = ("=1+1", "@cell")
    sj.write(tmp_path / "copy.csv", recorded(tmp_path, pair[:, 0, :2], joint_names=names))
    assert ",'=1+1_x" in (tmp_path / "copy.csv").read_text()
    assert sj.read(tmp_path / "copy.csv").names == names


@pytest.mark.parametrize("shape", [(30, 126), (30, 2, 21, 3), (30, 42, 3)])
def test_arrays_keep_their_shape_type_and_neighbours(tmp_path, pair, shape):
    np.savez(tmp_path / "a.npz", hands=pair.reshape(shape).astype(np.float32), labels=[1, 2])
    recording = sj.read(tmp_path / "a.npz")
    recording.joints += 1
    sj.write(tmp_path / "b.npz", recording)
    with np.load(tmp_path / "b.npz") as arrays:
        assert_array_equal(arrays["hands"], pair.reshape(shape).astype(np.float32) + 1, strict=True)
        assert arrays["labels"].tolist() == [1, 2]
    assert len(recording.parts) == 2


def test_pixels_alone_or_with_a_confidence_are_planar(tmp_path, pair):
    flat = recorded(tmp_path, pair[:, 1, :, :2].reshape(30, 42))
    recording = recorded(
        tmp_path, np.concatenate([pair[:, 1, :, :2], np.full((30, 21, 1), 0.9)], -1)
    )
    assert_array_equal(recording.joints, pair[:, 1] * (1, 1, 0))
    assert_array_equal(flat.joints, recording.joints)
    recording.joints += 1
    sj.write(tmp_path / "copy.npz", recording)
    assert (np.load(tmp_path / "copy.npz")["joints"][..., 2] == 0.9).all()


def test_nothing_is_unpickled(opened):
    file = io.BytesIO()
    np.save(file, np.array([{}], object))
    with pytest.raises(sj.InputError, match="unsafe"):
        opened(file.getvalue(), "file.npy")
    with pytest.raises(sj.InputError, match="another kind of file"):
        opened(pickle.dumps([1]), "file.npy")


def test_a_newer_npz_asks_for_an_upgrade(tmp_path, pair):
    with pytest.raises(sj.InputError, match="Upgrade"):
        recorded(tmp_path, pair[:, 0], format_version=2)


@pytest.mark.parametrize(
    ("suffix", "true", "claimed"),
    [
        (".npy", b"(4, 21, 3), }" + b" " * 9, b"(4000000000, 21, 3), }"),
        (".trc", b"\t4\t21\t", b"\t4000000000\t21\t"),
        (".bvh", b"Frames: 4", b"Frames: 4000000000"),
        (".c3d", struct.pack("<H", 21), struct.pack("<H", 30000)),
    ],
)
def test_a_header_that_claims_too_much_is_refused(tmp_path, opened, pair, suffix, true, claimed):
    sj.write(tmp_path / f"a{suffix}", recorded(tmp_path, pair[:4, 0]))
    with pytest.raises(sj.InputError, match="limit"):
        opened((tmp_path / f"a{suffix}").read_bytes().replace(true, claimed, 2), f"b{suffix}")


def test_a_failed_write_leaves_the_old_file_and_no_other(tmp_path, pair):
    recording, path = recorded(tmp_path, pair[:, 0]), tmp_path / "out" / "old.bvh"
    sj.write(path, recording)
    before, recording.joints[3, 4] = path.read_bytes(), np.nan
    with pytest.raises(sj.InputError, match="missing joint"):
        sj.write(path, recording)
    assert [file.read_bytes() for file in path.parent.iterdir()] == [before]

import json
import sys
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stgae_jax as sj
from stgae_jax.formats import files
from stgae_jax.formats.codecs import grid
from stgae_jax.formats.codecs.grid import parse_block
from stgae_jax.formats.numbers import formatter, spelled_rows
from stgae_jax.formats.text import Text

ODD = ["", " ", "nan", "-inf", " 2 ", "1e3", "Left", "NA", "1,5", "1.234", "1,234", "#", "\u22121"]
CELLS = st.one_of(st.integers(-99, 99).map(str), st.sampled_from(ODD))


@settings(max_examples=400)
@given(
    st.lists(st.lists(CELLS, min_size=1, max_size=4), min_size=1, max_size=3),
    st.sampled_from([(",", False), (";", True), (";", False), ("\t", True), ("", False)]),
)
def test_the_quick_parser_reads_what_the_careful_one_does(rows, style):
    lines = [(style[0] or " ").join(["7", *row] if not style[0] else row) for row in rows]
    table = grid.Grid(Text(lines, [], "utf-8", ""), *style)
    quick = table.numbers(range(len(lines)), 4)
    try:
        grid.parse_block = lambda *_: None
        careful = table.numbers(range(len(lines)), 4)
    finally:
        grid.parse_block = parse_block
    np.testing.assert_equal(quick, careful)


def test_gaps_labels_and_short_rows_stay_on_the_quick_path():
    values, wordy = parse_block([",1,,,Left", "2,3"], ",", False)
    np.testing.assert_equal(values[:, :3], [[np.nan, 1, np.nan], [2, 3, np.nan]])
    assert np.argwhere(wordy).tolist() == [[0, 4]]


def test_a_row_is_spelled_with_its_gaps():
    spell = formatter(np.array([[[0, 0, 0]], [[2e5, 0, 0]]]), "NaN", ",")
    assert spell([1.5, np.nan, -np.inf, -2]) == ["1,50", "NaN", "NaN", "-2,00"]


def test_a_file_that_cannot_fit_in_memory_is_refused_before_it_is_read(tmp_path, monkeypatch):
    assert 2**28 < files.machine_memory() < 2**50
    monkeypatch.setattr(files, "machine_memory", lambda: 10_000)
    (tmp_path / "take.json").write_bytes(b"x" * 2000)
    with pytest.raises(sj.InputError, match="GiB of memory"):
        sj.read(tmp_path / "take.json")


@given(st.integers(0, 2**32), st.integers(1, 12), st.integers(-6, 18))
def test_rows_spelled_at_once_are_those_that_python_spells(seed, decimals, power):
    rng = np.random.default_rng(seed)
    rows = [rng.normal(0, 10.0 ** (power - rng.integers(4)), rng.integers(1, 9)) for _ in range(5)]
    rows[1][0], rows[2][-1] = np.nan, -np.inf
    for row, line in zip(rows, spelled_rows(rows, decimals, "?", ",", ";"), strict=True):
        for value, cell in zip(row, line.split(";"), strict=True):
            own = f"{value:.{decimals}f}".replace(".", ",") if np.isfinite(value) else "?"
            # A tie may round either way.
            assert cell == own or abs(int(cell.replace(",", "")) - int(own.replace(",", ""))) == 1
            assert len(cell) == len(own)


@pytest.mark.parametrize("odd", ["", "nan", "N/A", "short"])
def test_a_long_table_is_read_alike_without_pyarrow(hand, tmp_path, monkeypatch, odd):
    names = [f"{name}_{axis}" for name in sj.Skeleton.named("mediapipe21").names for axis in "xyz"]
    joints = np.concatenate([hand, hand[-2:0:-1]] * 8).round(4)
    rows = [[*map(str, pose.ravel()), "7"] for pose in joints]
    rows[4500][60:] = [] if odd == "short" else [odd] * 3 + ["7"]
    joints[4500, 20] = np.nan
    (path := tmp_path / "a.csv").write_text("\n".join(map(",".join, [[*names, "take"], *rows])))
    recording = sj.read(path)
    np.testing.assert_allclose(recording.joints, joints, atol=1e-4)
    recording.joints += 1
    sj.write(path, recording)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    np.testing.assert_allclose(sj.read(path).joints, joints + 1, atol=1e-3)
    assert path.read_text().count(",7\n") == len(rows) - 1 - (odd == "short")


def test_json_can_be_written_twice_with_other_values(hand, tmp_path):
    frames = [{"hand": [dict(zip("xyz", x, strict=True)) for x in pose]} for pose in hand.tolist()]
    (path := tmp_path / "a.json").write_text(json.dumps({"take": {"frames": frames}}))
    recording = sj.read(path)
    sj.write(tmp_path / "b.json", replace(recording, joints=recording.joints + 1))
    sj.write(tmp_path / "c.json", recording)
    np.testing.assert_allclose(sj.read(tmp_path / "b.json").joints, hand + 1, atol=1e-3)
    assert (tmp_path / "c.json").read_bytes() == path.read_bytes()

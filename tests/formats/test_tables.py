import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import stgae_jax as sj
from stgae_jax.datasets.generator import generate_hand
from stgae_jax.formats.numbers import parse_number

NAMES = sj.Skeleton.named("mediapipe21").names


def wide(joints, pattern="{name}_{axis}", names=NAMES):
    header = [pattern.format(name=n, i=i, axis=a) for i, n in enumerate(names) for a in "xyz"]
    rows = [[f"{t / 30:.4f}", *pose.ravel(), "a b"] for t, pose in enumerate(joints)]
    return [["time", *header, "gesture"], *rows]


def long(pair):
    rows = [
        [t + 10, side, joint, *pair[t, hand, joint]]
        for t in range(len(pair))
        for hand, side in enumerate(("Left", "Right"))
        for joint in range(21)
        if np.isfinite(pair[t, hand, joint]).all()
    ]
    return [["Frame", "Hand", "Landmark", "X", "Y", "Z"], *rows]


def text(rows, separator=","):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def in_order(recording, part=0):
    return recording.joints[:, recording.parts[part].points]


SAVED_AS = {
    "marked": lambda t: t.encode("utf-8-sig"),
    "utf-16": lambda t: t.replace(",", "\t").encode("utf-16"),
    "code page": lambda t: t.replace("a b", "grüßen").encode("cp1252"),
    "crlf": lambda t: t.replace("\n", "\r\n"),
    "cr": lambda t: t.replace("\n", "\r"),
    "decimal commas": lambda t: t.replace(",", ";").replace(".", ","),
    "quoted decimal commas": lambda t: re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', t),
    "quoted": lambda t: re.sub(r"[^,\n]+", r'"\g<0>"', t).replace("a b", 'a,\n""b'),
    "spaces": lambda t: t.replace(",", " , "),
    "aligned": lambda t: t.replace("a b", "ab").replace(",", "   "),
    "upper case": str.upper,
    "title": lambda t: "Trial 3, left hand\n\n# exported\n" + t,
    "units row": lambda t: t.replace("\n", "\ns" + ",mm" * 63 + "\n", 1),
    "empty rows": lambda t: t.replace("b\n", "b\n\n,,,\n", 3) + ",,,\n\nEnd of file\n",
    "index": lambda t: "".join(
        f"{i - 1 if i else ''},{x}" for i, x in enumerate(t.splitlines(True))
    ),
    "reversed": lambda t: text(line.split(",")[::-1] for line in t.splitlines()),
    "r's row numbers": lambda t: "".join(
        f"{i}," * bool(i) + x for i, x in enumerate(t.splitlines(True))
    ),
    "numpy comment": lambda t: "# " + t,
}


@pytest.mark.parametrize("way", SAVED_AS)
def test_a_table_reads_the_same_however_it_was_saved(opened, rewritten, pair, way):
    saved = SAVED_AS[way](text(wide(pair[:, 0])))
    recording = opened(saved)
    assert_array_equal(in_order(recording), pair[:, 0])
    assert recording.fps == pytest.approx(30, 1e-3)

    original = saved.encode() if isinstance(saved, str) else saved
    assert rewritten(recording, recording.joints)[0] == original
    data, again = rewritten(recording, recording.joints + 0.5)
    assert_allclose(in_order(again), pair[:, 0] + 0.5, atol=1e-5)
    assert re.sub(rb"[-\d\0]", b"", data) == re.sub(rb"[-\d\0]", b"", original)


@pytest.mark.parametrize(
    "pattern",
    ["{axis}{i}", "{axis}_{name}", "Hand.{name}.pos.{axis}", "{name}{axis}", "lm {i} {axis} (mm)"],
)
def test_columns_are_found_in_any_spelling_and_order(opened, pair, pattern):
    order = np.random.default_rng(0).permutation(65)
    recording = opened(np.array(wide(pair[:, 0], pattern))[:, order].tolist())
    assert_array_equal(in_order(recording), pair[:, 0])
    assert recording.unit == ("mm" if "mm" in pattern else None)


@pytest.mark.parametrize("layout", ["mediapipe21", "mano21", "openxr26", "unity26", "nyu14"])
@pytest.mark.parametrize("lead", [0, 1, 2])
def test_without_a_header_the_bones_tell_the_layout(opened, layout, lead):
    joints = generate_hand(np.random.default_rng(1), 40, 50, layout).astype(float).round(2)
    rows = [[t, 1e12 + 20 * t][2 - lead :] + list(pose.ravel()) for t, pose in enumerate(joints)]
    recording = opened(text(rows, " "), "file.dat")
    assert_array_equal(opened([[*row, "", ""] for row in rows]).joints, joints)
    assert_array_equal(recording.joints, joints)
    assert [part.skeleton for part in recording.parts] == [sj.Skeleton.named(layout)]
    assert recording.fps == (50 if lead else None)


@pytest.mark.parametrize("key", [None, lambda row: row[1], lambda row: (-row[2], row[0])])
def test_a_long_table_is_read_in_any_order_of_rows(opened, pair, key):
    hands = pair.copy()
    hands[:8, 1] = np.nan
    header, *rows = long(hands)
    recording = opened([header, *(sorted(rows, key=key) if key else rows)], fps=25)
    assert [part.name for part in recording.parts] == ["left hand", "right hand"]
    assert_array_equal(recording.joints.reshape(hands.shape), hands)
    assert_allclose(recording.time, np.arange(10, 40) / 25)


def test_labels_are_the_same_in_any_spelling(opened, pair):
    rows = long(pair)
    rows[5][1:3], rows[50][1] = ["LEFT.", "4.0"], " left"
    assert_array_equal(opened(rows).joints.reshape(pair.shape), pair)


def test_a_filled_hand_gets_new_rows_in_a_long_table(opened, rewritten, pair):
    hands = pair.copy()
    hands[5:9, 0] = hands[-1, 1] = np.nan
    data, again = rewritten(opened(long(hands)), pair.reshape(30, 42, 3))
    assert_allclose(again.joints.reshape(pair.shape), pair, atol=1e-5)
    keys = [line.split(",")[:3] for line in data.decode().splitlines()]
    assert sorted(keys) == sorted([*map(str, row[:3])] for row in long(pair))


def test_a_row_for_each_hand(opened, pair):
    header, *rows = wide(pair.reshape(60, 21, 3))
    rows = [
        [i // 2, "Left" if i % 2 == 0 or i == 9 else "Right", *row[1:]]
        for i, row in enumerate(rows)
    ]
    recording = opened([["frame", "handedness", *header[1:]], *rows])
    assert_array_equal(recording.joints.reshape(pair.shape), pair)
    assert "one label" in recording.notes[0]


@pytest.mark.parametrize("labelled", [True, False])
@pytest.mark.parametrize("delay", [0, 0.0004])
def test_hands_in_alternate_rows_are_not_taken_for_one(opened, pair, labelled, delay):
    header, *rows = wide(pair.reshape(60, 21, 3))
    rows = [[i // 2 / 30 + i % 2 * delay, *row[1:-1], "LR"[i % 2]] for i, row in enumerate(rows)]
    recording = opened([[*header[:-1], "hand" if labelled else "note"], *rows])
    assert_array_equal(recording.joints.reshape(pair.shape), pair)
    assert recording.fps == pytest.approx(30)


def test_of_two_hands_with_one_label_the_nearer_keeps_it(opened, pair):
    rows = long(pair)
    rows[211:253] = [[row[0], "Left", *row[2:]] for row in rows[232:253] + rows[211:232]]
    assert_array_equal(opened(rows).joints.reshape(pair.shape), pair)


def test_hands_go_by_their_side_and_not_by_their_slot(opened, rewritten, pair):
    slots = np.concatenate([pair[:20], pair[20:, ::-1]]).reshape(30, 42, 3)
    header, *rows = wide(slots, names=[f"hand{h}_{i}" for h in (0, 1) for i in range(21)])
    rows = [row + ["Left", "Right"][:: 1 if t < 20 else -1] for t, row in enumerate(rows)]
    recording = opened([[*header, "hand0_label", "hand1_label"], *rows])
    assert_array_equal(recording.joints.reshape(pair.shape), pair)
    assert rewritten(recording, recording.joints)[0].decode().endswith(text(rows))

    header, *rows = long(pair)
    rows = [[*row, (row[1] == "Left") ^ (row[0] > 30)] for row in rows]
    assert len(opened([[*header, "hand_index"], *rows]).parts) == 2


def test_sorted_rows_and_a_row_of_averages(opened, pair):
    header, *rows = wide(pair[:, 0])
    assert_array_equal(opened([header, *rows[::-1], ["Average", *rows[0][1:]]]).joints, pair[:, 0])


PREAMBLES = {
    "vicon": "Devices\n1000\nFrame,Fx,Fy\n1,2,3\n\nTrajectories\n100\n,,S:A,,,S:B,,\n"
    "Frame,Sub Frame,X,Y,Z,X,Y,Z\n,,mm,mm,mm,mm,mm,mm\n",
    "motive": "Format Version,1.23,Capture Frame Rate,200,Export Frame Rate,100,Length Units,"
    "Millimeters\n\n,Type" + ",Marker" * 6 + "\n,Name,S:A,S:A,S:A,S:B,S:B,S:B\n,ID,1,1,1,2,2,2\n,"
    + ",Position" * 6 + "\nFrame,Other,X,Y,Z,X,Y,Z\n",
    "qualisys": "NO_OF_FRAMES,9\nFREQUENCY,100\nUNITS,mm\nMARKER_NAMES,S:A,S:B\n"
    "Frame,Other,S:A X,S:A Y,S:A Z,S:B X,S:B Y,S:B Z\n",
}  # fmt: skip


@pytest.mark.parametrize("system", PREAMBLES)
def test_a_marker_systems_preamble_gives_names_rate_and_unit(opened, pair, system):
    joints = pair[:, 1, :2]
    recording = opened(PREAMBLES[system] + text([t, 0, *x.ravel()] for t, x in enumerate(joints)))
    assert (recording.names, recording.fps, recording.unit) == (("S:A", "S:B"), 100, "mm")
    assert_array_equal(recording.joints, joints)


def test_keypoints_in_a_plane_under_a_header_of_several_rows(opened, rewritten):
    rows = [
        ["scorer", *["net"] * 6],
        ["bodyparts", *"aaabbb"],
        ["coords", *["x", "y", "likelihood"] * 2],
    ]
    recording = opened([*rows, [0, 1, 2, 0.9, 3, 4, 0.9], [1, 5, 6, 0.01, 7, 8, 0.9]])
    assert_array_equal(recording.joints, [[[1, 2, 0], [3, 4, 0]], [[np.nan] * 3, [7, 8, 0]]])
    assert b",0.01,14.0" in rewritten(recording, 2 * recording.joints)[0]


def test_euler_angles_are_left_and_that_is_said(opened):
    recording = opened([["a_x", "a_y", "a_z", "aRotX", "aRotY", "aRotZ"], [1, 2, 3, 0.5, 0.5, 0.5]])
    assert recording.names == ("a",)
    assert "rotations" in recording.notes[0]


def test_axis_by_axis_numbers_are_refused_until_the_order_is_given(opened, rewritten, pair):
    rows = wide(pair[:, 0].swapaxes(1, 2))
    with pytest.raises(sj.InputError, match="--order axes"):
        opened(rows)
    recording = opened(rows, order="axes")
    assert_array_equal(recording.joints, pair[:, 0])
    moved = pair[:, 0] + (np.arange(21) == 4)[:, None]
    assert_allclose(rewritten(recording, moved, order="axes")[1].joints, moved, atol=1e-5)


def test_pixels_and_depth_through_a_camera(opened, rewritten):
    camera = {"camera": (500, -500, 320, 240)}
    recording = opened("420 140 1000\n320 240 800\n", "uvd.txt", **camera)
    assert_array_equal(recording.joints[:, 0], [[200, 200, 1000], [0, 0, 800]])
    data, _ = rewritten(recording, recording.joints / 2, **camera)
    assert_allclose(np.array(data.split(), float), [420, 140, 500, 320, 240, 400])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("a_x,a_y,a_z\n", "no row"),
        ("t,a_x,a_y,a_z\n0,1,2,3\n1,1,about 2,3\n", "line 3, 'a_y' is 'about 2'"),
        ("a_x,a_y,a_z\n1,5,2,5,3,5\n", "decimal commas"),
        ("5,2,3,4\n1,2,3,5\n", "--columns 1-4:xy"),
        ('t,wrist\n0,"(1, 2, 3)"\n1,"(4, 5, 6)"\n2,about 2\n', "line 4, 'wrist_x' is 'about 2'"),
        (b"PK\x03\x04\x00\x00", "not text"),
        ("1," * 40000, "limit"),
    ],
    ids=range(8),
)
def test_what_cannot_be_read_names_its_cause(opened, content, cause):
    with pytest.raises(sj.InputError, match=cause):
        opened(content)


@given(st.floats(-1e7, 1e7), st.sampled_from(["{:.3f}", "{:,.3f}", "{:.9e}"]), st.booleans())
def test_numbers_in_any_locale(number, pattern, comma):
    spelled = pattern.format(number)
    local = spelled.translate(str.maketrans(",.-", ".,\u2212")) if comma else spelled
    assert parse_number(local, comma) == float(spelled.replace(",", ""))

"""Missing joints, clocks and names, which are judged alike in every format."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import stgae_jax as sj

HAND = sj.Skeleton.named("mediapipe21")
FINGERS = ("Thumb", "Index", "Middle", "Ring", "Pinky")


def table(joints, names=HAND.names, **columns):
    header = [*columns, *(f"{name}_{axis}" for name in names for axis in "xyz")]
    return [header] + [
        [*(c[t] for c in columns.values()), *x.ravel()] for t, x in enumerate(joints)
    ]


def lost_frames(recording):
    return np.isnan(recording.joints).all((1, 2)).nonzero()[0].tolist()


@pytest.mark.parametrize("cell", ["", "NaN", "-inf", "n/a", "#N/A", "None", 0, -1, -9999, None])
def test_every_spelling_of_a_lost_hand(opened, pair, cell):
    rows = table(pair[:, 0], frame=range(30))
    for row in rows[6:9]:
        row[1:] = [] if cell is None else [cell] * 63
    assert lost_frames(opened(rows)) == [5, 6, 7]


def test_empty_cells_are_a_lost_frame_where_nothing_else_counts_frames(opened, pair):
    rows = table(pair[:, 0])
    rows[3] = [""] * 63
    assert lost_frames(opened(rows)) == [2]


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [
        ("confidence", 0.9, 0.1),
        ("IsTracked", "True", "False"),
        ("hand_score", 95, 10),
        ("tracking_lost", 0, 1),
    ],
)
def test_a_column_says_that_the_hand_is_lost(opened, pair, name, good, bad):
    rows = table(pair[:, 0], **{name: [bad if t == 7 else good for t in range(30)]})
    assert lost_frames(opened(rows)) == [7]
    assert lost_frames(opened(rows, min_confidence=0)) == []


def test_a_column_that_would_discard_everything_is_named(opened, pair):
    assert lost_frames(opened(table(pair[:, 0], Score=range(30)))) == []
    with pytest.raises(sj.InputError, match=r"'tracked'.*--min-confidence"):
        opened(table(pair[:, 0], tracked=[0] * 30))


def test_confidence_counts_only_for_whom_it_names(opened, pair):
    names = [f"{side}_{name}" for side in ("left", "right") for name in HAND.names]
    columns = {"R_Tracked": [0] + [1] * 29, "left_wrist_conf": [1] * 29 + [0]}
    missing = np.isnan(opened(table(pair.reshape(30, 42, 3), names, **columns)).joints[..., 0])
    assert np.argwhere(missing).tolist() == [*([0, p] for p in range(21, 42)), [29, 0]]


def test_frozen_and_collapsed_hands_are_lost_but_a_resting_one_is_not(opened, pair):
    joints = pair[:, 0].copy()
    joints[11:14], joints[20] = joints[10], np.linspace(5, 9, 21)[:, None]
    assert lost_frames(opened(table(joints))) == [11, 12, 13, 20]
    gentle = pair[0, 0] + (np.arange(30) - 10).clip(0)[:, None, None] ** 3 / 100
    assert lost_frames(opened(table(gentle))) == []


def test_a_wrist_at_the_origin_is_kept_but_not_in_a_lost_frame(opened, pair):
    joints = pair[:, 0] - pair[:, 0, :1]
    joints[4] = joints[:, 8] = 0
    recording = opened(table(joints))
    assert lost_frames(recording) == [4]
    assert not recording.joints[5:, 0].any()
    assert np.isnan(recording.joints[:, 8]).all()

    away = pair[:, 1].copy()
    away[:, 0] = 0
    assert np.isnan(opened(table(away)).joints[:, 0]).all()


@pytest.mark.parametrize(
    "spell",
    [
        lambda t: t,
        lambda t: round(1.7e12 + 1e3 * t),
        lambda t: round(1.7e18 + 1e9 * t),
        lambda t: f"2025-03-12T16:16:{t:06.3f}",
        lambda t: f"0:00:{t:.3f}",
    ],
)
def test_time_in_any_unit_with_frames_absent(opened, pair, spell):
    seconds = np.delete(np.arange(33), [4, 9, 10]) / 40
    recording = opened(table(pair[:, 0], timestamp=list(map(spell, seconds))))
    assert recording.fps == pytest.approx(40, 1e-4)
    assert_allclose(recording.time - recording.time[0], seconds, atol=1e-5)


def test_no_rate_is_assumed_and_a_restart_begins_a_clip(opened, pair):
    rows = table(pair[:, 0], time=["2025-03-12 16:16:44"] * 30, sample=np.arange(30) % 20)
    assert (opened(rows).fps, opened(rows).clips) == (None, (slice(0, 20), slice(20, 30)))
    with pytest.raises(sj.InputError, match="--fps"):
        sj.denoise_recording(opened(rows))


def test_an_unclear_time_unit_asks_for_the_flag(opened, pair):
    rows = table(pair[:, 0], time=np.arange(30) * 400)
    with pytest.raises(sj.InputError, match="--time-unit"):
        opened(rows)
    assert opened(rows, time_unit="ms").fps == 2.5


@pytest.mark.parametrize(
    ("layout", "names"),
    [
        (
            "mediapipe21",
            [
                "mixamorig:LeftHand",
                *(f"mixamorig:LeftHand{f}{i}" for f in FINGERS for i in range(1, 5)),
            ],
        ),
        (
            "openxr26",
            [f"XR_HAND_JOINT_{n.upper()}_EXT" for n in sj.Skeleton.named("openxr26").names],
        ),
        (
            "webxr25",
            [n.replace("_", "-phalanx-") + ".L" for n in sj.Skeleton.named("webxr25").names],
        ),
        (
            "leap26",
            [
                "Leap_Root",
                "RightHand",
                *(f"RightHand{f}{i}" for f in FINGERS for i in range(1 + (f == "Thumb"), 6)),
            ],
        ),
    ],
)
def test_names_give_the_layout_and_its_order(opened, layout, names):
    recording = opened(table(np.full((1, len(names), 3), np.nan), sorted(names), frame=[0]))
    (part,) = recording.parts
    assert part.skeleton == sj.Skeleton.named(layout)
    assert [recording.names[point] for point in part.points] == names


def test_a_body_and_other_points_beside_a_hand(opened, pair):
    body = [f"{side}_{x}" for side in ("left", "right") for x in ("shoulder", "elbow", "hip")]
    names = [*body, "cup", *(f"left_hand_{name}" for name in HAND.names)]
    hand, torso = opened(table(pair.reshape(30, 42, 3)[:, 14:], names)).parts
    assert (hand.name, hand.points.tolist()) == ("left hand", list(range(7, 28)))
    assert (torso.name, torso.skeleton.parents) == ("body", (2, 0, -1, 5, 3, 2))


def test_a_skeleton_file_picks_points_by_name(opened, pair, tmp_path):
    path, rows = tmp_path / "arm.json", table(pair[:, 0, :4], "dcba")
    path.write_text(json.dumps({"parents": [-1, 0, 1], "names": ["a", "b", "d"]}))
    assert_array_equal(opened(rows, skeleton=path).parts[0].points, [3, 2, 0])
    with pytest.raises(sj.InputError, match="has 4 joints"):
        opened(rows, skeleton="openxr26")
    path.write_text('{"bones": []}')
    with pytest.raises(sj.InputError, match="JSON with parents"):
        opened(rows, skeleton=path)

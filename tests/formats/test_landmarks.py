import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import stgae_jax as sj

NAMES = sj.Skeleton.named("mediapipe21").names
SIDES = ("Left", "Right")


def seen(frame):
    return [
        (side, x.tolist()) for side, x in zip(SIDES, frame, strict=True) if np.isfinite(x).all()
    ]


def objects(hand):
    return [dict(zip("xyz", point, strict=True), visibility=0) for point in hand]


def by_side(frame, spell, absent):
    return dict.fromkeys(SIDES, absent) | {side: spell(hand) for side, hand in seen(frame)}


SHAPES = {
    "nested lists": lambda pair: [[hand for _, hand in seen(frame)] for frame in pair],
    "by index": lambda pair: {
        "word": [
            {"Frame Number": t} | by_side(frame, lambda hand: dict(enumerate(hand)), [])
            for t, frame in enumerate(pair)
        ]
    },
    "by name": lambda pair: [
        by_side(frame, lambda hand: dict(zip(NAMES, objects(hand), strict=True)), None)
        for frame in pair
    ],
    "flat": lambda pair: [by_side(frame, lambda x: np.ravel(x).tolist(), []) for frame in pair],
    "labelled": lambda pair: {
        "size": [640, 480],
        "frames": [
            {
                "hands": [{"handedness": s, "landmarks": objects(x)} for s, x in seen(frame)][
                    :: -1 if t % 2 else 1
                ]
            }
            for t, frame in enumerate(pair)
        ],
    },
    "sides in a list of their own": lambda pair: [
        {
            "hand_landmarks": [objects(hand) for _, hand in hands],
            "handedness": [[{"category_name": side, "score": 0.9}] for side, _ in hands],
        }
        for hands in (seen(frame)[:: -1 if t > 9 else 1] for t, frame in enumerate(pair))
    ],
    "a record for each hand": lambda pair: [
        {"type": "settings", "camera": 0},
        *(
            {"time": t / 30 + 1e-4 * len(side), "hand": side, "landmarks": hand}
            for t, frame in enumerate(pair)
            for side, hand in seen(frame)
        ),
    ],
    "a list for each axis": lambda pair: [
        by_side(frame, lambda x: dict(zip("xyz", np.transpose(x).tolist(), strict=True)), {})
        for frame in pair
    ],
    "pandas' split": lambda pair: {
        "columns": [f"{side}_{i}_{axis}" for side in SIDES for i in range(21) for axis in "xyz"],
        "data": pair.reshape(30, -1).tolist(),
    },
    "pandas' columns": lambda pair: {
        f"{SIDES[hand]}_{i}_{'xyz'[axis]}": dict(enumerate(pair[:, hand, i, axis]))
        for hand, i, axis in np.ndindex(2, 21, 3)
    },
    "frames as keys": lambda pair: {f"frame_{t}": dict(seen(x)) for t, x in enumerate(pair)},
    "a track for each hand": lambda pair: {
        side: [dict(seen(frame)).get(side) for frame in pair] for side in SIDES
    },
    "records": lambda pair: [
        {"frame": t, "hand": side, "landmark": joint} | point
        for t, frame in enumerate(pair)
        for side, hand in seen(frame)
        for joint, point in enumerate(objects(hand))
    ],
}


@pytest.mark.parametrize("shape", SHAPES)
def test_any_shape_is_read_and_its_absent_hands_can_be_filled(opened, rewritten, pair, shape):
    hands = pair.copy()
    hands[3:6, 1] = np.nan
    source = json.dumps(SHAPES[shape](hands), indent=2)
    recording = opened(source, "file.json")
    assert_array_equal(recording.joints.reshape(pair.shape), hands)
    assert [part.skeleton for part in recording.parts] == [sj.Skeleton.named("mediapipe21")] * 2
    assert rewritten(recording, recording.joints)[0].decode() == source
    _, again = rewritten(recording, pair.reshape(30, 42, 3) + 1)
    assert_allclose(again.joints.reshape(pair.shape), pair + 1, atol=1e-5)


def test_json_lines_keep_their_other_members(opened, rewritten, pair):
    frames = [
        {
            "timestamp": 20_000_000 * t,
            "joints": x.tolist(),
            "tracked": t != 4,
            "wristRotation": [0, 0, 90],
        }
        for t, x in enumerate(pair[:, 0])
    ]
    recording = opened("// log\n" + "\n\n".join(map(json.dumps, frames)), "file.jsonl")
    assert (recording.fps, len(recording.names)) == (50, 21)
    assert np.isnan(recording.joints).any((1, 2)).nonzero()[0].tolist() == [4]
    assert "wristRotation" in recording.notes[0]
    data, _ = rewritten(recording, pair[:, 1])
    again = [json.loads(line) for line in data.splitlines()[1::2]]
    assert again == [
        frame | {"joints": x.tolist()} for frame, x in zip(frames, pair[:, 1], strict=True)
    ]


def test_several_recordings_in_one_file_are_clips(opened, pair):
    words = {"fps": 24, "hello": pair[:20, 0].tolist(), "bye": pair[20:, 1].tolist()}
    recording = opened(json.dumps(words), "file.json")
    assert (recording.clips, recording.fps) == ((slice(0, 20), slice(20, 30)), 24)


def test_openpose_keypoints_are_planar_with_a_confidence(opened, pair):
    points = pair[:, 0].copy()
    points[..., 2] = np.where(np.arange(21) == 8, 0.05, 0.8)
    frames = [{"people": [{"hand_left_keypoints_2d": x.ravel().tolist()}]} for x in points]
    recording = opened(json.dumps(frames), "file.json")
    assert np.isnan(recording.joints[:, 8]).all()
    assert_array_equal(recording.joints[:, :8], points[:, :8] * (1, 1, 0))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('[{"p": [1, 2, 3]}, {"p": [1, 2', "cut off"),
        ('{"name": "x"}', "No landmarks"),
        ('[{"p": [1, "two", 3]}]', "'p_y' is 'two', which is no number"),
        ("[" * 200 + "]" * 200, "nested"),
        ("[" * 100_000, "nested"),
    ],
    ids=range(5),
)
def test_what_cannot_be_read_names_its_cause(opened, content, cause):
    with pytest.raises(sj.InputError, match=cause):
        opened(content, "file.json")

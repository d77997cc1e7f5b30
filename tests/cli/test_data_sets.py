"""A folder of short clips, as sign-language data sets have them, and arrays of their shapes."""

import csv
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import stgae_jax as sj
from stgae_jax.cli import main
from stgae_jax.datasets.film.takes import EXAMPLES

RUN = ["denoise", "clips", "-o", "clean", "--fps=30", "--summary", "summary.csv"]


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def clips():
    """MediaPipe's real landmarks on the example films, in clips of 48 frames."""
    films = [np.nan_to_num(np.load(path)["image"]) for path in sorted(EXAMPLES.glob("*.npz"))]
    return [clip for film in films for clip in np.split(film, 4) if clip.any((1, 2)).mean() > 0.5]


def save(name, first, second):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    np.save(name, np.hstack([first, second]).reshape(-1, 126))


def summary():
    with Path("summary.csv").open() as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("skeleton", [None, "mediapipe21"])
@pytest.mark.parametrize("scale", [1, [640, 480, 640]])
def test_a_clip_with_zeros_for_one_hand_opens_as_two_hands(clips, skeleton, scale):
    for number, clip in enumerate(clips):
        hands = [clip / scale, 0 * clip][:: (-1) ** number]
        save("a.npy", *hands)
        recording = sj.read("a.npy", skeleton, 30)
        assert [len(part.points) for part in recording.parts] == [21, 21]
        assert_allclose(np.nan_to_num(recording.joints), np.hstack(hands))


def test_the_summary_names_the_doubtful_clips_and_no_good_one(clips, capsys):
    rng, zeros = np.random.default_rng(0), 0 * clips[0]
    for number, clip in enumerate(clips):
        save(f"clips/good/{number}.npy", clip, zeros)
    save("clips/junk.npy", *rng.uniform(0, 600, (2, *zeros.shape)))
    save("clips/empty.npy", zeros, zeros)
    save(
        "clips/noisy.npy",
        clips[0] + rng.normal(0, 0.5 * clips[0].std(1).mean(), zeros.shape),
        zeros,
    )
    Path("clips/broken.npy").write_bytes(b"\x93NUMPY")
    Path("clips/labels.csv").write_text("file,start,end,signer\n" + "a.npy,1.5,2.5,3.25\n" * 9)
    Path("clips/signers.csv").write_text("clip,signer\njunk,ann\nnoisy,bo\n")

    assert main(RUN) == 2
    said = capsys.readouterr()
    assert said.out.count("\n") == 1 and "4 are doubtful" in said.out
    assert said.err.count("Passed over") == 2 and "1 of the files failed" in said.err
    rows = summary()
    doubts = {row["file"]: row["doubtful"] for row in rows if row["doubtful"]}
    assert set(doubts) == {"junk.npy", "empty.npy", "noisy.npy", "broken.npy"}
    assert "nothing is seen" in doubts["empty.npy"] and "very noisy" in doubts["noisy.npy"]
    assert [row["file"] for row in rows if row["error"]] == ["broken.npy"]
    seen, unseen = (row for row in rows if row["file"] == "good/0.npy")
    assert (seen["frames"], unseen["missing"]) == ("48", "1")
    assert 0 < float(seen["moved"]) < 5

    Path("clips/broken.npy").unlink()
    assert main(RUN) == 0
    assert "Skipping" in capsys.readouterr().out
    assert summary() == [row for row in rows if not row["error"]]


def test_junk_is_doubtful_also_when_it_is_said_to_be_a_hand():
    save("clips/junk.npy", *np.random.default_rng(0).uniform(0, 600, (2, 48, 21, 3)))
    assert main([*RUN, "--skeleton=mediapipe21"]) == 0
    assert all(row["doubtful"] for row in summary())


@pytest.mark.parametrize("lookahead", [None, 0])
def test_an_array_may_have_several_hands_or_two_dimensions(hand, lookahead):
    def clean(joints, **options):
        return sj.denoise(joints, "mediapipe21", 30, lookahead=lookahead, **options)

    truth = np.stack([hand[:100], hand[150:250] + 400], 1)
    both = truth + np.random.default_rng(0).normal(0, 2, truth.shape)
    alone = np.stack([clean(both[:, k]) for k in range(2)], 1)
    both[40:50] = both[40:50, ::-1].copy()
    assert_allclose(clean(both, confidence=np.ones((100, 2))), alone, atol=0.05)
    both[:, 1] = 0
    assert np.isnan(clean(both[:40])[:, 1]).all()

    flat = clean(both[:40, 0, :, :2])
    assert_allclose(flat, clean(both[:40, 0] * [1, 1, 0])[..., :2])
    with pytest.raises(sj.InputError, match="a batch of clips"):
        clean(both.swapaxes(0, 1))

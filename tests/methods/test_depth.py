"""The depth prior, on films that it never learned from."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from runs import evaluated, log_of, options_of, train

import stgae_jax as sj
from stgae_jax.cli import main
from stgae_jax.datasets.film.lens import SIZE, projected
from stgae_jax.datasets.film.takes import EXAMPLES, read_films
from stgae_jax.methods.depth.api import LABEL_ODDS, estimate_depth, summarise_clip
from stgae_jax.methods.depth.evaluation import errors
from stgae_jax.models.weights import open_model, write_model

FILMS = read_films(EXAMPLES)
MIRROR = np.array([-1, 1, 1], np.float32)


@pytest.fixture(scope="module")
def landmarks():
    return FILMS[0].image


@pytest.fixture(scope="module")
def corrected(landmarks):
    return sj.correct_depth(landmarks, 30, "right")


def share_of_errors_left(**options):
    """Return the errors of depth and of angles after the correction, over those before it."""
    ratios = []
    for film in FILMS:
        seen, truth = np.isfinite(film.score), projected(film.joints)
        result = sj.correct_depth(film.image, film.fps, **options)
        ratios.append(errors(result[seen], truth[seen]) / errors(film.image[seen], truth[seen]))
    return np.exp(np.log(ratios).mean(0))


def test_depth_and_angles_get_truer_and_the_network_does_it(tmp_path):
    depth, angles = share_of_errors_left()
    assert depth < 0.75 and angles < 0.9
    model = open_model("depth")
    write_model(
        tmp_path / "off.npz", model._replace(variables=jax.tree.map(np.zeros_like, model.variables))
    )
    np.testing.assert_allclose(share_of_errors_left(model=tmp_path / "off.npz"), 1, atol=1e-3)


def test_the_picture_and_the_wrist_stay(landmarks, corrected):
    np.testing.assert_array_equal(corrected[..., :2], landmarks[..., :2])
    np.testing.assert_array_equal(corrected[:, 0], landmarks[:, 0])
    assert corrected.dtype == landmarks.dtype


@given(zoom=st.floats(0.2, 8), turn=st.floats(0, 6), shift=st.floats(0, 3000), left=st.booleans())
def test_place_size_turn_and_side_do_not_matter(landmarks, corrected, zoom, turn, shift, left):
    cos, sin = np.cos(turn), np.sin(turn)
    axes = zoom * np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]]) * (MIRROR if left else 1)
    moved = sj.correct_depth(landmarks @ axes + [shift, shift, 0], 30, "left" if left else "right")
    np.testing.assert_allclose(moved[..., 2] / zoom, corrected[..., 2], atol=0.1)


@pytest.mark.parametrize("side", [None, "left"])
def test_the_shape_tells_the_side_without_a_label_or_against_it(side):
    assert share_of_errors_left(side=side)[0] < 0.85


def test_a_track_that_jumps_to_the_other_hand_is_not_harmed(landmarks):
    both = np.concatenate([landmarks, landmarks * MIRROR + [640, 0, 0]])
    changed = sj.correct_depth(both, 30)
    truth = projected(FILMS[0].joints)
    for half in (slice(len(truth)), slice(len(truth), None)):
        before, after = (np.nanmean(np.abs(x[half, :, 2] - truth[..., 2])) for x in (both, changed))
        assert after < 1.05 * before


def test_it_expects_larger_errors_where_it_makes_them():
    model, expected, made = open_model("depth"), [], []
    for film in FILMS:
        seen, tracked = np.isfinite(film.score), film.in_mm()
        estimate = estimate_depth(
            model, tracked, film.fps, summarise_clip(model, tracked, film.fps, LABEL_ODDS)
        )
        miss = estimate.depth - film.joints[..., 2]
        made.append(np.abs(miss - miss.mean(1, keepdims=True))[seen].ravel())
        expected.append(np.sqrt(estimate.variance[seen] / 2).ravel())
    expected, made = np.concatenate(expected), np.concatenate(made)
    uncertain = expected > np.median(expected)
    assert made[uncertain].mean() > 1.3 * made[~uncertain].mean()
    assert 0.5 < made.mean() / expected.mean() < 2


@pytest.mark.parametrize("blank", [np.nan, 0, -1])
def test_a_lost_hand_stays_as_it_was_and_harms_no_other_frame(landmarks, corrected, blank):
    gappy = landmarks.copy()
    gappy[50:70] = blank
    result = sj.correct_depth(gappy, 30, "right")
    np.testing.assert_array_equal(result[50:70], gappy[50:70])
    kept = np.r_[:50, 70 : len(gappy)]
    assert np.nanmean(np.abs(result - corrected)[kept]) < 0.2 * np.nanmean(
        np.abs(landmarks - corrected)
    )


@pytest.mark.parametrize("joint", [0, 8])
def test_a_lost_joint_does_not_make_the_others_jump(landmarks, corrected, joint):
    gappy = landmarks.copy()
    gappy[50:55, joint] = np.nan
    result = sj.correct_depth(gappy, 30, "right")
    np.testing.assert_array_equal(np.isnan(result), np.isnan(gappy))
    moved, change = (np.nanmean(np.abs(x - corrected)[50:55]) for x in (result, landmarks))
    assert moved < 0.3 * change


def test_any_length_works_and_chunks_leave_no_seam(landmarks):
    whole = landmarks[np.isfinite(landmarks).all((1, 2))][:100]
    result = sj.correct_depth(np.tile(whole, (7, 1, 1)), 30, "right").reshape(7, 100, 21, 3)
    np.testing.assert_allclose(result[2:6], result[[1] * 4], atol=0.01)
    assert np.abs(sj.correct_depth(whole[:1], 30, "right") - whole[:1]).max() > 1
    assert np.isnan(sj.correct_depth(np.nan * whole, 30)).all()


def test_it_works_under_jit_vmap_and_grad(landmarks):
    clips = np.stack([landmarks[:40], landmarks[100:140]])
    clips[0, 5], clips[1, 7:9, 12] = np.nan, np.nan

    def total(clip):
        result = sj.correct_depth(clip, 30, "right")
        return jnp.nansum(result[..., 2]), result

    slopes, results = jax.jit(jax.vmap(jax.grad(total, has_aux=True)))(clips)
    np.testing.assert_allclose(
        results, [sj.correct_depth(x, 30, "right") for x in clips], atol=0.05
    )
    assert np.isfinite(slopes).all() and np.abs(slopes[..., :2]).max() > 0.1


OTHER_POINTS = {
    "world landmarks": FILMS[0].world / 1000,
    "a headset": FILMS[0].joints / 1000,
    "2D points": FILMS[0].image * [1, 1, 0],
    "x is in pixels and z is not": FILMS[0].image / [1, 1, SIZE[0]],
}


@pytest.mark.parametrize("kind", OTHER_POINTS)
def test_other_points_are_refused_by_name(kind, tmp_path, refusal):
    with pytest.raises(sj.InputError, match=kind):
        sj.correct_depth(OTHER_POINTS[kind], 30)
    np.save(tmp_path / "hand.npy", OTHER_POINTS[kind])
    options = "--skeleton", "mediapipe21", "--fps", 30, "--correct-depth"
    for command in ("denoise", "fit"):
        assert kind in refusal(command, tmp_path / "hand.npy", "-o", tmp_path / "out.csv", *options)
    assert not (tmp_path / "out.csv").exists()


def test_markers_that_pass_near_a_depth_of_zero_are_fitted_where_they_are(tmp_path):
    joints = FILMS[0].joints[:20]
    joints = (
        joints - joints[:, :1] * [0, 0, 1] + np.linspace([300, 300, -8], [300, 300, 8], 20)[:, None]
    )
    np.save(tmp_path / "markers.npy", joints)
    words = [
        "fit",
        tmp_path / "markers.npy",
        "--skeleton",
        "mediapipe21",
        "-o",
        tmp_path / "fit.npy",
    ]
    assert main([str(word) for word in words]) == 0
    assert np.abs(np.load(tmp_path / "fit.npy") - joints).mean() < 2


def test_bad_arguments_are_refused(landmarks):
    for arguments, cause in [
        ((landmarks[..., :2], 30), "2D points"),
        ((landmarks[:, :20], 30), r"\(T, 21, 3\)"),
        ((landmarks / [640, 480, 640], 30), "Give pixels"),
        ((landmarks, 0), "fps"),
        ((landmarks, 30, "Right"), "side"),
    ]:
        with pytest.raises(sj.InputError, match=cause):
            sj.correct_depth(*arguments)


def test_a_file_is_corrected_when_that_is_asked_for(landmarks, tmp_path, refusal):
    sides, truth = np.array([*SIZE, SIZE[0]]), projected(FILMS[0].joints)
    np.save(tmp_path / "hand.npy", landmarks / sides)
    words = ["denoise", tmp_path / "hand.npy", "--skeleton", "mediapipe21", "--fps", "30", "-o"]
    assert "--aspect" in refusal(*words, tmp_path / "none.npy", "--correct-depth")
    assert "--aspect" in refusal("fit", *words[1:], tmp_path / "none.bvh")
    misses = []
    for name, option in (("plain.npy", []), ("true.npy", ["--correct-depth"])):
        assert main([*map(str, words), str(tmp_path / name), "--aspect", "4:3", *option]) == 0
        misses.append(np.nanmean(np.abs(np.load(tmp_path / name) * sides - truth), (0, 1)))
    assert misses[1][2] < 0.8 * misses[0][2]
    np.testing.assert_allclose(misses[1][:2], misses[0][:2], rtol=0.03)


def test_the_command_corrects_alike_from_its_own_cache_of_programs(landmarks, tmp_path):
    np.save(tmp_path / "hand.npy", landmarks[:30])
    program = "import sys; from stgae_jax.cli import main; sys.exit(main())"
    words = ["denoise", "hand.npy", "--skeleton", "mediapipe21", "--fps", "30", "--correct-depth"]
    environment = {k: x for k, x in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    for name in ("first.npy", "second.npy"):
        command = [sys.executable, "-c", program, *words, "-o", name]
        subprocess.run(command, cwd=tmp_path, env=environment, check=True)
    first, second = (np.load(tmp_path / name) for name in ("first.npy", "second.npy"))
    np.testing.assert_array_equal(first, second)
    assert np.abs(first - landmarks[:30])[..., 2].mean() > 3


def test_a_small_model_learns_and_is_evaluated(root, tmp_path):
    fields = {"model.blocks": 1, "model.palm_width": 24, "model.message_width": 32}
    fields |= {"model.finger_width": 8, "data.generated.sequences": 400, "data.validation": 0.1}
    fields |= {
        "train.batch": 16,
        "train.epochs": 3,
        "train.epoch_steps": 40,
        "train.optimiser": "adam",
    }
    options = options_of(root, "depth", fields)
    train(options, tmp_path)
    losses = [row["validation_loss"] for row in log_of(tmp_path)]
    assert losses[-1] < losses[0]
    table = evaluated(options, tmp_path)
    assert table["model"]["depth"] < 0.95 * table["MediaPipe"]["depth"]
    assert table["from the past"]["depth"] < table["MediaPipe"]["depth"]

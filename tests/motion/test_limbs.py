import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import stgae_jax as sj
from stgae_jax.motion.limbs import mirror_pairs, sources_of_limbs

BODY = sj.Skeleton.named("h36m17")
UNSWAPPED = np.arange(17)
LEGS = [1, 2, 3, 4, 5, 6]
TRADED_LEGS = [4, 5, 6, 1, 2, 3]


def walker(seed, noise=5):
    """Return a walking body's true and noisy motion, seen from the side, in mm at 30 fps.

    Its legs pass each other about twice a second.
    """
    rng = np.random.default_rng(seed)
    body = np.tile(rng.normal(0, 300, (17, 3)) * [0.1, 1, 0], (120, 1, 1))
    swing = np.sin(np.arange(120) / 5 + seed)[:, None] * [20, 200, 400]
    body[:, 4:7] = body[:, 1:4]
    body[:, LEGS, 0] += np.hstack([swing, -swing])
    return body, body + rng.normal(0, noise, body.shape) * [1, 1, 0]


@given(seed=st.integers(0, 99), start=st.integers(3, 90), frames=st.integers(1, 20))
def test_traded_legs_are_put_back(seed, start, frames):
    truth, seen = walker(seed)
    seen[start : start + frames, LEGS] = seen[start : start + frames, TRADED_LEGS]
    mended = np.take_along_axis(seen, sources_of_limbs(seen, BODY, 30)[..., None], 1)
    errors = np.linalg.norm(mended - truth, axis=-1)[start : start + frames, [2, 3, 5, 6]]
    assert errors.mean() < 25


@given(seed=st.integers(0, 99), noise=st.sampled_from([0, 5, 20]))
def test_legs_that_only_pass_each_other_are_left(seed, noise):
    seen = walker(seed, noise)[1]
    seen[40:45, 3], seen[70, 6] = np.nan, seen[70, 6] + 100
    assert (sources_of_limbs(seen, BODY, 30) == UNSWAPPED).all()


def test_pairs_come_from_names_and_a_hand_has_none():
    own = sj.Skeleton([-1, 0, 0], names=["Hips", "RightFoot", "LeftFoot"])
    assert mirror_pairs(own) == ((2, 1),)
    assert mirror_pairs(sj.Skeleton.named("mediapipe21")) == ()


def test_arrays_and_files_get_them_back_alike(tmp_path):
    truth, seen = walker(0)
    seen[38:41, LEGS] = seen[38:41, TRADED_LEGS]
    np.save(tmp_path / "a.npy", seen)
    clean, flags = sj.denoise_recording(sj.read(tmp_path / "a.npy", "h36m17", 30))
    np.testing.assert_allclose(clean.joints, sj.denoise(seen, BODY, 30), atol=0.01)
    assert np.abs(clean.joints - truth)[38:41, [2, 3, 5, 6]].max() < 20
    assert (flags[38:41, [2, 3, 5, 6]] == 1).all()

import jax
import numpy as np
import pytest

from stgae_jax import Skeleton
from stgae_jax.motion.noise.draws import lost_spans
from stgae_jax.motion.noise.family import KINDS, choose_kinds

HAND = Skeleton.named("mediapipe21")
KEYS = jax.random.split(jax.random.key(0, impl="philox4x32"), 400)


@pytest.mark.parametrize("name", KINDS)
def test_each_kind_is_a_pure_function_of_its_key(hand, name):
    apply = jax.jit(lambda key: KINDS[name].apply(key, hand, HAND, 30.0))
    first, again, other = (np.asarray(apply(KEYS[i])) for i in (0, 0, 1))
    np.testing.assert_array_equal(first, again)
    assert not np.allclose(first, other, equal_nan=True)
    assert np.isnan(first).any() == (name == "gaps")
    assert np.nanmean(np.abs(first - hand)) < 40

    if name == "swaps":
        np.testing.assert_array_equal(np.sort(first, 1), np.sort(hand, 1))
    if name in ("flips", "leaps"):
        lengths = [np.linalg.norm(np.diff(x, axis=1), axis=-1) for x in (first, hand)]
        np.testing.assert_allclose(*lengths, atol=1e-2)
    if name == "frozen":
        assert ((first == hand)[1:] | (first[1:] == first[:-1])).all()
    if name == "tremor":
        power = np.abs(np.fft.rfft((first - hand)[:, 0], axis=0)).sum(-1)
        assert 3.5 < power.argmax() * 30 / len(hand) < 14


def test_mixes_hold_only_the_allowed_kinds_and_some_are_clean():
    allowed = ("jitter", "gaps", "hiss")
    chosen = jax.jit(jax.vmap(lambda key: choose_kinds(key, KINDS, allowed)))(KEYS)
    assert {name for name, picks in chosen.items() if picks.any()} == {"jitter", "gaps", "hiss"}
    assert (chosen["jitter"] & chosen["gaps"]).any()
    assert not np.any(list(chosen.values()), 0).all()


def test_spans_have_their_share_and_length():
    lost = np.array(lost_spans(jax.random.key(0), (3000, 40), 30, 0.2, (0.5, 2.0)))
    assert lost.mean() == pytest.approx(0.2, abs=0.02)
    edges = np.flatnonzero(np.diff(lost.T, prepend=False, append=False)).reshape(-1, 2)
    lengths = np.diff(edges)[(edges[:, 0] % 3001 > 0) & (edges[:, 1] % 3001 < 3000)]
    assert lengths.min() == 15 and 30 < np.median(lengths) < 50

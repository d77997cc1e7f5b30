from dataclasses import replace
from itertools import combinations, pairwise

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from runs import evaluated, log_of, moved, options_of, train

import stgae_jax as sj
from stgae_jax.datasets.fingers import draw_fingers
from stgae_jax.datasets.generator import generate_angles
from stgae_jax.kinematics.anatomy import FLAT, HIGH, LOW, RELAXED
from stgae_jax.methods.travelnet.api import refine_keyframes
from stgae_jax.methods.travelnet.data import Simulator
from stgae_jax.methods.travelnet.evaluation import (
    amid_table,
    blocked_moves,
    collision_table,
    douglas_peucker,
    evenly_rebuilt,
    key_table,
    with_heads_zeroed,
)
from stgae_jax.methods.travelnet.interpolations import (
    in_between_table,
    plausibility_table,
    rebuild,
    speed_jumps,
)
from stgae_jax.methods.travelnet.keying import cheapest_keys, draw_keys
from stgae_jax.methods.travelnet.method import TravelNetConfig, _smoothness_loss
from stgae_jax.methods.travelnet.placing import Places, expected_error, keys_at
from stgae_jax.models.weights import open_model
from stgae_jax.training.run_folder import RunFolder


@pytest.fixture(scope="module")
def fitted(hand):
    return sj.fit_hand(hand)


def rebuilt(hand, keys):
    via = {key: hand.angles[key] for key in keys[1:-1]}
    return sj.in_between(*hand.angles[[0, -1]], len(hand), via=via, hand=hand)


def zeroed(model):
    return model._replace(variables=jax.tree.map(np.zeros_like, model.variables))


def untrained(model):
    """Its last layers start at zero, and then nothing that comes before them matters."""
    return with_heads_zeroed(model, "joiner", "decoder")


def test_few_keys_rebuild_the_motion_and_more_do_better(fitted):
    keys, more = sj.key_poses(fitted), sj.key_poses(fitted, 0.5)
    assert (keys[0], keys[-1]) == (0, 299) and (np.diff(keys) > 0).all()
    assert len(keys) <= 45 < len(more)
    errors = [
        np.abs(x - fitted.angles).mean()
        for x in (
            rebuilt(fitted, more),
            rebuilt(fitted, keys),
            evenly_rebuilt(fitted.angles, len(keys)),
        )
    ]
    assert errors[0] < errors[1] < 0.8 * errors[2]


@pytest.mark.parametrize("frames", [1, 2, 3, 14, 950])
def test_any_length_has_its_ends_as_keys(fitted, frames):
    keys = sj.key_poses(fitted.at(np.arange(frames) % 300))
    assert (keys[0], keys[-1]) == (0, frames - 1) and len(keys) <= max(2, 0.15 * frames)


def test_the_networks_own_keys_beat_even_ones_and_its_untrained_self(fitted):
    table = key_table(open_model("travelnet"), [fitted])
    assert table["keys not refined"]["ratio"] < table["those, last layer zeroed"]["ratio"] < 1


def test_douglas_peucker_finds_corners():
    corners = np.array([0, 7, 12, 30, 39])
    angles = np.interp(range(40), corners, [0, 1, -1, 0.5, 0])[:, None] * np.ones(21)
    assert (douglas_peucker(angles, 5) == corners).all()


def test_sure_keys_have_their_own_error_as_the_expected_one():
    angles, keys = generate_angles(np.random.default_rng(0), 41, 30), [0, 8, 21, 33, 40]
    places = Places(np.ones(41), 1e3 * np.isin(range(41), keys), np.full(41, 100.0))

    def error(keys):
        lines = np.stack([np.interp(range(41), keys, x[keys]) for x in angles.T], -1)
        return np.linalg.norm(lines - angles, axis=-1).sum()

    assert list(keys_at(places, 4)) == keys
    expected = jax.jit(expected_error, static_argnums=4)(places, angles, angles, 4, 6)
    assert expected == pytest.approx(error(keys) / error(np.arange(0, 41, 10)), rel=0.02)


def test_a_still_hand_needs_only_its_ends(fitted):
    assert list(sj.key_poses(fitted.at(np.zeros(200, int)))) == [0, 199]


@given(st.integers(0, 2**32), st.integers(2, 30))
def test_refining_keyframes_keeps_the_count_and_never_does_harm(seed, count):
    rng = np.random.default_rng(seed)
    angles = generate_angles(rng, 60, 30)
    keys = np.array([0, *np.sort(rng.choice(np.arange(1, 59), count - 2, replace=False)), 59])

    def error(keys):
        lines = np.stack([np.interp(range(60), keys, x[keys]) for x in angles.T], -1)
        return np.linalg.norm(lines - angles, axis=-1).sum()

    after = refine_keyframes(angles, keys)
    assert len(after) == count and (np.diff(after) > 0).all() and (after[0], after[-1]) == (0, 59)
    assert error(after) <= error(keys) + 1e-4


@given(st.integers(0, 2**32), st.integers(2, 90))
def test_in_betweens_keep_their_ends_and_limits(seed, frames):
    ends = np.random.default_rng(seed).uniform(LOW, HIGH, (2, 21))
    path = sj.in_between(*ends, frames)
    assert path.shape == (frames, 21) and (path[[0, -1]] == ends).all()
    assert (path >= LOW).all() and (path <= HIGH).all()


def test_a_free_way_is_straight():
    np.testing.assert_allclose(
        sj.in_between(FLAT, RELAXED, 9), np.linspace(FLAT, RELAXED, 9), atol=1e-5
    )


@pytest.fixture(scope="module")
def blocked(fitted):
    rng, hands = np.random.default_rng(2**31), []
    for _ in range(2):
        angles, shapes = zip(*(draw_fingers(rng, [], 0, 30) for _ in range(40)), strict=True)
        shape = shapes[0]
        poses = np.array([Simulator(shape).depenetrated(clip[0]) for clip in angles])
        hands.append(replace(fitted, angles=poses, shape=shape))
    return list(blocked_moves(rng, open_model("travelnet"), hands))


def test_fingers_go_round_each_other_only_with_trained_weights(blocked):
    model = open_model("travelnet")
    table = collision_table(blocked, {"zeroed": zeroed(model), "untrained": untrained(model)})
    assert len(blocked) > 20
    bound = table["linear"]["penetration"] / 5
    assert [row for row in table if table[row]["penetration"] < bound] == ["model"]
    assert table["model"]["path_length"] < 1.3 * table["linear"]["path_length"]


def test_fingers_go_round_each_other_amid_other_keys(blocked):
    model = open_model("travelnet")
    table = amid_table(blocked[::5], {"model": model, "bare": with_heads_zeroed(model, "decoder")})
    assert table["model"]["amid_penetration"] < table["bare"]["amid_penetration"] / 5
    assert table["model"]["amid_jump"] < 1.5


@pytest.fixture(scope="module")
def between_keys(fitted):
    """Generated motion that no model trained on, rebuilt in every way from two kinds of keys."""
    rng, model = np.random.default_rng(2**31), open_model("travelnet")
    models = {"model": model, "zeroed": zeroed(model), "untrained": untrained(model)}
    hands = [replace(fitted, angles=generate_angles(rng, 300, 30)) for _ in range(6)]
    return {
        "chosen": [rebuild(models, hand, sj.key_poses(hand, 2)) for hand in hands],
        "even": [rebuild(models, hand, np.arange(0, 300, 8)) for hand in hands],
    }


def test_in_betweens_beat_every_interpolation_only_with_trained_weights(between_keys):
    """The errors at both kinds of keys are summed. At the even ones alone, a cubic is as good."""
    table = in_between_table(between_keys)
    print(table["model / better"])  # docs/travelnet.md quotes these
    errors = {way: sum(row.values()) for way, row in table.items()}
    # An untrained joiner is about level with the best spline, so a win needs a margin.
    bound = 0.95 * min(errors["linear"], errors["cubic"], errors["monotone cubic"])
    assert [way for way in ("model", "zeroed", "untrained") if errors[way] < bound] == ["model"]


def test_speed_jumps_at_a_key_about_as_little_as_in_the_motion_itself(between_keys):
    table = plausibility_table(between_keys["chosen"])
    assert table["model"]["speed_jump"] < 1.2 * table["recorded"]["speed_jump"]
    assert table["model"]["key_kink"] < 0.7 * table["linear"]["key_kink"]


def test_slow_motion_has_no_jump_at_any_key_or_seam():
    rng = np.random.default_rng(0)
    keys = np.cumsum([0, *rng.integers(300, 900, 40)])
    poses = FLAT + np.cumsum(rng.uniform(0.1, 1, 41) ** 2)[:, None] / 30 * (RELAXED - FLAT)
    via = dict(zip(keys[1:-1], poses[1:-1], strict=True))
    path = sj.in_between(poses[0], poses[-1], keys[-1] + 1, via=via)
    np.testing.assert_array_equal(path[keys], poses)
    magnified = 1e5  # so that the measure's least speed does not count
    assert speed_jumps(magnified * path, keys).max() < 1.5


def test_a_held_pose_stays_still_between_moves():
    path = sj.in_between(FLAT, FLAT, 100, via={10: RELAXED, 90: RELAXED})
    np.testing.assert_allclose(path[10:91], np.tile(RELAXED, (81, 1)), atol=1e-5)


def test_eq_4_weighs_the_step_from_a_key_more():
    angles = np.array([0, 1, 3, 7.0])[:, None] * np.ones(21)
    loss = _smoothness_loss(TravelNetConfig(key_weight=1), angles, np.array([1, 0, 1, 1], bool))
    assert loss == pytest.approx(21 * (1 + 0.75 * 2 + 4) / 3)


def test_the_cheapest_keys_are_the_best_of_all():
    costs = np.random.default_rng(0).random((9, 9))
    options = ([0, *inner, 8] for inner in combinations(range(1, 8), 2))
    best = min(options, key=lambda keys: costs[keys[:-1], keys[1:]].sum())
    assert list(jax.jit(cheapest_keys, static_argnums=2)(costs, 3, 5)) == [*best, 8, 8]


def test_drawn_keys_rise_from_the_start_and_then_repeat_the_last():
    angles = generate_angles(np.random.default_rng(0), 33, 30)
    draw = jax.jit(jax.vmap(draw_keys, (0, None)))
    for keys in np.asarray(draw(jax.random.split(jax.random.key(0), 200), angles)):
        rising = np.unique(keys)
        assert keys[0] == 0 < keys[-1] <= 32
        assert list(keys) == [*rising, *[keys[-1]] * (len(keys) - len(rising))]


def test_it_denoises_and_leaves_long_gaps(hand):
    rng = np.random.default_rng(0)
    noisy = hand + (rng.random((300, 1, 1)) < 0.15) * rng.normal(0, 15, hand.shape)
    noisy[100:150] = noisy[20:25, 8] = np.nan
    result = sj.denoise(noisy, "mediapipe21", 30, model="travelnet", max_gap=1)
    assert list(np.flatnonzero(np.isnan(result).any((1, 2)))) == list(range(100, 150))
    assert np.nanmean((result - hand) ** 2) < 0.3 * np.nanmean((noisy - hand) ** 2)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: sj.in_between(np.degrees(FLAT), FLAT, 5), "radians"),
        (lambda: sj.in_between(FLAT[:20], FLAT, 5), r"shape \(21,\)"),
        (lambda: sj.in_between(FLAT, FLAT, 1), "frames"),
        (lambda: sj.in_between(FLAT, FLAT, 5, via=[FLAT]), "dict from frames"),
        (lambda: sj.in_between(FLAT, FLAT, 5, via={4: FLAT}), "from 1 to 3"),
        (lambda: sj.in_between(FLAT, FLAT, 5, via={1.5: FLAT}), "whole number"),
        (lambda: sj.in_between(FLAT, FLAT, 5, via={2: FLAT[:3]}), r"via\[2\]"),
        (lambda: sj.in_between(FLAT, FLAT, 5, model="default"), "needs a travelnet model"),
        (lambda: sj.key_poses(np.zeros((9, 21))), "fit_hand"),
        (lambda: sj.Stream("mediapipe21", 30, model="travelnet"), "whole recordings"),
        (lambda: jax.jit(sj.load("travelnet", "mediapipe21", 30)), "whole recordings"),
    ],
)
def test_bad_input_is_refused(call, cause):
    with pytest.raises(sj.InputError, match=cause):
        call()


@pytest.mark.slow
def test_travelnet_trains_one_part_in_each_step(root, tmp_path, monkeypatch):
    fields = {"data.generated.sequences": 12, "data.window": 65, "train.epochs": 4}
    fields |= {"train.epoch_steps": 6, "train.phases": "1,1,1,1", "train.optimiser": "adam"}
    fields |= {"model.levels": 1, "model.passes": 1, "model.decoder_width": 4}
    fields |= {"model.joiner_width": 4, "model.joiner_blocks": 1}
    states = []
    monkeypatch.setattr(RunFolder, "save", lambda _, state, __: states.append(state.variables))
    train(options_of(root, "travelnet", fields | {"train.checkpoint_every": 3}), tmp_path)
    assert [row["phase"] for row in log_of(tmp_path)] == [0, 1, 2, 3]
    changes = [moved(*pair) for pair in pairwise(states[:8])]
    assert changes == [{"joiner"}, *[{"decoder"}] * 2, *[{"encoder"}] * 2, *[{"placer"}] * 2]
    assert sj.in_between(np.zeros(21), np.full(21, 0.2), 5, model=tmp_path).shape == (5, 21)


@pytest.mark.slow
def test_the_shipped_travelnet_is_evaluated(root, tmp_path):
    fields = {"data.generated.sequences": 20, "data.generated.layouts": "mediapipe21"}
    table = evaluated(options_of(root, "travelnet", fields), tmp_path)
    assert table["model"]["key_share"] <= 0.15 and table["model"]["ratio"] < 0.8
    assert table["model"]["penetration"] < table["linear"]["penetration"] / 4
    assert table["model"]["noisy_15"] < table["input"]["noisy_15"]
    assert (tmp_path / "figures" / "travel.png").exists()

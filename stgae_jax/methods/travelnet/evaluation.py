"""TravelNet on hands that it never trained on: keys, collisions and robustness."""

from bisect import bisect
from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Polygon
from numpy.random import Generator

from stgae_jax.datasets.fingers import FPS, Fingers, fitted_hands
from stgae_jax.datasets.windows import Sequence
from stgae_jax.errors import InputError
from stgae_jax.kinematics.anatomy import ANGLE_NAMES, HIGH, LOW, PAIRS, Shape, standard_size
from stgae_jax.kinematics.collision import RADII, along_capsules, contacts
from stgae_jax.kinematics.forward import forward_kinematics
from stgae_jax.kinematics.hand import Hand
from stgae_jax.kinematics.rig import from_degrees
from stgae_jax.methods.travelnet.api import denoise_clip, proposed_keys, rebuilt, refine_keyframes
from stgae_jax.methods.travelnet.data import Simulator, blockage, montage
from stgae_jax.models.options import checked_options
from stgae_jax.models.weights import Model
from stgae_jax.motion.filters import cubic_fill
from stgae_jax.motion.skeleton import Skeleton
from stgae_jax.pipeline.points import denoise
from stgae_jax.records import updated
from stgae_jax.report.evaluation import Results, test_set
from stgae_jax.report.figures import NOISY, RESULT, TRUTH
from stgae_jax.training.config import Config
from stgae_jax.training.evaluation import Table

_FRAMES = 60  # in a move: more than the decoder makes, so that a jump through a finger shows
_TRIES, _MOST_PAIRS = 4000, 50  # for each hand
_FREE, _BLOCKED = 0.1, 2.0  # mm
_NOISY_SHARE, _MONTAGES = 0.2, 6
_FRAMES_SHOWN, _POSES_SHOWN = 150, 6
_VIEW = from_degrees("XY", np.array([[10, 188]]))[0]  # of the palm


class Move(NamedTuple):
    shape: Shape
    straight: np.ndarray  # (T, 21)
    made: np.ndarray


def results(config: Config, model: Model) -> Results:
    test, about = test_set(config)
    yield about, None
    fitted, rng = fitted_hands(test), np.random.default_rng(config.train.seed)
    yield (
        "At 30 fps. angle_error: degrees; ratio: to linear, which joins as many even keys.",
        key_table(model, fitted),
    )
    moves = list(blocked_moves(rng, model, fitted))
    others = {"last layer zeroed": _zeroed(model, "decoder"), "pushing alone": _pushing(model)}
    yield (
        f"Means over {len(moves)} blocked moves. penetration, deepest: the mm of MuJoCo's contacts "
        "in a move's mean and worst frame; path_length: degrees.",
        collision_table(moves, others),
    )
    yield (
        "MPJPE in mm. noisy: a fifth of the frames, by so many mm; masked: this share of joints.",
        robustness_table(rng, model, test, fitted),
    )
    hand = max(fitted, key=lambda hand: hand.angles[:150].std(0).max())
    keys = refine_keyframes(hand.angles, proposed_keys(model, hand.angles, 1))
    made = rebuilt(model, hand.angles[keys], keys, hand.shape)
    move = sorted(moves, key=lambda x: np.abs(x.made - x.straight).sum())[len(moves) * 9 // 10]
    yield "travel", travel(hand.angles, keys, made, move)


def key_table(model: Model, hands: list[Hand]) -> Table:
    def scores(all_keys: list[np.ndarray], straight: bool = False) -> dict[str, float]:
        errors = [
            (
                np.abs(hand.angles - rebuilt(model, hand.angles[keys], keys, hand.shape)).sum(),
                np.abs(hand.angles - evenly_rebuilt(hand.angles, len(keys))).sum(),
            )
            for hand, keys in zip(hands, all_keys, strict=True)
        ]
        frames, (ours, even) = sum(map(len, hands)), np.sum(errors, 0)
        error = even if straight else ours
        return {
            "key_share": sum(map(len, all_keys)) / frames,
            "angle_error": float(np.degrees(error) / frames / 21),
            "ratio": float(error / even),
        }

    def keys(bandwidth: float) -> list[np.ndarray]:
        return [
            refine_keyframes(x.angles, proposed_keys(model, x.angles, bandwidth)) for x in hands
        ]

    def proposed(model: Model) -> list[np.ndarray]:
        return [proposed_keys(model, hand.angles, 1) for hand in hands]

    usual, params = keys(1), model.variables["params"]
    counted = [(hand.angles, len(x)) for hand, x in zip(hands, usual, strict=True)]
    table = {
        "linear": scores(usual, straight=True),
        "model": scores(usual),
        "bandwidth 0.5": scores(keys(0.5)),
        "bandwidth 2": scores(keys(2)),
        "keys not refined": scores(proposed(model)),
    }
    if "placer" in params:
        rest = {name: x for name, x in params.items() if name != "placer"}
        table["those, last layer zeroed"] = scores(proposed(_zeroed(model, "placer")))
        table["those, mean-shift alone"] = scores(
            proposed(model._replace(variables={"params": rest}))
        )
    table["even keys, refined"] = scores([refine_keyframes(x, _even(x, n)) for x, n in counted])
    return table | {"douglas-peucker": scores([douglas_peucker(*x) for x in counted])}


def douglas_peucker(angles: np.ndarray, count: int) -> np.ndarray:
    """The frame that the keys so far miss most becomes the next."""
    keys, misses = [0, len(angles) - 1], np.zeros(len(angles))
    changed = keys.copy()
    for _ in range(count - 2):
        for first, last in pairwise(changed):
            way = np.linspace(angles[first], angles[last], last - first + 1)
            misses[first : last + 1] = np.linalg.norm(angles[first : last + 1] - way, axis=-1)
        misses[changed] = -1
        keys.insert(place := bisect(keys, worst := int(misses.argmax())), worst)
        changed = keys[place - 1 : place + 2]
    return np.unique(keys)


def _zeroed(model: Model, part: str) -> Model:
    """As before training, the part's last layer gives nothing."""
    flat = flatten_dict(model.variables)
    last = {path: 0 * x for path, x in flat.items() if path[1] == part and path[-2] == "head"}
    return model._replace(variables=unflatten_dict(flat | last))


def _pushing(model: Model) -> Model:
    """No network: contacts push the fingers apart."""
    flat, head = flatten_dict(model.variables), ("params", "decoder", "refiner", "head", "kernel")
    flat[head] = np.zeros((len(flat[head]), 3), np.float32)
    return Model(updated(model.config, {"pushing": True}), unflatten_dict(flat), None)


def _even(angles: np.ndarray, count: int) -> np.ndarray:
    return np.linspace(0, len(angles) - 1, count).round().astype(int)


def evenly_rebuilt(angles: np.ndarray, count: int) -> np.ndarray:
    keys = _even(angles, count)
    return np.stack([np.interp(np.arange(len(angles)), keys, x[keys]) for x in angles.T], -1)


def blocked_moves(rng: Generator, model: Model, hands: list[Hand]) -> Iterator[Move]:
    """Between two free poses of one hand, where the straight way is not free."""
    for hand in hands:
        shape = standard_size(hand.shape)
        free = hand.angles[
            contacts(forward_kinematics(hand.angles, shape).points).depths.max(1) < _FREE
        ]
        if len(free):
            pairs = rng.choice(free, (_TRIES, 2))
            for ends in pairs[blockage(pairs[:, 0], pairs[:, 1], shape) > _BLOCKED][:_MOST_PAIRS]:
                made = rebuilt(model, ends, np.array([0, _FRAMES - 1]), shape)
                yield Move(shape, np.linspace(ends[0], ends[1], _FRAMES), made)


def collision_table(moves: list[Move], others: Mapping[str, Model] | None = None) -> Table:
    """`others` make the same moves, in rows of their own."""

    def scores(simulator: Simulator, path: np.ndarray) -> list[float]:
        depths = [simulator.penetration(pose) for pose in path]
        length = np.degrees(np.linalg.norm(np.diff(path, axis=0), axis=-1).sum())
        return [sum(depths) / len(path), max(depths), length, np.sum((path < LOW) | (path > HIGH))]

    if not moves:
        raise InputError("No two poses of the test set collide on the straight way between them.")

    def paths(move: Move) -> list[np.ndarray]:
        ends, keys = move.straight[[0, -1]], np.array([0, _FRAMES - 1])
        return [*move[1:], *(rebuilt(x, ends, keys, move.shape) for x in (others or {}).values())]

    simulators = (Simulator(move.shape) for move in moves)
    found = [
        [scores(x, path) for path in paths(move)] for x, move in zip(simulators, moves, strict=True)
    ]
    names = ("penetration", "deepest", "path_length", "beyond_limits")
    rows = zip(("linear", "model", *(others or ())), np.mean(found, 0).tolist(), strict=True)
    return {row: dict(zip(names, values, strict=True)) for row, values in rows}


def robustness_table(
    rng: Generator, model: Model, test: list[Sequence], hands: list[Hand]
) -> Table:
    def noisy(joints: np.ndarray, spread: float) -> np.ndarray:
        hit = rng.random((len(joints), 1, 1)) < _NOISY_SHARE
        return joints + hit * rng.normal(0, spread, joints.shape)

    def masked(joints: np.ndarray, share: float) -> np.ndarray:
        return np.where(rng.random((*joints.shape[:2], 1)) < share, np.nan, joints)

    real = [(x.at_rate(FPS).views[0], x.skeleton) for x in test if len(x) > x.fps]
    made = [(_montage(rng, hands), Skeleton.named("mediapipe21")) for _ in range(_MONTAGES)]
    cases = {
        "clean": (real, lambda x: x),
        "noisy_10": (real, lambda x: noisy(x, 10)),
        "noisy_15": (real, lambda x: noisy(x, 15)),
        "masked_0.2": (real, lambda x: masked(x, 0.2)),
        "masked_0.4": (real, lambda x: masked(x, 0.4)),
        "montage": (made, lambda x: noisy(x, 10)),
    }
    table: Table = {"input": {}, "model": {}, "default": {}}
    for name, (clips, corrupt) in cases.items():
        errors = []
        for clean, skeleton in clips:
            given = corrupt(clean).astype(np.float32)
            ours = denoise_clip(model, checked_options(model, skeleton, FPS), given)
            results = np.stack(
                [cubic_fill(given), ours, denoise(given, skeleton, FPS, max_gap=None)]
            )
            errors.append(np.linalg.norm(results - clean, axis=-1).mean(-1))
        for row, error in zip(table.values(), np.hstack(errors).mean(1).tolist(), strict=True):
            row[name] = error
    return table


def _montage(rng: Generator, hands: list[Hand]) -> np.ndarray:
    """Simulated moves of about a second between poses of the test set."""
    archive, hand = np.concatenate([x.angles for x in hands]), hands[rng.integers(len(hands))]
    shape = standard_size(hand.shape)
    return forward_kinematics(montage(rng, archive, Fingers(hand.angles, shape), 6), shape).points


def travel(angles: np.ndarray, keys: np.ndarray, made: np.ndarray, move: Move) -> Figure:
    figure = Figure((10, 6.4), layout="constrained")
    grid = figure.add_gridspec(2, height_ratios=(2, 3))
    top, bottom = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    shown, axes = slice(_FRAMES_SHOWN), top.subplots()
    which = angles[shown].std(0).argmax()
    curves = {
        "fitted": (angles, TRUTH, 5),
        "as many even keys, joined straight": (evenly_rebuilt(angles, len(keys)), NOISY, 1.2),
        "rebuilt from key poses": (made, RESULT, 1.2),
    }
    for label, (curve, colour, width) in curves.items():
        axes.plot(np.degrees(curve[shown, which]), color=colour, linewidth=width, label=label)
    keys = keys[keys < _FRAMES_SHOWN]
    axes.plot(keys, np.degrees(angles[keys, which]), "o", color=RESULT, markersize=4)
    axes.set(xlabel="frame", ylabel=f"{ANGLE_NAMES[which]} (°)")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(ncols=3, loc="lower right", bbox_to_anchor=(1, 1), frameon=False)

    bottom.suptitle("From one pose to another. Red segments are over 1 mm inside each other.")
    rows = bottom.subplots(2, _POSES_SHOWN)
    for row, label, path in zip(rows, ("straight", "TravelNet"), move[1:], strict=True):
        frames = np.linspace(0, len(path) - 1, _POSES_SHOWN).astype(int)
        for axes, pose in zip(row, path[frames], strict=True):
            _draw_hand(axes, pose, move.shape)
        row[0].set_ylabel(label)
    return figure


def _draw_hand(axes: Axes, pose: np.ndarray, shape: Shape) -> None:
    points = forward_kinematics(pose, shape).points
    inside = PAIRS[contacts(points).depths > 1]
    starts, ends = (along_capsules(share) @ points @ _VIEW.T for share in (0, 1))
    half = np.linspace(-np.pi / 2, np.pi / 2, 12)
    for capsule in np.argsort(starts[:, 2] + ends[:, 2]):
        start, end = (complex(*x[capsule, :2]) for x in (starts, ends))
        cap = RADII[capsule] * np.exp(1j * (np.angle(end - start) + half))
        outline = np.append(end + cap, start - cap)
        colour = "#d6604d" if capsule in inside else "#e6e1d8"
        corners = np.column_stack([outline.real, outline.imag])
        axes.add_patch(Polygon(corners, facecolor=colour, edgecolor="#555", linewidth=0.6))
    axes.set(xlim=(-90, 75), ylim=(0, 185), aspect="equal", xticks=[], yticks=[])
    axes.spines[:].set_visible(False)

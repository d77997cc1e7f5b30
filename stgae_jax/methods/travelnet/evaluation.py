"""Score TravelNet on hands that it never trained on: its keys, its moves and its denoising.

eval.py calls `results`, which yields the tables and the figure of docs/travelnet.md. A key is the
index of a frame whose pose is kept. A move goes from one pose to another, and is blocked if fingers
collide on the straight way. Angles are in radians, except in the tables.
"""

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
from stgae_jax.methods.travelnet.interpolations import (
    in_between_table,
    key_choices,
    plausibility_table,
    rebuild,
    speed_jumps,
)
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

_MOVE_FRAMES = 60  # more than the decoder makes, so that a jump through a finger shows
# The keys of such a move amid two others, a quick one before it and a slow one after it.
_AMID_KEYS = np.cumsum([0, 20, _MOVE_FRAMES - 1, 90])
_PAIRS_DRAWN = 4000  # pairs of poses for each hand, among which blocked moves are sought
_MOST_MOVES = 50  # for each hand
_FREE_DEPTH = 0.1  # mm of overlap, under which a pose is free of collisions
_BLOCKED_DEPTH = 2.0  # mm of further overlap on the way, over which a move is blocked

_NOISY_SHARE = 0.2  # of the frames, in the noisy cases
_MONTAGES = 6  # chains of simulated moves, in the case "montage"
_MOVES_PER_MONTAGE = 6

_FRAMES_SHOWN = 150
_POSES_SHOWN = 6
_PALM_VIEW = from_degrees("XY", np.array([[10, 188]]))[0]  # turns the palm to the viewer


class Move(NamedTuple):
    """This holds two ways between the same two poses, each (T, 21), and the hand that goes them."""

    shape: Shape
    straight: np.ndarray
    decoded: np.ndarray
    neighbours: np.ndarray  # (2, 21) other poses of the hand, as keys before and after the move


def results(config: Config, model: Model) -> Results:
    """Yield a remark on the test set, the tables of docs/travelnet.md, and a plot."""
    test, about = test_set(config)
    yield about, None
    fitted = fitted_hands(test)
    rng = np.random.default_rng(config.train.seed)
    yield (
        "At 30 fps. angle_error: degrees; ratio: to linear, which joins as many even keys.",
        key_table(model, fitted),
    )
    zeroed = with_heads_zeroed(model, "joiner", "decoder")
    models = {"last layers zeroed": zeroed, "model": model}
    cases = {
        case: [rebuild(models, hand, keys) for hand, keys in zip(fitted, all_keys, strict=True)]
        for case, all_keys in key_choices(model, fitted).items()
    }
    yield (
        "Degrees between the keys, which are the model's at a bandwidth, or every so many frames. "
        "better: the lesser of linear and cubic.",
        in_between_table(cases),
    )
    yield (
        "With the default keys. speed_jump: the median ratio of the speeds on a key's two sides; "
        "key_kink: degrees per frame²; overlap: the mm of MuJoCo's contacts in the mean frame.",
        plausibility_table(cases["bandwidth_1"]),
    )
    moves = list(blocked_moves(rng, model, fitted))
    others = {"last layers zeroed": zeroed, "pushing alone": _pushing_alone(model)}
    yield (
        f"Means over {len(moves)} blocked moves. penetration, deepest: the mm of MuJoCo's contacts "
        "in a move's mean and worst frame; path_length: degrees.",
        collision_table(moves, others),
    )
    amid = {"joiner alone": with_heads_zeroed(model, "decoder"), "model": model}
    yield (
        "The same moves amid a key before and a key after them. amid_jump: as speed_jump.",
        amid_table(moves, {"linear": _without(zeroed, "joiner")} | amid),
    )
    yield (
        "MPJPE in mm. noisy: a fifth of the frames, by so many mm; masked: this share of joints.",
        robustness_table(rng, model, test, fitted),
    )
    # The figure shows the liveliest hand, and a move whose detour is longer than nine in ten.
    hand = max(fitted, key=lambda hand: hand.angles[:_FRAMES_SHOWN].std(0).max())
    keys = refine_keyframes(hand.angles, proposed_keys(model, hand.angles, 1))
    decoded = rebuilt(model, hand.angles[keys], keys, hand.shape)
    by_detour = sorted(moves, key=lambda move: np.abs(move.decoded - move.straight).sum())
    yield "travel", _figure(hand.angles, keys, decoded, by_detour[len(moves) * 9 // 10])


def key_table(model: Model, hands: list[Hand]) -> Table:
    """Score how well the hands' motion is rebuilt from keys, with a row for each way to pick them.

    The columns are the share of frames that are keys, the mean angle error in degrees, and its
    ratio to that of linear interpolation between as many evenly spaced keys.
    """

    def scores(all_keys: list[np.ndarray], straight: bool = False) -> dict[str, float]:
        """Return the row for each hand's keys, or with `straight` that of the even baseline."""
        errors = [
            (
                np.abs(hand.angles - rebuilt(model, hand.angles[keys], keys, hand.shape)).sum(),
                np.abs(hand.angles - evenly_rebuilt(hand.angles, len(keys))).sum(),
            )
            for hand, keys in zip(hands, all_keys, strict=True)
        ]
        frames = sum(map(len, hands))
        decoded_error, even_error = np.sum(errors, 0)
        error = even_error if straight else decoded_error
        return {
            "key_share": sum(map(len, all_keys)) / frames,
            "angle_error": float(np.degrees(error) / frames / 21),
            "ratio": float(error / even_error),
        }

    def refined(bandwidth: float) -> list[np.ndarray]:
        """Return each hand's keys as `key_poses` finds them."""
        return [
            refine_keyframes(x.angles, proposed_keys(model, x.angles, bandwidth)) for x in hands
        ]

    def unrefined(model: Model) -> list[np.ndarray]:
        """Return each hand's keys as this model's networks propose them."""
        return [proposed_keys(model, hand.angles, 1) for hand in hands]

    default_keys = refined(1)
    table = {
        "linear": scores(default_keys, straight=True),
        "model": scores(default_keys),
        "bandwidth 0.5": scores(refined(0.5)),
        "bandwidth 2": scores(refined(2)),
        "keys not refined": scores(unrefined(model)),
    }
    if "placer" in model.variables["params"]:
        table["those, last layer zeroed"] = scores(unrefined(with_heads_zeroed(model, "placer")))
        table["those, mean-shift alone"] = scores(unrefined(_without(model, "placer")))
    # The baselines get as many keys as the model took.
    budgets = [(hand.angles, len(keys)) for hand, keys in zip(hands, default_keys, strict=True)]
    table["even keys, refined"] = scores(
        [refine_keyframes(angles, _even_keys(angles, count)) for angles, count in budgets]
    )
    table["douglas-peucker"] = scores([douglas_peucker(angles, count) for angles, count in budgets])
    return table


def douglas_peucker(angles: np.ndarray, count: int) -> np.ndarray:
    """Pick `count` keys, from both ends on, by adding the frame that interpolation misses most."""
    keys = [0, len(angles) - 1]
    errors = np.zeros(len(angles))
    changed = keys.copy()  # the keys between which the errors are out of date
    for _ in range(count - 2):
        for first, last in pairwise(changed):
            line = np.linspace(angles[first], angles[last], last - first + 1)
            errors[first : last + 1] = np.linalg.norm(angles[first : last + 1] - line, axis=-1)
        errors[changed] = -1  # so that no key is picked twice
        worst = int(errors.argmax())
        place = bisect(keys, worst)
        keys.insert(place, worst)
        changed = keys[place - 1 : place + 2]
    return np.unique(keys)


def _without(model: Model, part: str) -> Model:
    """Return the model without its placer or its joiner, if it has one."""
    params = {name: x for name, x in model.variables["params"].items() if name != part}
    return model._replace(variables={"params": params})


def with_heads_zeroed(model: Model, *parts: str) -> Model:
    """Return the model with the last layers of these networks at zero, as before training."""
    flat = flatten_dict(model.variables)
    head = {path: 0 * x for path, x in flat.items() if path[1] in parts and path[-2] == "head"}
    return model._replace(variables=unflatten_dict(flat | head))


def _pushing_alone(model: Model) -> Model:
    """Return a baseline whose decoder's network is silent, so only contacts push fingers apart."""
    flat = flatten_dict(model.variables)
    head = ("params", "decoder", "refiner", "head", "kernel")
    flat[head] = np.zeros((len(flat[head]), 3), np.float32)
    return Model(updated(model.config, {"pushing": True}), unflatten_dict(flat), None)


def _even_keys(angles: np.ndarray, count: int) -> np.ndarray:
    """Return `count` evenly spaced frames, with both ends."""
    return np.linspace(0, len(angles) - 1, count).round().astype(int)


def evenly_rebuilt(angles: np.ndarray, count: int) -> np.ndarray:
    """Return the motion that linear interpolation makes of `count` evenly spaced keys."""
    keys = _even_keys(angles, count)
    return np.stack([np.interp(np.arange(len(angles)), keys, x[keys]) for x in angles.T], -1)


def blocked_moves(rng: Generator, model: Model, hands: list[Hand]) -> Iterator[Move]:
    """Yield moves between two collision-free poses of a hand, where the straight way collides."""
    for hand in hands:
        shape = standard_size(hand.shape)
        depths = contacts(forward_kinematics(hand.angles, shape).points).depths.max(1)
        free_poses = hand.angles[depths < _FREE_DEPTH]
        if len(free_poses):
            pairs = rng.choice(free_poses, (_PAIRS_DRAWN, 2))
            blocked = blockage(pairs[:, 0], pairs[:, 1], shape) > _BLOCKED_DEPTH
            for ends, neighbours in zip(pairs[blocked][:_MOST_MOVES], pairs[::-1], strict=False):
                decoded = rebuilt(model, ends, np.array([0, _MOVE_FRAMES - 1]), shape)
                yield Move(shape, np.linspace(ends[0], ends[1], _MOVE_FRAMES), decoded, neighbours)


def collision_table(moves: list[Move], others: Mapping[str, Model] | None = None) -> Table:
    """Score the straight and the decoded way of each move in MuJoCo, and return the means.

    The columns are the mm of penetration in a move's mean and worst frame, its length in degrees,
    and the number of angles beyond their limits. `others` make the same moves, in further rows.

    Raises:
        InputError: if there are no moves.
    """
    if not moves:
        raise InputError("No two poses of the test set collide on the straight way between them.")
    others = others or {}

    def scores(simulator: Simulator, path: np.ndarray) -> list[float]:
        """Return the four columns for one path."""
        depths = [simulator.penetration(pose) for pose in path]
        length = np.degrees(np.linalg.norm(np.diff(path, axis=0), axis=-1).sum())
        return [sum(depths) / len(path), max(depths), length, np.sum((path < LOW) | (path > HIGH))]

    keys = np.array([0, _MOVE_FRAMES - 1])
    all_scores = []
    for move in moves:
        simulator = Simulator(move.shape)
        ends = move.straight[[0, -1]]
        paths = [move.straight, move.decoded]
        paths += [rebuilt(other, ends, keys, move.shape) for other in others.values()]
        all_scores.append([scores(simulator, path) for path in paths])
    columns = ("penetration", "deepest", "path_length", "beyond_limits")
    rows = zip(("linear", "model", *others), np.mean(all_scores, 0).tolist(), strict=True)
    return {row: dict(zip(columns, values, strict=True)) for row, values in rows}


def amid_table(moves: list[Move], models: Mapping[str, Model]) -> Table:
    """Score each model on the moves when each has a key before it and a key after it.

    The columns are the mm of MuJoCo's contacts in the move's mean and worst frame, and the median
    ratio of the speeds on the two sides of its keys.
    """
    table: Table = {}
    simulators = [Simulator(move.shape) for move in moves]
    for name, model in models.items():
        depths, jumps = [], []
        for move, simulator in zip(moves, simulators, strict=True):
            poses = np.stack([move.neighbours[0], *move.straight[[0, -1]], move.neighbours[1]])
            path = rebuilt(model, poses, _AMID_KEYS, move.shape)
            depths.append([simulator.penetration(x) for x in path[_AMID_KEYS[1] : _AMID_KEYS[2]]])
            jumps.append(speed_jumps(path, _AMID_KEYS))
        table[name] = {
            "amid_penetration": float(np.mean(depths)),
            "amid_deepest": float(np.max(depths, 1).mean()),
            "amid_jump": float(np.median(jumps)),
        }
    return table


def robustness_table(
    rng: Generator, model: Model, test: list[Sequence], hands: list[Hand]
) -> Table:
    """Return the MPJPE in mm of the input, TravelNet and the default model, under each corruption.

    The input's gaps are filled by cubics. `hands` lend their poses to the simulated montages.
    """

    def noisy(joints: np.ndarray, deviation: float) -> np.ndarray:
        """Add Gaussian noise of so many mm to a random fifth of the frames."""
        hit = rng.random((len(joints), 1, 1)) < _NOISY_SHARE
        return joints + hit * rng.normal(0, deviation, joints.shape)

    def masked(joints: np.ndarray, share: float) -> np.ndarray:
        """Mark this share of the joints' samples as missing."""
        return np.where(rng.random((*joints.shape[:2], 1)) < share, np.nan, joints)

    real = [(x.at_rate(FPS).views[0], x.skeleton) for x in test if len(x) > x.fps]
    simulated = [(_montage(rng, hands), Skeleton.named("mediapipe21")) for _ in range(_MONTAGES)]
    cases = {
        "clean": (real, lambda x: x),
        "noisy_10": (real, lambda x: noisy(x, 10)),
        "noisy_15": (real, lambda x: noisy(x, 15)),
        "masked_0.2": (real, lambda x: masked(x, 0.2)),
        "masked_0.4": (real, lambda x: masked(x, 0.4)),
        "montage": (simulated, lambda x: noisy(x, 10)),
    }
    table: Table = {"input": {}, "model": {}, "default": {}}
    for name, (clips, corrupt) in cases.items():
        errors = []
        for clean, skeleton in clips:
            given = corrupt(clean).astype(np.float32)
            by_travelnet = denoise_clip(model, checked_options(model, skeleton, FPS), given)
            by_default = denoise(given, skeleton, FPS, max_gap=None)
            estimates = np.stack([cubic_fill(given), by_travelnet, by_default])
            errors.append(np.linalg.norm(estimates - clean, axis=-1).mean(-1))
        for row, error in zip(table.values(), np.hstack(errors).mean(1).tolist(), strict=True):
            row[name] = error
    return table


def _montage(rng: Generator, hands: list[Hand]) -> np.ndarray:
    """Simulate moves of about a second between the hands' poses, and return (T, 21, 3) joints."""
    archive = np.concatenate([hand.angles for hand in hands])
    hand = hands[rng.integers(len(hands))]
    shape = standard_size(hand.shape)
    angles = montage(rng, archive, Fingers(hand.angles, shape), _MOVES_PER_MONTAGE)
    return forward_kinematics(angles, shape).points


def _figure(angles: np.ndarray, keys: np.ndarray, decoded: np.ndarray, move: Move) -> Figure:
    """Plot the liveliest angle as rebuilt from its keys, above both ways of one blocked move."""
    figure = Figure((10, 6.4), layout="constrained")
    grid = figure.add_gridspec(2, height_ratios=(2, 3))
    top, bottom = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    axes = top.subplots()
    shown = slice(_FRAMES_SHOWN)
    angle = angles[shown].std(0).argmax()
    curves = {
        "fitted": (angles, TRUTH, 5),
        "as many even keys, joined straight": (evenly_rebuilt(angles, len(keys)), NOISY, 1.2),
        "rebuilt from key poses": (decoded, RESULT, 1.2),
    }
    for label, (curve, colour, width) in curves.items():
        axes.plot(np.degrees(curve[shown, angle]), color=colour, linewidth=width, label=label)
    keys = keys[keys < _FRAMES_SHOWN]
    axes.plot(keys, np.degrees(angles[keys, angle]), "o", color=RESULT, markersize=4)
    axes.set(xlabel="frame", ylabel=f"{ANGLE_NAMES[angle]} (°)")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(ncols=3, loc="lower right", bbox_to_anchor=(1, 1), frameon=False)

    bottom.suptitle("From one pose to another. Red segments are over 1 mm inside each other.")
    rows = bottom.subplots(2, _POSES_SHOWN)
    paths = {"straight": move.straight, "TravelNet": move.decoded}
    for row, (label, path) in zip(rows, paths.items(), strict=True):
        frames = np.linspace(0, len(path) - 1, _POSES_SHOWN).astype(int)
        for axes, pose in zip(row, path[frames], strict=True):
            _draw_hand(axes, pose, move.shape)
        row[0].set_ylabel(label)
    return figure


def _draw_hand(axes: Axes, pose: np.ndarray, shape: Shape) -> None:
    """Draw a pose's capsules from the palm's side, in red where they overlap by over 1 mm."""
    points = forward_kinematics(pose, shape).points
    colliding = PAIRS[contacts(points).depths > 1]
    starts, ends = (along_capsules(share) @ points @ _PALM_VIEW.T for share in (0, 1))
    half_circle = np.linspace(-np.pi / 2, np.pi / 2, 12)
    for capsule in np.argsort(starts[:, 2] + ends[:, 2]):  # from the farthest to the nearest
        start, end = (complex(*x[capsule, :2]) for x in (starts, ends))
        cap = RADII[capsule] * np.exp(1j * (np.angle(end - start) + half_circle))
        outline = np.append(end + cap, start - cap)
        colour = "#d6604d" if capsule in colliding else "#e6e1d8"
        corners = np.column_stack([outline.real, outline.imag])
        axes.add_patch(Polygon(corners, facecolor=colour, edgecolor="#555", linewidth=0.6))
    axes.set(xlim=(-90, 75), ylim=(0, 185), aspect="equal", xticks=[], yticks=[])
    axes.spines[:].set_visible(False)

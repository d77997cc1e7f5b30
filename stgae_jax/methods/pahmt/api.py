"""Running PAHMT on one camera's keypoints: `sj.lift`, and the steps behind it.

`lift_at` bridges gaps and resamples to 30 fps, `estimates_of` runs the network on overlapping
windows, and the result is resampled to the recording's own rate.
"""

import warnings
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage
from scipy.spatial.transform import Rotation

from stgae_jax.errors import InputError, check_number
from stgae_jax.interface import Framing
from stgae_jax.kinematics import arms
from stgae_jax.kinematics.arms import ArmPose
from stgae_jax.methods.pahmt.keypoints import FPS, Keypoints, preprocessed
from stgae_jax.methods.pahmt.method import WINDOW, PahmtConfig
from stgae_jax.methods.pahmt.network import OUTPUTS, pose_of
from stgae_jax.models.weights import Model, open_method
from stgae_jax.models.windows import Tiling
from stgae_jax.motion.clock import FPS_RANGE, resample
from stgae_jax.motion.gaps import interpolate
from stgae_jax.motion.missing import as_numbers, find_missing
from stgae_jax.system import PathLike

_FRAMING = Framing(WINDOW, 3 * WINDOW // 4)
_WINDOWS_AT_ONCE = 8
_MIN_DEPTH = 0.02  # share of the arms' width and height; flatter arms get a warning
_MIN_HIPS_SEEN = 0.5  # share of the frames; with fewer, the trunk's lean is guessed
_MIN_SPINE = 0.3  # shoulder widths; hips that are nearer to the shoulders are no hips
_MAX_LOST_POINTS = 5  # of a hand's points; with more, the hand counts as missed


@dataclass(frozen=True, eq=False)
class Arms:
    """The motion of two arms and their fingers, on a rig that stands in a T at rest.

    The rig has 24 joints of the left side, and then 24 of the right.
    """

    pose: ArmPose = field(repr=False)
    fps: float

    names = arms.NAMES
    parents = arms.PARENTS

    @property
    def rotations(self) -> np.ndarray:
        """The (T, 48, 3) rotation vectors of the joints, each in its parent's axes."""
        rotations = arms.local_rotations(self.pose)
        vectors = Rotation.from_matrix(rotations.reshape(-1, 3, 3)).as_rotvec()
        return vectors.reshape(*rotations.shape[:2], 3).astype(np.float32)

    @property
    def torso(self) -> np.ndarray:
        """The (T, 3, 3) rotations from the rig's axes to the camera's."""
        return self.pose.torso

    def joints(self) -> np.ndarray:
        """Return (T, 48, 3) metres in the camera's axes, about the top of the spine."""
        return arms.joints_of(self.pose).reshape(-1, 48, 3).astype(np.float32) / 1000


def lift(
    hands_2d: ArrayLike,
    arms_3d: ArrayLike,
    fps: float = 30,
    *,
    hips_3d: ArrayLike | None = None,
    model: PathLike = "pahmt",
) -> Arms:
    """Smooth arm and finger rotations from a video's keypoints, by PAHMT (Liu et al., CVPR 2022).

    Both inputs have the person's left side first, and the camera's axes as MediaPipe gives them:
    x right, y down, z away. Each may have its own unit and origin. NaN marks what was missed.

    Args:
        hands_2d: (T, 2, 21, 2) in MediaPipe's order, with square pixels: multiply its x by
            the video's width, and its y by the height.
        arms_3d: (T, 2, 3, 3): the shoulder, the elbow and the wrist.
        fps: frames per second.
        hips_3d: (T, 2, 3) in the unit and about the origin of `arms_3d`. They tell how the trunk
            leans, and are used if at least half of the frames show both.
        model: the shipped PAHMT, or a run's folder.

    Returns:
        Arms with `rotations`, (T, 48, 3) rotation vectors in radians; their Mixamo `names` and
        `parents`; `torso` (T, 3, 3); and `joints()`, (T, 48, 3) in metres.

    Raises:
        InputError: if the shapes are others, no frame shows both shoulders, or the model is no
            PAHMT.

    Examples:
        >>> import numpy as np, stgae_jax as sj
        >>> rng = np.random.default_rng(0)
        >>> arms = sj.lift(rng.random((40, 2, 21, 2)), rng.random((40, 2, 3, 3)), fps=30)
        >>> arms.rotations.shape, arms.names[2]
        ((40, 48, 3), 'LeftForeArm')
    """
    hands, limbs = as_numbers(hands_2d), as_numbers(arms_3d)
    if hands.shape[1:] != (2, 21, 2) or limbs.shape != (len(hands), 2, 3, 3) or not len(hands):
        raise InputError(
            "hands_2d must be (T, 2, 21, 2) and arms_3d (T, 2, 3, 3), with the same T above 0, "
            f"not {hands.shape} and {limbs.shape}."
        )
    hips = np.full((len(limbs), 2, 3), np.nan) if hips_3d is None else as_numbers(hips_3d)
    if hips.shape != (len(limbs), 2, 3):
        raise InputError(
            f"hips_3d must be ({len(limbs)}, 2, 3), as long as the arms, not {hips.shape}."
        )
    fps = check_number("fps", fps, *FPS_RANGE)
    for warning in depth_warnings(limbs):
        warnings.warn(warning, stacklevel=2)
    times = np.arange(len(hands)) / fps
    return lift_at(open_method(model, PahmtConfig), hands, limbs, hips, times, fps)


def depth_warnings(limbs: np.ndarray) -> list[str]:
    """Return a warning if (T, 2, 3, 3) arms are so flat that z must have another unit."""
    with np.errstate(invalid="ignore"):
        bones = np.abs(np.diff(limbs, axis=2))
    bones = bones[np.isfinite(bones).all(-1)]
    if len(bones) and bones[:, 2].mean() < _MIN_DEPTH * bones[:, :2].mean():
        return ["The arms have hardly any depth. If x is in pixels, z must be scaled as x is."]
    return []


def lift_at(
    model: Model,
    hands: np.ndarray,
    limbs: np.ndarray,
    hips: np.ndarray,
    times: np.ndarray,
    fps: float,
) -> Arms:
    """Lift keypoints with time stamps to evenly spaced poses over the same span.

    Args:
        model: a PAHMT.
        hands: (T, 2, 21, 2) in the image, NaN where missed.
        limbs: (T, 2, 3, 3) shoulders, elbows and wrists, NaN where missed.
        hips: (T, 2, 3) likewise.
        times: (T,) rising seconds.
        fps: the frame rate of the result.

    Raises:
        InputError: if no frame shows both shoulders.
    """
    ticks = (times - times[0]) * FPS
    grid = np.arange(np.ceil(ticks[-1] - 1e-6) + 1)
    wanted = np.arange(round(ticks[-1] * fps / FPS) + 1)
    hands, missed = _whole_hands(hands)
    hands, seen = _on_grid(np.where(missed[..., None, None], 0, hands), ~missed, ticks, grid)
    spine, _ = _on_grid(
        _spine(limbs, hips)[:, None, None], np.ones((len(hips), 1), bool), ticks, grid
    )
    limbs, _ = _on_grid(_whole_arms(limbs), np.ones_like(missed), ticks, grid)
    found = estimates_of(model, preprocessed(hands, ~seen, limbs, spine[:, 0, 0]))
    found = resample(found, np.minimum(wanted * FPS / fps, grid[-1]), 3)
    return Arms(pose_of(found.astype(np.float32)), fps)


def estimates_of(model: Model, keypoints: Keypoints) -> np.ndarray:
    """Run the network on keypoints of any length at 30 fps, and return (T, 2, OUTPUTS).

    Each frame blends four overlapping windows, so there is no seam.
    """
    tiling = Tiling(len(keypoints.hands), _FRAMING)
    params = jax.device_put(model.variables["params"])
    keypoints = keypoints._replace(sizes=keypoints.sizes / (keypoints.sizes.max() or 1))
    keypoints = jax.tree.map(
        lambda x: np.asarray(x, bool if x.dtype == bool else np.float32), keypoints
    )
    total = np.zeros((tiling.frames, 2, OUTPUTS), np.float32)
    for starts in tiling.batches(_WINDOWS_AT_ONCE):
        frames = tiling.indices(np.resize(starts, _WINDOWS_AT_ONCE))
        windows = _estimate(model.config, params, Keypoints(*(x[frames] for x in keypoints)))
        tiling.overlap_add(total, starts, np.asarray(windows))
    return total


@partial(jax.jit, static_argnums=0)
def _estimate(config: Any, params: Any, windows: Keypoints) -> jax.Array:
    return jax.vmap(config.estimate, (None, 0))(params, windows)


def _whole_hands(hands: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the hands about their wrists, and (T, 2) flags for those that count as missed.

    A hand that lacks only a few points has them interpolated.
    """
    with np.errstate(invalid="ignore"):
        hands = hands - hands[:, :, :1]
    lost = ~np.isfinite(hands).all(-1)
    hands = interpolate(hands, lost)
    # Trackers write zeros for a hand that they miss.
    return hands, (lost.sum(-1) > _MAX_LOST_POINTS) | ~hands.any((-1, -2))


def _whole_arms(limbs: np.ndarray) -> np.ndarray:
    """Return the arms with their gaps bridged. A bone that is never seen hangs down."""
    lost = find_missing(limbs)
    with np.errstate(invalid="ignore"):
        bones = np.diff(np.concatenate([limbs[:, ::-1, :1], limbs], 2), axis=2)
    lost = lost | np.concatenate([lost[:, ::-1, :1], lost[:, :, :-1]], 2) | ~bones.any(-1)
    if lost[:, :, 0].all():
        raise InputError("No frame shows both shoulders, and they tell how the body is turned.")
    bones = interpolate(bones / np.abs(bones[~lost]).max(), lost)
    bones = np.where(lost.all(0)[..., None], (0, 1, 0), bones)
    return np.cumsum(bones * np.array([0.5, 1, 1])[:, None], 2)


def _spine(limbs: np.ndarray, hips: np.ndarray) -> np.ndarray:
    """Return the (T, 3) vectors from the hips to the shoulders, with their gaps bridged.

    They are all zero if too few frames show the hips.
    """
    shoulders = limbs[:, :, 0]
    with np.errstate(invalid="ignore", over="ignore"):
        spine = (shoulders - hips).mean(1, keepdims=True)
        too_short = np.abs(spine).max((1, 2)) < _MIN_SPINE * np.ptp(shoulders, axis=1).max(1)
    # Two hips in one place are a tracker's placeholder.
    lost = find_missing(spine)[:, 0] | too_short | (hips[:, 0] == hips[:, 1]).all(1)
    if lost.mean() > 1 - _MIN_HIPS_SEEN:
        return np.zeros((len(hips), 3))
    return interpolate(spine, lost[:, None])[:, 0]


def _on_grid(
    values: np.ndarray, seen: np.ndarray, ticks: np.ndarray, grid: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Resample (T, S, N, C) values, and their (T, S) `seen` flags, from `ticks` to `grid`.

    Both are times in the network's frames. A faster recording is averaged, not thinned.
    """
    both = [values, seen[..., None, None].astype(float)]
    if (frames := len(ticks) / len(grid)) > 1.5:
        both = [ndimage.gaussian_filter1d(x, frames / 3, axis=0, mode="nearest") for x in both]
    places = np.interp(grid, ticks, np.arange(len(ticks)))
    total, weight = (resample(x, places, 1) for x in both)
    return total / np.maximum(weight, 1e-9), weight[..., 0, 0] > 0.3

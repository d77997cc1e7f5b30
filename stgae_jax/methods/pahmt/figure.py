"""Lifted arms and hands, drawn over the keypoints that they came from."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from stgae_jax.kinematics.anatomy import POINTS
from stgae_jax.kinematics.arms import SHOULDER, WRIST
from stgae_jax.methods.pahmt.api import Arms
from stgae_jax.report.figures import NOISY, RESULT

_COLUMNS = 6
_ARM_PARENTS = (1, 2, 3, -1, 3, 4)  # from the left wrist to the right
_ROWS = ("arms", "left hand", "right hand", "right hand,\nfrom the side")


def over_keypoints(hands: np.ndarray, limbs: np.ndarray, times: np.ndarray, result: Arms) -> Figure:
    """Draw six frames of the lifted rig over the keypoints that `lift_at` was given.

    The rig has its own proportions, so each part is shifted and scaled onto its keypoints.
    """
    figure = Figure((11, 7.4), layout="constrained")
    figure.suptitle("The tracker's keypoints (orange) and the lifted rig (blue)")
    joints, grid = result.joints().reshape(-1, 2, 24, 3), figure.subplots(len(_ROWS), _COLUMNS)
    seen = np.isfinite(hands).all((2, 3)).sum(1)
    best = np.flatnonzero(seen == seen.max())
    for column, frame in zip(
        grid.T, best[np.linspace(0, len(best) - 1, _COLUMNS + 2)[1:-1].astype(int)], strict=True
    ):
        own = joints[min(round((times[frame] - times[0]) * result.fps), len(joints) - 1)]
        given, made = (
            np.vstack([x[0, ::-1], x[1]]) for x in (limbs[frame], own[:, SHOULDER : WRIST + 1])
        )
        _overlay(column[0], given[:, :2], made[:, :2], _ARM_PARENTS)
        for side in range(2):
            _overlay(column[1 + side], hands[frame, side], own[side, WRIST:, :2], POINTS.parents)
        _overlay(column[3], np.full((21, 2), np.nan), own[1, WRIST:, :0:-1], POINTS.parents)
        column[0].set_title(f"{times[frame] - times[0]:.1f} s")
    for axes, label in zip(grid[:, 0], _ROWS, strict=True):
        axes.set_ylabel(label)
    return figure


def _overlay(axes: Axes, given: np.ndarray, made: np.ndarray, parents: tuple[int, ...]) -> None:
    """Draw the (N, 2) `given` points, and the `made` ones moved and scaled onto them."""
    if (seen := np.isfinite(given).all(1)).sum() > 2:
        given, made = (x - x[seen].mean(0) for x in (given, made))
        made = made * np.linalg.norm(given[seen]) / np.linalg.norm(made[seen])
    bones = [(parent, child) for child, parent in enumerate(parents) if parent >= 0]
    for points, colour, width in ((given, NOISY, 3), (made, RESULT, 1.5)):
        axes.add_collection(LineCollection(list(points[bones]), colors=colour, linewidths=width))
        axes.plot(*points.T, ".", color=colour, markersize=3 * width)
    axes.set_aspect("equal", "datalim")
    axes.invert_yaxis()
    axes.set(xticks=[], yticks=[])
    axes.spines[:].set_color("#ddd")

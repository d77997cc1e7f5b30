"""Figures of a denoiser's input, its output and the truth, for `stgae eval` and `stgae demo`.

Two follow the STGAE paper's Figures 5 and 6. Motion is (T, N, 3) in mm.
"""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from stgae_jax.formats.files import written_whole
from stgae_jax.motion.skeleton import Skeleton, ancestry
from stgae_jax.system import PathLike

# The colours of the three motions, in all figures.
NOISY = "#e08214"
RESULT = "#2166ac"
TRUTH = "#b4b4b4"


class Comparison(NamedTuple):
    """One clip three times over: as the model got it, as the model returned it, and in truth."""

    skeleton: Skeleton
    fps: float
    noisy: np.ndarray
    result: np.ndarray
    truth: np.ndarray

    def errors(self, motion: np.ndarray) -> np.ndarray:
        """Return each frame's pose error in mm²: the joints' mean squared distance from the truth.

        This is the STGAE paper's Eq. 16, per joint. Missing joints are left out.
        """
        return np.nanmean(np.sum((motion - self.truth) ** 2, -1), -1)


def save(figure: Figure, path: PathLike) -> None:
    """Write a figure to a PNG file, which appears only once it is whole."""
    with written_whole(path) as file:
        figure.savefig(file, format="png", dpi=100)


def poses(comparison: Comparison) -> Figure:
    """Draw four frames, each as input, output and truth, after the paper's Figure 5."""
    figure = Figure((11, 9), layout="constrained")
    _draw_poses(figure, comparison, 4)
    return figure


def trajectory(comparison: Comparison) -> Figure:
    """Draw a fingertip's x, y and z and the pose error over time, after the paper's Figure 6."""
    figure = Figure((11, 9), layout="constrained")
    *coordinates, errors = figure.subplots(4, sharex=True)
    for axis, axes in enumerate(coordinates):
        _draw_path(axes, comparison, axis)
    time = np.arange(len(comparison.truth)) / comparison.fps
    errors.plot(time, comparison.errors(comparison.noisy), color=NOISY)
    errors.plot(time, comparison.errors(comparison.result), color=RESULT)
    errors.set_yscale("symlog", linthresh=1)
    errors.set(xlabel="seconds", ylabel="pose error (mm²)", ylim=(0, None))
    coordinates[0].legend(ncols=3, loc="lower right", bbox_to_anchor=(1, 1), frameon=False)
    return figure


def tracker_and_truth(comparison: Comparison) -> Figure:
    """Draw a fingertip's position and velocity over time, across the image and in depth.

    The velocity is free of the tracker's slow bias, so it shows the jitter alone.
    """
    figure = Figure((11, 6), layout="constrained")
    grid = figure.subplots(2, 2, sharex=True)
    motions = {name: getattr(comparison, name) for name in ("noisy", "result", "truth")}
    velocities = comparison._replace(**{name: np.diff(x, axis=0) for name, x in motions.items()})
    # Of x and y, show the one along which the fingertip moves more.
    across = int(comparison.truth[:, _fingertip(comparison), :2].std(0).argmax())
    for (top, bottom), axis, title in zip(
        grid.T, (across, 2), ("Across the image", "In depth"), strict=True
    ):
        _draw_path(top, comparison, axis)
        _draw_path(bottom, velocities, axis)
        top.set_title(title)
        bottom.set(xlabel="seconds", ylabel="velocity (mm per frame)")
    figure.legend(
        *top.get_legend_handles_labels(), ncols=3, loc="outside upper center", frameon=False
    )
    return figure


def _fingertip(comparison: Comparison) -> int:
    """Return the joint to plot: the index fingertip, or else the one furthest from its root."""
    names = comparison.skeleton.names
    deepest = int(ancestry(comparison.skeleton).sum(1).argmax())
    return names.index("index_tip") if "index_tip" in names else deepest


def _draw_path(axes: Axes, comparison: Comparison, axis: int) -> None:
    """Plot one coordinate of the fingertip over time: its truth, input and output."""
    joint = _fingertip(comparison)
    time = np.arange(len(comparison.truth)) / comparison.fps
    axes.plot(time, comparison.truth[:, joint, axis], color=TRUTH, linewidth=5, label="truth")
    axes.plot(time, comparison.noisy[:, joint, axis], color=NOISY, linewidth=0.8, label="input")
    axes.plot(time, comparison.result[:, joint, axis], color=RESULT, label="output")
    label = f"{comparison.skeleton.names[joint]}, {'xyz'[axis]} (mm)"
    axes.set_ylabel(label, parse_math=False)


def _draw_poses(figure: Figure, comparison: Comparison, count: int) -> None:
    """Cut the clip into `count` stretches, and draw the noisiest frame of each as a column.

    The rows are the input, the output and the truth, seen from where the hand looks widest.
    """
    truth = comparison.truth
    input_errors = comparison.errors(comparison.noisy)
    stretches = np.array_split(np.arange(len(truth)), min(count, len(truth)))
    rows = [("input", comparison.noisy, NOISY), ("output", comparison.result, RESULT)]
    rows += [("truth", truth, "#555555")]
    grid = figure.subplots(len(rows), len(stretches), squeeze=False, sharex=True, sharey=True)
    for column, stretch in zip(grid.T, stretches, strict=True):
        frame = stretch[input_errors[stretch].argmax()]
        centre = truth[frame].mean(0)
        principal_axes = np.linalg.svd(truth[frame] - centre).Vh
        view = principal_axes[[1, 0]].T  # the longest axis is upright
        for axes, (name, motion, colour) in zip(column, rows, strict=True):
            _draw_hand(axes, comparison.skeleton, (truth[frame] - centre) @ view, TRUTH, 5)
            _draw_hand(axes, comparison.skeleton, (motion[frame] - centre) @ view, colour, 1.5)
            error = f"{comparison.errors(motion)[frame]:,.1f} mm²"
            axes.set_title(f"{name}: {f'frame {frame}' if motion is truth else error}", fontsize=10)
            axes.set_aspect("equal")
            axes.set_axis_off()


def _draw_hand(
    axes: Axes, skeleton: Skeleton, points: np.ndarray, colour: str, width: float
) -> None:
    """Draw a skeleton's bones and joints at (N, 2) points."""
    for bone in skeleton.bones:
        axes.plot(*points[list(bone)].T, color=colour, linewidth=width, solid_capstyle="round")
    axes.plot(*points.T, "o", color=colour, markersize=2 + width)

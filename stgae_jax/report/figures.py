"""STGAE's Figures 5-7, and a tracker's output beside the truth. Motion is (T, N, 3) in mm."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from stgae_jax.formats.files import written_whole
from stgae_jax.motion.skeleton import Skeleton, ancestry
from stgae_jax.system import PathLike

NOISY, RESULT, TRUTH = "#e08214", "#2166ac", "#b4b4b4"


class Comparison(NamedTuple):
    skeleton: Skeleton
    fps: float
    noisy: np.ndarray
    result: np.ndarray
    truth: np.ndarray

    def errors(self, motion: np.ndarray) -> np.ndarray:
        """(T,) Eq. 16."""
        return np.nanmean(np.sum((motion - self.truth) ** 2, -1), -1)


def save(figure: Figure, path: PathLike) -> None:
    with written_whole(path) as file:
        figure.savefig(file, format="png", dpi=100)


def poses(comparison: Comparison) -> Figure:
    """Figure 5: four frames, each as input, output and truth."""
    figure = Figure((11, 9), layout="constrained")
    _draw_poses(figure, comparison, 4)
    return figure


def trajectory(comparison: Comparison) -> Figure:
    """Figure 6: a fingertip's path on each axis, and the pose error of each frame."""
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
    """A fingertip's path, and its velocity, which is free of the tracker's slow bias."""
    figure = Figure((11, 6), layout="constrained")
    grid = figure.subplots(2, 2, sharex=True)
    motions = {name: getattr(comparison, name) for name in ("noisy", "result", "truth")}
    velocities = comparison._replace(**{name: np.diff(x, axis=0) for name, x in motions.items()})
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
    names = comparison.skeleton.names
    deepest = int(ancestry(comparison.skeleton).sum(1).argmax())
    return names.index("index_tip") if "index_tip" in names else deepest


def _draw_path(axes: Axes, comparison: Comparison, axis: int) -> None:
    joint, time = _fingertip(comparison), np.arange(len(comparison.truth)) / comparison.fps
    axes.plot(time, comparison.truth[:, joint, axis], color=TRUTH, linewidth=5, label="truth")
    axes.plot(time, comparison.noisy[:, joint, axis], color=NOISY, linewidth=0.8, label="input")
    axes.plot(time, comparison.result[:, joint, axis], color=RESULT, label="output")
    label = f"{comparison.skeleton.names[joint]}, {'xyz'[axis]} (mm)"
    axes.set_ylabel(label, parse_math=False)


def _draw_poses(figure: Figure, comparison: Comparison, count: int) -> None:
    """The noisiest frame of each stretch, seen from where the hand looks widest."""
    truth, badness = comparison.truth, comparison.errors(comparison.noisy)
    stretches = np.array_split(np.arange(len(truth)), min(count, len(truth)))
    rows = [("input", comparison.noisy, NOISY), ("output", comparison.result, RESULT)]
    rows += [("truth", truth, "#555555")]
    grid = figure.subplots(len(rows), len(stretches), squeeze=False, sharex=True, sharey=True)
    for column, stretch in zip(grid.T, stretches, strict=True):
        frame = stretch[badness[stretch].argmax()]
        centre = truth[frame].mean(0)
        view = np.linalg.svd(truth[frame] - centre)[2][[1, 0]].T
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
    for bone in skeleton.bones:
        axes.plot(*points[list(bone)].T, color=colour, linewidth=width, solid_capstyle="round")
    axes.plot(*points.T, "o", color=colour, markersize=2 + width)

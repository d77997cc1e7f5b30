"""Pictures of the physical hand: its key poses, and a move round a collision."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Polygon

from stgae_jax.evaluation.travelnet import Move, evenly_rebuilt
from stgae_jax.motion.hand.anatomy import ANGLE_NAMES, PAIRS, Shape
from stgae_jax.motion.hand.collision import RADII, along_capsules, contacts
from stgae_jax.motion.hand.kinematics import posed
from stgae_jax.motion.rig import from_degrees
from stgae_jax.report.figures import NOISY, RESULT, TRUTH

_FRAMES_SHOWN, _POSES_SHOWN = 150, 6
_VIEW = from_degrees("XY", np.array([[10, 188]]))[0]  # of the palm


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
    points = posed(pose, shape).points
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

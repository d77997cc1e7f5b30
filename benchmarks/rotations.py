"""`sj.denoise_rotations` against the best Gaussian filter on sign-aligned quaternions.

    python benchmarks/rotations.py FILE...

A BVH file gives its joints' rotations, and any other recording those of the physical hand that is
fitted to it. The noise is simulated: jitter of 1-5° that differs between joints and lingers from
frame to frame, brief jumps, and gaps. The filter's width is picked for each clip and each measure
with the truth in hand. Figures are geometric means of our error over the filter's. The last two
columns leave out the second, Wiener stage.
"""

import sys
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

import stgae_jax as sj
from stgae_jax.formats.bvh.reading import read_rig
from stgae_jax.kinematics.forward import rotations_from_flat
from stgae_jax.kinematics.rotation_forms import as_matrices, nearest_rotations

FPS, FRAMES = 30, 300


def truth_of(path: Path) -> Rotation:
    """Return a file's (T, J) rotations at about 30 fps, without joints that never turn."""
    if path.suffix == ".bvh":
        _, pose, fps = read_rig(path)
        # CMU's first frame is a T-pose.
        matrices = pose.rotations.swapaxes(0, 1)[1 :: round(fps / FPS)][:FRAMES]
    else:
        joints, fps = real_hand(path)
        hand = sj.fit_hand(joints[:: round(fps / FPS)][:FRAMES], "mediapipe21")
        world = np.asarray(rotations_from_flat(hand.angles, hand.shape))
        bones = [x for x in sj.Skeleton.named("mediapipe21").bones if x[1] % 4]
        matrices = np.stack([hand.rotation, *(world[:, a].mT @ world[:, b] for a, b in bones)], 1)
    return Rotation.from_matrix(matrices[:, np.ptp(matrices, axis=0).max((1, 2)) > 1e-3])


def real_hand(path: Path) -> tuple[np.ndarray, float]:
    """Read a hand's joints and their frame rate from an `.npz` file."""
    arrays = np.load(path)
    return arrays["right" if "right" in arrays else "joints"], float(np.ravel(arrays["fps"])[0])


def tracked(rng: np.random.Generator, truth: Rotation, faults: bool) -> np.ndarray:
    """Return noisy quaternions of random sign. With `faults` they also jump and have gaps."""
    frames, count = truth.shape
    size = np.radians(rng.uniform(1, 5)) * rng.lognormal(0, 0.3, (count, 1))
    errors = size * lfilter([0.954], [1, -0.3], rng.normal(size=(frames, count, 3)), axis=0)
    for _ in range(frames * count // 200 * faults):
        start = rng.integers(frames)
        errors[start : start + rng.integers(1, 4), rng.integers(count)] += rng.normal(0, 0.3, 3)
    quaternions = (Rotation.from_rotvec(errors) * truth).as_quat()
    for start in rng.integers(1, frames - 9, frames // 100 * faults):
        quaternions[start : start + rng.integers(2, 8)] = np.nan
    return quaternions * rng.choice([-1, 1], (frames, count, 1))


def filtered(quaternions: np.ndarray) -> list[np.ndarray]:
    """Align the quaternions' signs, fill gaps, and smooth them with Gaussians of 14 widths."""
    seen = np.flatnonzero(np.isfinite(quaternions[:, 0, 0]))
    known = quaternions[seen]
    known[1:] *= np.cumprod(np.sign(np.sum(known[1:] * known[:-1], -1, keepdims=True)), 0)
    whole = np.apply_along_axis(lambda x: np.interp(range(len(quaternions)), seen, x), 0, known)
    widths = np.geomspace(0.4, 8, 14)
    return [gaussian_filter1d(whole, width, axis=0, mode="nearest") for width in widths]


def by_the_model_alone(quaternions: np.ndarray) -> np.ndarray:
    """Clean the ends of each joint's axes as loose points, and fit the nearest rotations."""
    axes, joints = sj.Skeleton([-1] * 3), as_matrices(quaternions).mT.swapaxes(0, 1)
    ends = np.stack([sj.denoise(x, axes, FPS, max_gap=None) for x in joints], 1)
    return Rotation.from_matrix(nearest_rotations(ends.mT)).as_quat()


def errors(quaternions: np.ndarray, truth: Rotation) -> np.ndarray:
    """Return the mean geodesic error of the rotations, and of their turns from frame to frame."""
    result = Rotation.from_quat(quaternions)
    ours, true = (x[:-1].inv() * x[1:] for x in (result, truth))
    return np.array([(a.inv() * b).magnitude().mean() for a, b in ((result, truth), (ours, true))])


def main(paths: list[Path]) -> None:
    """Print our errors over the best filter's, for bodies and hands, with and without faults."""
    print(f"{'':28}{'error':>8}{'velocity':>10}{'model alone':>18}")
    for kind in ("bodies", "hands"):
        truths = [truth_of(x) for x in paths if (x.suffix == ".bvh") == (kind == "bodies")]
        for faults in (True, False) if truths else ():
            rng, ratios = np.random.default_rng(0), []
            for truth in truths:
                noisy = tracked(rng, truth, faults)
                best = np.min([errors(x, truth) for x in filtered(noisy)], 0)
                results = sj.denoise_rotations(noisy, FPS, max_gap=None), by_the_model_alone(noisy)
                ratios.append([errors(result, truth) / best for result in results])
            figures = np.exp(np.log(ratios).mean(0)).ravel()
            title = f"{kind}, {'with jumps and gaps' if faults else 'jitter alone'}"
            print(f"{title:28}" + "".join(f"{x:9.2f}" for x in figures), flush=True)


if __name__ == "__main__":
    main([Path(name) for name in sys.argv[1:]])

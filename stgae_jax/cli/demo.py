"""Clean what MediaPipe made of a film of known motion, and save a picture and a page."""

import argparse
from pathlib import Path

from stgae_jax.cli.outputs import OutputGuard, add_force_option
from stgae_jax.errors import check_number

_LAYOUT = "mediapipe21"
_OUTPUTS = ("noisy.npy", "truth.npy", "demo.png", "demo.html")
_RIVAL_CUTOFFS = (1, 2, 3, 4, 6, 9)  # Hz. The best of these Butterworth filters is shown.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `stgae demo`."""
    parser.add_argument("-o", "--output", type=Path, default=Path("demo"), help="a folder")
    parser.add_argument("--seed", type=int, default=0, help="picks one of the films")
    add_force_option(parser)


def run(arguments: argparse.Namespace) -> None:
    """Run the demonstration on a shipped film, unless its outputs would replace a user's files."""
    check_number("--seed", arguments.seed, 0, 2**31)
    guard = OutputGuard(arguments.force)
    guard.claim(arguments.output / name for name in _OUTPUTS)
    with guard.writing():
        _demonstrate(arguments.output, arguments.seed)


def _demonstrate(folder: Path, seed: int) -> None:
    """Clean one film, print its errors, and save the outputs in a folder."""
    import numpy as np

    import stgae_jax as sj
    from stgae_jax.datasets.film.takes import EXAMPLES, read_takes
    from stgae_jax.formats.files import written_whole
    from stgae_jax.motion import filters
    from stgae_jax.report import figures
    from stgae_jax.report.page import write_report
    from stgae_jax.report.table import format_table

    takes = [take for take in read_takes(EXAMPLES) if take.kind == "image"]
    _, fps, truth, noisy, _ = takes[seed % len(takes)]
    skeleton = sj.Skeleton.named(_LAYOUT)
    for name, joints in {"noisy.npy": noisy, "truth.npy": truth}.items():
        with written_whole(folder / name) as file:
            np.save(file, joints)
    before = sj.read(folder / "noisy.npy", skeleton, fps, unit="mm")
    after, flags = sj.denoise_recording(before, max_gap=None)

    def errors(motion: np.ndarray) -> dict[str, float]:
        """Return a motion's mean error in position, velocity and acceleration."""
        changes = (np.diff(motion - truth, order, axis=0) for order in range(3))
        means = (np.linalg.norm(change, axis=-1).mean() for change in changes)
        return dict(zip(("position", "velocity", "acceleration"), means, strict=True))

    bridged = filters.cubic_fill(noisy)
    rivals = (filters.butterworth(bridged, fps, hertz) for hertz in _RIVAL_CUTOFFS)
    tuned = min(rivals, key=lambda motion: errors(motion)["velocity"])
    rows = {"MediaPipe": bridged, "best Butterworth": tuned, "stgae-jax": after.joints}
    print("MediaPipe's real errors on a rendered hand, in mm, mm per frame and mm per frame²:")
    print(format_table({row: errors(motion) for row, motion in rows.items()}))
    print("Most of the position error is MediaPipe's slow bias in depth, which no filter can see.")

    picture, page = folder / "demo.png", folder / "demo.html"
    comparison = figures.Comparison(skeleton, fps, bridged, after.joints, truth)
    figures.save(figures.tracker_and_truth(comparison), picture)
    write_report(page, "MediaPipe on a rendered hand", before, after, flags)
    print(f"Saved {picture}, the page {page}, and the joints as noisy.npy and truth.npy.")

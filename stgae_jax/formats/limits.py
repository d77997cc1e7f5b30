"""The largest inputs that are read. Each is checked before memory is taken for it."""

from stgae_jax.errors import InputError

MAX_BYTES = 8 * 2**30
MAX_POINTS = 2000
MAX_SAMPLES = 200_000_000  # frames times points: 9 hours of two hands at 120 fps
MAX_NESTING = 100


def check_bytes(count: int) -> None:
    if count > MAX_BYTES:
        raise InputError(
            f"It holds {count / 2**30:,.0f} GiB, and the limit is {MAX_BYTES // 2**30} GiB. "
            "Split the recording."
        )


def check_size(frames: float, points: float) -> None:
    if points > MAX_POINTS:
        raise InputError(f"It declares {points:,.0f} points, and the limit is {MAX_POINTS:,}.")
    if frames * max(points, 1) > MAX_SAMPLES:
        raise InputError(
            f"It declares {frames:,.0f} frames of {points:,.0f} points, and the limit is "
            f"{MAX_SAMPLES:,} samples. Split the recording, or correct its header."
        )


def check_nesting(depth: int) -> None:
    if depth > MAX_NESTING:
        raise InputError(f"It is nested more than {MAX_NESTING} levels deep, which is the limit.")

"""Users' files: opened with clear errors, bounded in size, and written whole or not at all."""

from pathlib import Path

from stgae_jax.errors import InputError
from stgae_jax.formats.replacing import unpack_whole as unpack_whole
from stgae_jax.formats.replacing import written_whole as written_whole
from stgae_jax.system import PathLike, machine_memory

MAX_BYTES = 8 * 2**30
MAX_POINTS = 2000
MAX_SAMPLES = 200_000_000  # frames times points: 9 hours of two hands at 120 fps
MAX_NESTING = 100
MAX_PIXELS = 2**26  # in one picture: twice as many as 8K has
MAX_COLUMNS = 16 * MAX_POINTS  # a 4 x 4 pose for each point
_BYTES_PER_NUMBER = 64  # while it is read, cleaned and written: eight copies as float64
_FEW_NUMBERS = 10**7  # any machine has the memory for these


def existing_file(path: PathLike) -> Path:
    """Return a path, and refuse it unless it is a file."""
    path = Path(path)
    if not path.is_file():
        raise InputError(
            f"{path} is a folder, not a file." if path.is_dir() else f"No file {path}."
        )
    return path


def check_version(found: float, known: int, what: object) -> None:
    """Refuse what was stored in a newer format than the `known` one."""
    if found > known:
        raise InputError(
            f"{what} has format version {found:g}, and this stgae-jax reads up to {known}. "
            "Upgrade stgae-jax."
        )


def check_bytes(count: int, growth: float = 1) -> None:
    """Refuse too many bytes. Reading them takes `growth` times as much memory."""
    if count > MAX_BYTES:
        raise InputError(
            f"It holds {count / 2**30:,.0f} GiB, and the limit is {MAX_BYTES // 2**30} GiB. "
            "Split the recording."
        )
    if growth * count > (memory := machine_memory()):
        raise InputError(
            f"Reading it needs about {growth * count / 2**30:.2g} GiB of memory, and this machine "
            f"has {memory / 2**30:.2g} GiB. Split the recording, or save it as .npz."
        )


def check_size(frames: float, points: float) -> None:
    """Refuse motion of too many points or samples."""
    if points > MAX_POINTS:
        raise InputError(f"It declares {points:,.0f} points, and the limit is {MAX_POINTS:,}.")
    if frames * max(points, 1) > MAX_SAMPLES:
        raise InputError(
            f"It declares {frames:,.0f} frames of {points:,.0f} points, and the limit is "
            f"{MAX_SAMPLES:,} samples. Split the recording, or correct its header."
        )
    _check_memory(3 * frames * points)


def check_numbers(rows: float, columns: float) -> None:
    """Refuse a table that is too large, before it is known which of its numbers are points."""
    if columns > MAX_COLUMNS or rows * columns > 3 * MAX_SAMPLES:
        raise InputError(
            f"It declares {rows:,.0f} rows of {columns:,.0f} numbers, and the limit is "
            f"{MAX_COLUMNS:,} in a row and {3 * MAX_SAMPLES:,} in all. Split the recording."
        )
    _check_memory(rows * columns)


def _check_memory(numbers: float) -> None:
    needed = _BYTES_PER_NUMBER * numbers
    if numbers > _FEW_NUMBERS and needed > (memory := machine_memory()):
        raise InputError(
            f"Cleaning its {numbers:,.0f} numbers needs about {needed / 2**30:.0f} GiB of memory, "
            f"and this machine's limit is {memory / 2**30:.0f} GiB. Split the recording."
        )


def check_picture_size(path: Path, width: int, height: int) -> None:
    """Refuse a video or a picture by the size in its header, before any of it is decoded."""
    if width * height > MAX_PIXELS:
        raise InputError(
            f"{path} is {width:,} by {height:,} pixels, and the limit is {MAX_PIXELS:,} in all. "
            "Shrink it first."
        )


def check_nesting(depth: int) -> None:
    """Refuse a tree that is nested too deeply."""
    if depth > MAX_NESTING:
        raise InputError(f"It is nested more than {MAX_NESTING} levels deep, which is the limit.")

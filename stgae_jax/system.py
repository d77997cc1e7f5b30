"""The machine that we run on: paths, the cache folder, cores and memory."""

import hashlib
import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

PathLike = str | os.PathLike[str]


def cache_folder(name: str) -> Path | None:
    """Return this folder of the user's cache, or None if it cannot be made."""
    try:
        base = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "stgae-jax"
        # It holds programs, so other users must not write there.
        base.mkdir(0o700, parents=True, exist_ok=True)
        (base / name).mkdir(exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return base / name


def usable_cores() -> int:
    """Count the cores that this process may use. Under SLURM, those are not all."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def machine_memory() -> float:
    """Return the machine's bytes of memory, or a container's limit. Windows gives infinity."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(x for x in limits if x > 0)


def stamp(path: Path) -> object:
    """Return a value that changes whenever the file or the folder does."""
    with suppress(OSError):
        if path.is_dir():
            return [stamp(file) for file in sorted(path.iterdir())]
        facts = path.stat()
        return str(path.resolve()), facts.st_size, facts.st_mtime_ns
    return None


def package_stamp() -> object:
    """Return a value that changes with this package's code or weights."""
    package = Path(__file__).parent
    return [stamp(x) for x in sorted([*package.rglob("*.py"), *package.rglob("*.npz")])]


def digest(value: object) -> str:
    """Turn a value into a name for a file in the cache."""
    return hashlib.sha256(ascii(value).encode()).hexdigest()

"""Writing a file whole or not at all, with regard for what is already at its path."""

import os
import shutil
import stat
import sys
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache, partial
from pathlib import Path
from typing import BinaryIO

from stgae_jax.errors import InputError
from stgae_jax.formats.drafts import new_draft, remove_abandoned_drafts, remove_draft

Watcher = Callable[[Path, Path], None]
"""It is called with a finished draft and the path that it is about to take. It may raise."""

_watcher: ContextVar[Watcher] = ContextVar("watcher", default=lambda draft, target: None)
_OWNER_ONLY, _USUAL_MODE = 0o600, 0o666  # The umask narrows both.
_ACCESS_LIST = "system.posix_acl_access"
# Listing a folder anew for each of its thousands of outputs would be slow.
_tidy_once = cache(remove_abandoned_drafts)


@contextmanager
def written_whole(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Open a file that takes the place of `path` only once it is complete.

    A file that is replaced passes on its permissions, and a read-only one is refused. A symbolic
    link is followed. A pipe or a device such as /dev/null is sent the finished content.
    """
    path = Path(path)
    with _explaining_errors(path):
        _check_replaceable(path)
        if is_stream(path):
            # Some writers seek, which a pipe cannot.
            with tempfile.TemporaryFile() as content:
                yield content
                content.seek(0)
                with path.open("wb") as stream:
                    shutil.copyfileobj(content, stream)
            return
        target = real_path(path)
        with _draft_in(target.parent) as draft:
            with _create(draft, target) as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            _watcher.get()(draft, target)
            draft.replace(target)


def unpack_whole(path: str | os.PathLike[str], archive: BinaryIO) -> None:
    """Put a ZIP archive's files into a folder, once all are written. Its other files stay."""
    folder = real_path(Path(path))
    with _explaining_errors(path), zipfile.ZipFile(archive) as members:
        is_new = not folder.exists()
        targets = {name: real_path(folder / name) for name in members.namelist()}
        for target in targets.values():
            _check_replaceable(target)
        with _draft_in(folder.parent if is_new else folder) as draft:
            draft.mkdir()
            for name, target in targets.items():
                with _create(draft / name, target) as file:
                    file.write(members.read(name))
                _watcher.get()(draft / name, target)
            if is_new:
                draft.rename(folder)
                return
            for name, target in targets.items():
                if target.parent == folder and not is_stream(target):
                    (draft / name).replace(target)
                else:  # A link may lead to another disk, which a rename cannot reach.
                    with written_whole(target) as file:
                        file.write(members.read(name))


def check_writable(paths: Iterable[Path]) -> None:
    """Raise an `InputError` if one of these files could not be written, and create none of them.

    It also clears their folders of the drafts that killed runs left.
    """
    tried = set()
    for path in paths:
        with _explaining_errors(path):
            _check_replaceable(path)
            if is_stream(path):
                continue
            folder = next(filter(Path.exists, real_path(path).parents), path.parent)
            if folder not in tried:
                tried.add(folder)
                remove_abandoned_drafts(folder)
                # Only trying tells: mode bits say nothing of a read-only disk or an access list.
                with _draft_in(folder) as draft:
                    draft.touch()


@contextmanager
def watched_by(watcher: Watcher) -> Iterator[None]:
    """Show `watcher` each file that this thread writes, just before it takes its place."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


def is_stream(path: Path) -> bool:
    """Say whether a path is a pipe or a device like /dev/null, which holds nothing to lose."""
    return path.is_fifo() or path.is_char_device()


def real_path(path: Path) -> Path:
    """Follow symbolic links. Unlike `Path.resolve`, this raises nothing if they form a loop."""
    return Path(os.path.realpath(path))


def _check_replaceable(path: Path) -> None:
    """Refuse a path at which something lies that we may not replace."""
    try:
        mode = path.stat().st_mode
    except FileNotFoundError:
        return
    if is_stream(path):
        return
    if not stat.S_ISREG(mode):
        kind = "a folder" if stat.S_ISDIR(mode) else "not a regular file"
        raise InputError(f"Cannot write {path}: it is {kind}.")
    # A rename ignores the file's permissions, and os.access lets root do anything.
    if not (mode & stat.S_IWUSR and os.access(path, os.W_OK)):
        raise InputError(
            f"Cannot write {path}: it is read-only. Choose another output, or make it writable."
        )


@contextmanager
def _draft_in(folder: Path) -> Iterator[Path]:
    """Give a path for a draft, and afterwards remove whatever is left there."""
    folder.mkdir(parents=True, exist_ok=True)
    _tidy_once(folder)
    draft = new_draft(folder)
    try:
        yield draft
    finally:
        remove_draft(draft)


@contextmanager
def _create(draft: Path, target: Path) -> Iterator[BinaryIO]:
    """Open a new draft that is at no moment more readable than the file that it will replace."""
    replaces = target.exists()
    opener = partial(os.open, mode=_OWNER_ONLY if replaces else _USUAL_MODE)
    with open(draft, "xb", opener=opener) as file:
        if replaces:
            _copy_permissions(target, draft)
        yield file


def _copy_permissions(target: Path, draft: Path) -> None:
    """Give a draft the target's group, mode and owner, as far as the system lets us."""
    if sys.platform == "win32":  # There, a new file takes its folder's permissions.
        return
    old = target.stat()
    mode = old.st_mode & (stat.S_IRWXU | stat.S_IRWXG | stat.S_IRWXO)
    with suppress(OSError):
        os.chown(draft, -1, old.st_gid)
    if draft.stat().st_gid != old.st_gid:
        # The draft's group is another, so it gets no more than everyone had.
        mode &= ~stat.S_IRWXG | ((mode & stat.S_IRWXO) << 3)
    elif sys.platform == "linux":
        with suppress(OSError):  # The draft may have inherited a list from its folder.
            os.removexattr(draft, _ACCESS_LIST)
        with suppress(OSError):
            os.setxattr(draft, _ACCESS_LIST, os.getxattr(target, _ACCESS_LIST))
    with suppress(OSError):  # A memory card's file system has no modes.
        draft.chmod(mode)
    with suppress(OSError):  # Only root may give a file away.
        os.chown(draft, old.st_uid, -1)


@contextmanager
def _explaining_errors(path: object) -> Iterator[None]:
    """Turn the system's errors into an `InputError` that names the path."""
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from None

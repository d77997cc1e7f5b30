"""How a file is replaced, and what becomes of drafts."""

import io
import os
import stat
import struct
import subprocess
import sys
import time
import zipfile

import pytest

from stgae_jax.errors import InputError
from stgae_jax.formats import drafts
from stgae_jax.formats.replacing import check_writable, unpack_whole, written_whole

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs modes, links and pipes")

WRITER = """
import sys
from stgae_jax.formats.replacing import written_whole
with written_whole(sys.argv[1]) as file:
    file.write(b"slow")
    print(flush=True)
    sys.stdin.read()
"""
DAY = 24 * 3600


def write(path):
    with written_whole(path) as file:
        file.write(b"new")


def unpack(path):
    with zipfile.ZipFile(archive := io.BytesIO(), "w") as members:
        members.writestr(path.name, b"new")
    unpack_whole(path.parent, archive)


def mode_of(path):
    return stat.S_IMODE(path.stat().st_mode)


def start_writer(path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    writer = subprocess.Popen([sys.executable, "-c", WRITER, path], **pipes)
    assert writer.stdout.readline()
    return writer


def age(path, seconds):
    os.utime(path, (time.time() - seconds,) * 2)


@pytest.fixture
def old(tmp_path):
    (path := tmp_path / "old.csv").write_bytes(b"old")
    return path


@pytest.mark.parametrize("save", [write, unpack])
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o666])
def test_a_replaced_file_keeps_its_mode(old, save, mode):
    old.chmod(mode)
    save(old)
    assert (old.read_bytes(), mode_of(old)) == (b"new", mode)
    assert list(old.parent.iterdir()) == [old]


def test_a_new_file_has_the_usual_mode(old):
    write(new := old.with_name("new.csv"))
    assert mode_of(new) == mode_of(old)


def test_the_draft_of_a_private_file_is_private(old):
    old.chmod(0o600)
    with written_whole(old):
        (draft,) = old.parent.glob(".*.part")
        assert mode_of(draft) == 0o600


def test_owner_and_group_stay_or_else_the_new_group_gains_nothing(old, monkeypatch):
    if os.geteuid():
        pytest.skip("only root can give a file away")
    os.chown(old, 1234, 5678)
    old.chmod(0o664)
    write(old)
    assert (old.stat().st_uid, old.stat().st_gid, mode_of(old)) == (1234, 5678, 0o664)
    monkeypatch.setattr(os, "chown", lambda *_: None)
    write(old)
    assert mode_of(old) == 0o644


def test_an_access_list_stays(old):
    # Each entry has a tag, rights and an id: the owner, user 1234, the group, the mask, others.
    entries = [(1, 6, -1), (2, 4, 1234), (4, 0, -1), (16, 4, -1), (32, 0, -1)]
    access = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)
    try:
        os.setxattr(old, "system.posix_acl_access", access)
    except (AttributeError, OSError):
        pytest.skip("needs Linux's access lists")
    write(old)
    assert os.getxattr(old, "system.posix_acl_access") == access


@pytest.mark.parametrize("save", [write, unpack])
def test_a_read_only_file_is_refused(old, save):
    old.chmod(0o444)
    with pytest.raises(InputError, match="read-only"):
        save(old)
    assert old.read_bytes() == b"old"


@pytest.mark.parametrize("save", [write, unpack])
@pytest.mark.parametrize("name", ["old.csv", "absent.csv"])
def test_a_link_stays_and_its_file_is_written(old, tmp_path, save, name):
    (tmp_path / "links").mkdir()
    (link := tmp_path / "links/link.csv").symlink_to(f"../{name}")
    save(link)
    assert link.is_symlink() and (tmp_path / name).read_bytes() == b"new"


def test_a_loop_of_links_is_refused(tmp_path):
    (loop := tmp_path / "loop.csv").symlink_to("loop.csv")
    with pytest.raises(InputError, match="Cannot write"):
        write(loop)


def test_a_failure_leaves_the_old_file_and_no_draft(old):
    with pytest.raises(KeyboardInterrupt), written_whole(old) as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert old.read_bytes() == b"old" and list(old.parent.iterdir()) == [old]


def test_a_killed_writers_draft_is_removed(old):
    with start_writer(old) as writer:
        writer.kill()
    assert list(old.parent.glob(".*.part"))
    write(old)
    assert list(old.parent.iterdir()) == [old]


def test_a_living_writers_draft_stays_however_old(old):
    with start_writer(old) as writer:
        (draft,) = old.parent.glob(".*.part")
        age(draft, 30 * DAY)
        write(old)
    assert writer.returncode == 0 and old.read_bytes() == b"slow"


def test_another_hosts_draft_stays_for_a_week(old, monkeypatch):
    with start_writer(old) as writer:
        writer.kill()
    (draft,) = old.parent.glob(".*.part")
    monkeypatch.setattr(drafts, "_this_machine", lambda: "0" * 12)
    for days, stays in {6: True, 8: False}.items():
        age(draft, days * DAY)
        check_writable([old])
        assert draft.exists() == stays


def test_a_users_part_files_stay(old):
    names = ("old.csv.part", ".old.csv.part", ".old.csv.99999999.part", ".stgae-notes.part")
    for name in names:
        old.with_name(name).touch()
        age(old.with_name(name), 30 * DAY)
    write(old)
    assert {path.name for path in old.parent.iterdir()} == {old.name, *names}

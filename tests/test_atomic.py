import os
import stat
import struct
from concurrent.futures import ThreadPoolExecutor

import pytest

from echocancel._atomic import replacing
from echocancel.files.batch import Batch, Settings
from tests.files.calls import call, clean, save

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
needs_root = pytest.mark.skipif(os.name != "posix" or os.geteuid() != 0, reason="only root gives files away")


@pytest.fixture
def older(tmp_path):
    mask = os.umask(0o022)
    (tmp_path / "older").write_text("older")
    yield tmp_path / "older"
    os.umask(mask)


def mode_of(path):
    return stat.S_IMODE(path.stat().st_mode)


def replace(path):
    with replacing(path) as temporary:
        temporary.write_text("newer")
    assert path.read_text() == "newer"


@pytest.mark.parametrize("mode", [0o600, 0o400, 0o664], ids=oct)
def test_a_file_keeps_its_mode_and_is_private_while_half_written(older, mode):
    older.chmod(mode)
    with replacing(older) as temporary:
        temporary.write_text("newer")
        assert mode_of(temporary) == 0o600
    assert (older.read_text(), mode_of(older)) == ("newer", mode)


def test_a_new_file_follows_the_umask(older):
    replace(older.with_name("new"))
    assert mode_of(older.with_name("new")) == 0o644


@needs_root
def test_a_file_keeps_its_owner_and_group(older):
    os.chown(older, 1234, 5678)
    replace(older)
    assert (older.stat().st_uid, older.stat().st_gid) == (1234, 5678)


@needs_root
def test_where_the_group_cannot_be_kept_the_new_one_gains_nothing(older, monkeypatch):
    def refuse(*_):
        raise PermissionError

    os.chown(older, -1, 5678)
    older.chmod(0o664)
    monkeypatch.setattr(os, "chown", refuse)
    replace(older)
    assert mode_of(older) == 0o644


def test_a_file_keeps_its_access_list(older):
    # Linux's encoding of: user::rw-, user:1234:r--, group::---, mask::r--, other::---
    entries = [(0x01, 6, -1), (0x02, 4, 1234), (0x04, 0, -1), (0x10, 4, -1), (0x20, 0, -1)]
    access = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)
    try:
        os.setxattr(older, "system.posix_acl_access", access)
    except (AttributeError, OSError):
        pytest.skip("this file system has no access lists")
    replace(older)
    assert os.getxattr(older, "system.posix_acl_access") == access


def test_all_that_process_and_batch_write_again_stays_private(tmp_path):
    def write_all(suppression):
        clean(tmp_path, *call(1), state=tmp_path / "room.npz", report=tmp_path / "report.svg")
        with ThreadPoolExecutor(1) as executor:
            (outcome,) = Batch(folder, folder, Settings(suppression=suppression)).run(executor)
        assert outcome.status == "cleaned"

    (folder := tmp_path / "calls").mkdir()
    save(folder / "a_far.wav", call(1)[0]), save(folder / "a_mic.wav", call(1)[1])
    write_all("normal")
    names = "out.wav", "room.npz", "report.svg", "calls/a_clean.wav", "calls/a_clean.json"
    for name in names:
        (tmp_path / name).chmod(0o600)
    write_all("gentle")
    assert {name: mode_of(tmp_path / name) for name in names} == dict.fromkeys(names, 0o600)

import os
import stat
from concurrent.futures import ThreadPoolExecutor

import pytest

from echocancel._atomic import replacing
from echocancel.files.batch import Batch, Settings
from tests.files.calls import call, clean, save

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")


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

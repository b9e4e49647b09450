import json
import multiprocessing
import os
import signal
import time
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor

import numpy as np
import pytest

from echocancel import cancel
from echocancel.files.batch import Batch, Settings
from echocancel.files.executors import cluster, local_pool
from tests.files.calls import RATE, call, contents, load, save

FAR, MIC = call(2)


def add_call(folder, far_name, mic_name, far=FAR, mic=MIC):
    (folder / far_name).parent.mkdir(parents=True, exist_ok=True)
    for name, audio in ((far_name, far), (mic_name, mic)):
        save(folder / name, audio, subtype="PCM_24" if name.endswith("flac") else "FLOAT")


def run(source, target, **settings):
    with ThreadPoolExecutor(2) as executor:
        return {
            outcome.name: outcome for outcome in Batch(source, target, Settings(**settings)).run(executor)
        }


def statuses(source, target, **settings):
    return {name: outcome.status for name, outcome in run(source, target, **settings).items()}


def test_pairs_by_name_and_mirrors_the_folders(tmp_path):
    add_call(tmp_path, "a_far.wav", "a_mic.wav")
    add_call(tmp_path, "b_mic_2_lpb.flac", "b_mic_2_mic.wav")
    add_call(tmp_path, "day 2/É_REF.WAV", "day 2/É_Mic.wav")
    (tmp_path / "a_mic.txt").write_text("a transcript")
    (tmp_path / "._a_mic.wav").write_text("what macOS leaves on a memory stick")
    out = tmp_path / "out"
    assert list(statuses(tmp_path, out).values()) == ["cleaned"] * 3
    made = {path.relative_to(out).as_posix() for path in out.rglob("*.wav")}
    assert made == {"a_clean.wav", "b_mic_2_clean.wav", "day 2/É_clean.wav"}
    assert np.array_equal(load(out / "a_clean.wav"), cancel(FAR, MIC, RATE))


def test_goes_on_past_bad_and_unpaired_files_and_names_them(tmp_path):
    for name in ("good", "bad", "twice"):
        add_call(tmp_path, f"{name}_far.wav", f"{name}_mic.wav")
    (tmp_path / "bad_far.wav").write_text("not audio")
    for name in ("twice_ref.wav", "lone_mic.wav", "other_lpb.wav", "song.wav"):
        save(tmp_path / name, FAR)
    outcomes = run(tmp_path, tmp_path / "out")
    assert outcomes.pop("good_mic.wav").status == "cleaned"
    causes = {"bad_mic.wav": "bad_far.wav", "twice_mic.wav": "ambiguous"}
    causes |= dict.fromkeys(["lone_mic.wav", "other_lpb.wav", "song.wav"], "unpaired")
    assert outcomes.keys() == causes.keys()
    assert all(
        outcomes[name].status == "refused" and cause in outcomes[name].error for name, cause in causes.items()
    )


def test_does_again_only_what_is_missing_or_has_changed(tmp_path):
    for name in "abc":
        add_call(tmp_path, f"{name}_far.wav", f"{name}_mic.wav")
    run(tmp_path, tmp_path)
    (tmp_path / "a_clean.wav").unlink()
    save(tmp_path / "b_mic.wav", MIC[:RATE])
    assert statuses(tmp_path, tmp_path) == {
        "a_mic.wav": "cleaned",
        "b_mic.wav": "cleaned",
        "c_mic.wav": "skipped",
    }
    assert set(statuses(tmp_path, tmp_path, suppression="off").values()) == {"cleaned"}


@pytest.mark.parametrize("theirs", ["a_clean.wav", "a_clean.json"])
@pytest.mark.parametrize("ran_before", [False, True])
def test_a_file_that_it_did_not_write_or_that_was_edited_is_never_replaced(tmp_path, theirs, ran_before):
    add_call(tmp_path, "a_far.wav", "a_mic.wav")
    if ran_before:
        run(tmp_path, tmp_path)
    path = tmp_path / theirs
    path.write_bytes(path.read_bytes()[::-1] if ran_before else b'{"my": "notes"}')
    before = contents(tmp_path)
    assert statuses(tmp_path, tmp_path, suppression="off") == {"a_mic.wav": "refused"}
    assert contents(tmp_path) == before


def test_work_of_an_older_release_is_known_as_its_own(tmp_path):
    add_call(tmp_path, "a_far.wav", "a_mic.wav")
    run(tmp_path, tmp_path)
    record = json.loads((tmp_path / "a_clean.json").read_text())
    del record["sha256"], record["job"]["settings"]["line_up"]
    (tmp_path / "a_clean.json").write_text(json.dumps(record))
    assert statuses(tmp_path, tmp_path) == {"a_mic.wav": "cleaned"}


def test_a_killed_local_worker_is_replaced_and_its_pair_done_again(tmp_path):
    far, mic = (np.tile(audio, 20) for audio in (FAR, MIC))
    add_call(tmp_path, "a_far.wav", "a_mic.wav", far, mic)
    for name in "bc":
        add_call(tmp_path, f"{name}_far.wav", f"{name}_mic.wav")
    out = tmp_path / "out"
    with local_pool(1) as pool, ThreadPoolExecutor(1) as background:
        running = background.submit(list, Batch(tmp_path, out).run(pool))
        while not list(out.glob(".*.wav.*.part")):
            assert not running.done()
            time.sleep(0.002)
        (worker,) = multiprocessing.active_children()
        os.kill(worker.pid, signal.SIGKILL)
        assert [outcome.status for outcome in running.result(120)] == ["cleaned"] * 3
    assert not list(out.glob(".*"))


def test_a_task_that_kills_every_worker_fails_alone():
    with local_pool(1) as pool:
        fatal, failing, fine = pool.submit(os._exit, 7), pool.submit(int, "x"), pool.submit(int, "f", base=16)
        assert isinstance(fatal.exception(), BrokenExecutor)
        assert isinstance(failing.exception(), ValueError)
        assert fine.result() == 15


@pytest.mark.slow
def test_a_cluster_finishes_the_folder_although_its_workers_are_killed(tmp_path):
    distributed = pytest.importorskip("distributed")
    far, mic = (np.tile(audio, 20) for audio in (FAR, MIC))
    for name in "abcd":
        add_call(tmp_path, f"{name}_far.wav", f"{name}_mic.wav", far, mic)
    out = tmp_path / "out"
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path / ".dask")}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as local,
        cluster(local.scheduler_address) as executor,
        ThreadPoolExecutor(1) as background,
    ):
        running = background.submit(list, Batch(tmp_path, out).run(executor))
        while not list(out.glob(".*.wav.*.part")):  # until either worker is in the middle of a file
            assert not running.done()
            time.sleep(0.002)
        for worker in local.workers.values():
            os.kill(worker.pid, signal.SIGKILL)
        assert [outcome.status for outcome in running.result(120)] == ["cleaned"] * 4
    expected = cancel(far, mic, RATE)
    assert all(np.array_equal(load(out / f"{name}_clean.wav"), expected) for name in "abcd")
    assert not list(out.glob(".*"))


@pytest.mark.parametrize("name", ["call", 40 * "n" + "1"])
def test_a_killed_workers_part_file_does_not_free_a_foreign_output(tmp_path, name):
    add_call(tmp_path, f"{name}_far.wav", f"{name}_mic.wav")
    (tmp_path / f".{(name + '_clean.json')[:40]}.00000000.part").touch()
    (foreign := tmp_path / f"{name}_clean.wav").write_bytes(b"mine")
    with ThreadPoolExecutor(1) as executor:
        assert [outcome.status for outcome in Batch(tmp_path, tmp_path).run(executor)] == ["refused"]
    assert foreign.read_bytes() == b"mine"

import logging
import sys
import threading
import time

import pytest
import soxr

from echocancel.cli._console import reporting_errors, showing_log
from echocancel.cli._progress import ProgressDisplay
from tests.files.calls import call, save
from tests.formats.inputs import zeroed


def test_shows_the_packages_notices_only_while_a_command_runs(capsys):
    logger = logging.getLogger("echocancel")
    with showing_log():
        logger.debug("detail")
        logger.info("compiling")
    logger.info("later")
    assert capsys.readouterr() == ("", "compiling\n")


@pytest.mark.parametrize(("on_terminal", "shown"), [(False, "cancelling: 50%\n"), (True, "━")])
def test_progress_shows_only_once_the_work_is_long(capsys, monkeypatch, on_terminal, shown):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: on_terminal)
    monkeypatch.setenv("TERM", "xterm")
    clock = time.monotonic
    with ProgressDisplay() as progress:
        progress("cancelling", 1, 10)
        assert capsys.readouterr().err == ""
        monkeypatch.setattr(time, "monotonic", lambda: clock() + 2)
        progress("cancelling", 5, 10)
    errors = capsys.readouterr().err
    assert shown in errors
    assert "50%" in errors


def test_a_librarys_unexpected_exception_is_one_line_that_names_it(command, tmp_path, monkeypatch):
    far, mic = call(2)
    save(tmp_path / "far.wav", far[::2], 8000), save(tmp_path / "mic.wav", mic)
    real = soxr.ResampleStream
    monkeypatch.setattr(soxr, "ResampleStream", lambda *rates: real(*rates, dtype="no such type"))
    result = command("process", "far.wav", "mic.wav", "out.wav")
    assert result.code == 1
    assert result.err.startswith(f"error: unexpected TypeError in soxr {soxr.__version__} (")
    assert result.err.count("\n") == 1
    assert sorted(path.name for path in tmp_path.iterdir()) == ["far.wav", "mic.wav"]


def test_so_is_one_that_ends_another_thread(capsys):
    with reporting_errors():
        thread = threading.Thread(target=lambda: {}["missing"])
        thread.start()
        thread.join()
    errors = capsys.readouterr().err
    assert errors.startswith("error: unexpected KeyError") and errors.count("\n") == 1


@pytest.mark.parametrize("arguments", ["process a_far.mp3 a_mic.mp3 out.wav", "batch . out"])
def test_the_decoder_prints_nothing_of_its_own(start, tmp_path, arguments):
    far, mic = (
        save(tmp_path / f"a_{end}.mp3", audio, subtype="MPEG_LAYER_III")
        for end, audio in zip(("far", "mic"), call(2), strict=True)
    )
    far.write_bytes(2 * far.read_bytes())
    mic.write_bytes(zeroed(mic.read_bytes(), 0.5, 500))
    process = start(*arguments.split())
    errors = process.communicate()[1]
    assert process.returncode == 0
    assert "missing or damaged" in errors
    ours = ("warning: ", "cleaning: ", "cancelling: ", "lining up: ")
    assert all(line.startswith(ours) for line in errors.splitlines())

import re

from echocancel.cli import _live_display
from echocancel.live import LiveStats

QUIET = LiveStats(seconds=1)
TALKING = LiveStats(
    delay_ms=41.6, drift_ppm=-99.7, erle_db=31, seconds=62, dropouts=3, mic_dbfs=-36, warnings=("it clips",)
)
FIGURES = "delay 42 ms, drift -100 ppm, echo removed 31 dB, dropouts 3"


def test_off_a_terminal_it_prints_plain_lines_and_each_warning_once(capsys, monkeypatch):
    monkeypatch.setenv("TTY_COMPATIBLE", "0")
    monkeypatch.delenv("FORCE_COLOR", raising=False)
    _live_display.show([QUIET, TALKING, TALKING])
    assert capsys.readouterr().err.splitlines() == [
        "warning: it clips",
        f"62 s: far -120, mic -36, out -120 dBFS, {FIGURES}",
    ]


def test_on_a_terminal_it_draws_bars_and_leaves_the_warnings_behind(capsys, monkeypatch):
    for name, value in {"TTY_COMPATIBLE": "1", "FORCE_COLOR": "1", "TERM": "xterm", "COLUMNS": "80"}.items():
        monkeypatch.setenv(name, value)
    _live_display.show([TALKING, QUIET])
    shown = re.sub(r"\x1b\[[0-9;?]*[A-Za-z]", "", capsys.readouterr().err)
    assert f"mic {'█' * 18}{'·' * 18}  -36 dBFS" in shown
    assert f"1:02  {FIGURES}" in shown
    assert shown.endswith("warning: it clips\n")

from pathlib import PureWindowsPath

import pytest

from echocancel.formats import commands


@pytest.mark.parametrize(
    ("name", "quoted"),
    [
        (r"C:\calls\a.npz", r"C:\calls\a.npz"),
        (r"my calls\it's.npz", '"my calls\\it\'s.npz"'),
        (r"R&D\a.npz", '"R&D\\a.npz"'),
        (r"a b%PATH%\a.npz", '"a b"^%PATH^%\\a.npz'),
    ],
)
def test_windows_gets_its_own_copy_command_and_quotes(monkeypatch, name, quoted):
    monkeypatch.setattr(commands, "WINDOWS", True)
    assert commands.copy_command(PureWindowsPath(name), "b.npz") == f"copy /Y {quoted} b.npz"

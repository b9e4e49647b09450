import re
from pathlib import Path

import echocancel


def test_the_changelog_opens_with_this_version():
    changelog = (Path(__file__).parent.parent / "CHANGELOG.md").read_text(encoding="utf-8")
    assert re.findall(r"^## (\S+)", changelog, re.MULTILINE)[0] == echocancel.__version__

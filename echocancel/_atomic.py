"""Files that appear whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path beside `path`. It takes that name on success, and is removed otherwise.

    A file that is replaced hands on its mode, so a private recording stays private, even half written.
    """
    target = Path(os.path.realpath(path))  # write through a link, not over it
    temporary = target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.part")
    try:
        if replaces := target.is_file():
            temporary.touch(0o600, exist_ok=False)
        yield temporary
        if replaces:
            with suppress(OSError):  # FAT and some network disks have no permissions to set
                shutil.copymode(target, temporary)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)

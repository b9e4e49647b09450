"""Files that appear whole or not at all."""

import os
import secrets
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_OWNER_READS_AND_WRITES = stat.S_IRUSR | stat.S_IWUSR
_ACCESS_LIST = "system.posix_acl_access"  # the attribute in which Linux keeps a file's ACL


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path beside `path`. It takes that name on success, and is removed otherwise.

    A file that is replaced hands on its permissions, so a private recording stays private, even half written.
    """
    target = Path(os.path.realpath(path))  # write through a link, not over it
    temporary = target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.part")
    try:
        mode = _create_like(target, temporary)
        yield temporary
        if mode is not None:
            with suppress(OSError):  # FAT and some network disks have no permissions to set
                temporary.chmod(mode)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def _create_like(older: Path, new: Path) -> int | None:
    """If `older` exists, create `new` as a private file of the same owner, and return the mode it is due."""
    if sys.platform == "win32" or not older.is_file():  # on Windows, a file takes its folder's permissions
        return None
    status = older.stat()
    new.touch(_OWNER_READS_AND_WRITES, exist_ok=False)
    for owner, group in (-1, status.st_gid), (status.st_uid, -1):
        with suppress(OSError):  # only root may give a file away
            os.chown(new, owner, group)
    mode = status.st_mode & 0o777
    if new.stat().st_gid != status.st_gid:
        # What the older file allowed its group was not meant for this one, which gets what everyone had.
        return mode & ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3
    if sys.platform == "linux":
        with suppress(OSError):  # the folder may have given it a list of its own
            os.removexattr(new, _ACCESS_LIST)
        with suppress(OSError):
            os.setxattr(new, _ACCESS_LIST, os.getxattr(older, _ACCESS_LIST))
            new.chmod(mode | _OWNER_READS_AND_WRITES)  # the list set the mode too, perhaps to read-only
    return mode

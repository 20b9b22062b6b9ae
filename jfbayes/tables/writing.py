"""Writing files whole or not at all, and CSV that a spreadsheet reads as data, for all that jfbayes saves."""

import errno
import os
import re
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jfbayes.tables.paths import located

if TYPE_CHECKING:  # The command line imports this module before it shows its help.
    import pandas as pd

_NO_ROOM = (errno.ENOSPC, errno.EFBIG, errno.EDQUOT)
# A spreadsheet that splits at semicolons or tabs pays no heed to our quotes, and starts a cell after each of those.
# Text that has an apostrophe there already gets another, so that reading can always take one away.
_FORMULA = re.compile(r"""^(?='*[\t\r])|(?:^|(?<=[;\t\r\n]))(?=[\s"']*[=+\-@])""")
_GUARDED = re.compile(rf"(?:{_FORMULA.pattern})'")


@contextmanager
def atomically(path: str | os.PathLike) -> Iterator[Path]:
    """A temporary path that takes the place of `path` only if the block finishes.

    As with writing in place, a link is followed, a file keeps its permissions, and a read-only one is refused.
    """
    target = Path(os.path.realpath(located(path)))
    if target.is_dir():
        raise IsADirectoryError(f"{target} is a folder. Give the name of a file.")
    if os.path.lexists(target) and not target.is_file():
        raise OSError(f"{target} is not an ordinary file. Give the name of one.")
    target.parent.mkdir(parents=True, exist_ok=True)
    old = target.stat() if target.exists() else None
    if old:
        if not old.st_mode & 0o222:
            raise PermissionError(f"{target} is read-only. Make it writable, or give another name.")
        target.open("rb+").close()  # Fails if it is someone else's, or on Windows if another program holds it.
    temporary = target.with_name(f".{uuid.uuid4().hex[:12]}.partial")
    try:
        if old:  # Private data stay private while they are written.
            temporary.touch(mode=0o600)
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        if old:
            _inherit(temporary, old)
        temporary.replace(target)
    except OSError as error:
        if error.errno not in _NO_ROOM or error.filename not in (None, str(temporary)):
            raise
        remedy = "Nothing was written. Free some room, or choose another place"
        raise OSError(error.errno, f"{os.strerror(error.errno)}. {remedy}", str(target)) from None
    finally:
        temporary.unlink(missing_ok=True)


def write_bytes(path: str | os.PathLike, content: bytes) -> None:
    with atomically(path) as temporary:
        temporary.write_bytes(content)


def _inherit(file: Path, old: os.stat_result) -> None:
    for owner in (-1, old.st_uid) if hasattr(os, "chown") else ():
        with suppress(OSError):  # Only root may give a file away, and only a member may choose its group.
            os.chown(file, owner, old.st_gid)
    with suppress(OSError):  # Some network drives have no permissions to set.
        file.chmod(stat.S_IMODE(old.st_mode))


def _as_text(cell: Any) -> Any:
    """An apostrophe stops a spreadsheet from running text as a formula."""
    return _FORMULA.sub("'", cell) if isinstance(cell, str) else cell


def unguarded(cell: Any) -> Any:
    """A cell of a text file, without the apostrophes that keep it from running as a formula."""
    return _GUARDED.sub("", cell) if isinstance(cell, str) else cell


def write_csv(table: "pd.DataFrame", path: str | os.PathLike) -> None:
    safe = table.apply(lambda column: column if column.dtype.kind in "iufcb" else column.map(_as_text))
    write_bytes(path, safe.rename(columns=_as_text).to_csv(index=False, lineterminator="\n").encode())

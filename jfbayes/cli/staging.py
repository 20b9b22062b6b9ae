"""Output files that appear together, or not at all. The commands write their results through it."""

import shutil
import threading
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from jfbayes.tables.writing import atomically

_staging: set[Path] = set()
_publishing = threading.Lock()


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """A hidden folder whose files move into `folder` together, and only if the block finishes.

    After an error, what it holds is kept in a folder of its own, since a fit may have taken hours.
    """
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise NotADirectoryError(f"{existing} is a file, so the results cannot go in it. Choose another --out.")
    stage = existing / f".jfbayes-{uuid.uuid4().hex[:12]}"
    _staging.add(stage)
    stage.mkdir(mode=0o700)
    try:
        yield stage
        with _publishing:
            files = list(stage.iterdir())
            if blocked := [folder / file.name for file in files if (folder / file.name).is_dir()]:
                raise IsADirectoryError(f"{blocked[0]} is a folder. Choose another --out.")
            folder.mkdir(parents=True, exist_ok=True)
            with ExitStack() as together:
                for file in files:
                    together.enter_context(atomically(folder / file.name)).write_bytes(file.read_bytes())
    except Exception as error:
        if any(stage.iterdir()):
            kept = stage.rename(existing / stage.name.lstrip("."))
            error.add_note(f"The finished results are kept in {kept}")
        raise
    finally:
        shutil.rmtree(stage, ignore_errors=True)
        _staging.discard(stage)


def abandon() -> None:
    """Remove what is half written. The lock is kept, so that nothing is published before the process exits."""
    _publishing.acquire()
    for stage in list(_staging):
        shutil.rmtree(stage, ignore_errors=True)

"""Run a command so that it fails with a short message, and stops at once on Ctrl-C."""

import os
import shutil
import sys
import threading
import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import typer

from jfbayes.errors import DataError, JfbayesWarning, ModelError

_staging: set[Path] = set()
_publishing = threading.Lock()


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """A hidden folder whose files move into `folder` together, and only if the block finishes."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise NotADirectoryError(f"{existing} is a file, so the results cannot go in it. Choose another --out.")
    stage = existing / f".jfbayes-{uuid.uuid4().hex[:12]}"
    _staging.add(stage)
    stage.mkdir()
    try:
        yield stage
        with _publishing:
            files = list(stage.iterdir())
            if blocked := [folder / file.name for file in files if (folder / file.name).is_dir()]:
                raise IsADirectoryError(f"{blocked[0]} is a folder. Choose another --out.")
            folder.mkdir(parents=True, exist_ok=True)
            for file in files:
                file.replace(folder / file.name)
    finally:
        shutil.rmtree(stage, ignore_errors=True)
        _staging.discard(stage)


def _show(message: Any, category: type, *_: Any, **__: Any) -> None:
    if category is JfbayesWarning:
        print(f"Warning: {message}", file=sys.stderr)


def run(name: str, *arguments: Any) -> None:
    """The work is done in a second thread, since a thread that is compiling cannot hear Ctrl-C."""
    failures: list[Exception] = []

    def work() -> None:
        try:
            from jfbayes.cli import commands

            getattr(commands, name)(*arguments)
        except Exception as error:
            failures.append(error)

    worker = threading.Thread(target=work, daemon=True)
    with warnings.catch_warnings():
        warnings.showwarning = _show
        try:
            worker.start()
            while worker.is_alive():
                worker.join(0.1)
        except KeyboardInterrupt:
            with _publishing:
                for stage in list(_staging):
                    shutil.rmtree(stage, ignore_errors=True)
                print("\nStopped.", file=sys.stderr, flush=True)
                os._exit(130)
    for error in failures:
        if os.environ.get("JFBAYES_DEBUG"):
            raise error
        expected = isinstance(error, DataError | ModelError | OSError)
        text = str(error) if expected else f"{type(error).__name__}: {error} (set JFBAYES_DEBUG=1 for the traceback)"
        print(f"Error: {text}", file=sys.stderr)
        raise typer.Exit(1)

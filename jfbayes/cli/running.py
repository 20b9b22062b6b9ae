"""Run a command so that it fails with a short message, and stops at once on Ctrl-C.

The command line's entry point calls it.
"""

import os
import sys
import threading
import warnings
from pathlib import Path
from typing import Any

import typer

from jfbayes.cli import staging
from jfbayes.errors import DataError, JfbayesWarning, ModelError
from jfbayes.tables.paths import located


def _show(message: Any, category: type, *_: Any, **__: Any) -> None:
    if category is JfbayesWarning:
        print(f"Warning: {message}", file=sys.stderr)


def run(name: str, *arguments: Any) -> None:
    """The work is done in a second thread, since a thread that is compiling cannot hear Ctrl-C."""
    failures: list[Exception] = []

    def work() -> None:
        try:
            from jfbayes.cli import commands

            getattr(commands, name)(*(located(item) if isinstance(item, Path) else item for item in arguments))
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
            staging.abandon()
            print("\nStopped.", file=sys.stderr, flush=True)
            os._exit(130)
    for error in failures:
        if os.environ.get("JFBAYES_DEBUG"):
            raise error
        expected = isinstance(error, DataError | ModelError | OSError)
        text = str(error) if expected else f"{type(error).__name__}: {error} (set JFBAYES_DEBUG=1 for the traceback)"
        print(f"Error: {text}", *getattr(error, "__notes__", ()), sep="\n", file=sys.stderr)
        raise typer.Exit(1)

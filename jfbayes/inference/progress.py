"""One progress line, in a terminal or a notebook."""

import sys
import threading
import time
from typing import Self


class Progress:
    """Rewrites a line of standard error. Into a file or a pipe, it writes only each stage's name."""

    def __init__(self, shown: bool) -> None:
        self._shown, self._live = shown, "ipykernel" in sys.modules or sys.stderr.isatty()
        self._stream = sys.stdout if "ipykernel" in sys.modules else sys.stderr  # Notebooks paint stderr red.
        self._lock, self._began, self._drawn = threading.Lock(), time.perf_counter(), 0.0
        self._label, self._done, self._total = "", 0, 0

    def begin(self, label: str, total: int = 0) -> None:
        if self._shown and not self._live and label != self._label:
            print(f"{label}...", file=self._stream, flush=True)
        self._label, self._done, self._total, self._drawn = label, 0, total, 0.0
        self.advance(0)

    def advance(self, steps: int) -> None:
        with self._lock:
            self._done, now = self._done + steps, time.perf_counter()
            if now - self._drawn > 0.25:
                filled = 24 * self._done // max(self._total, 1)
                bar = f" [{'#' * filled:<24}] {self._done:,}/{self._total:,}" if self._total else ""
                self._draw(f"{self._label}{bar}  {now - self._began:.0f} s", "")
                self._drawn = now

    def _draw(self, text: str, end: str) -> None:
        if self._shown and self._live:
            print(f"\r{text:<70}", end=end, file=self._stream, flush=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: object, *_: object) -> None:
        self._draw(f"{'Stopped after' if error else 'Done in'} {time.perf_counter() - self._began:.1f} s", "\n")

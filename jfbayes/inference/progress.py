"""The progress bar of fits and long analyses. Into a file or a pipe go only the stages' names."""

import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from typing import Any, ClassVar, Self, TypeVar

import rich.progress
from rich.console import Console
from rich.text import Text

_REDRAW_SECONDS = 0.25
_SLOW_SECONDS = 10.0
T = TypeVar("T")


class Progress:
    running: ClassVar[set["Progress"]] = set()

    def __init__(self, shown: bool, began: float | None = None) -> None:
        console = Console(stderr=True)
        self._in_notebook = shown and console.is_jupyter
        self._in_terminal = shown and console.is_interactive and not console.is_jupyter
        self._in_log = shown and not (self._in_notebook or self._in_terminal)
        self._bar = rich.progress.Progress(
            "{task.description}",
            rich.progress.BarColumn(24),
            rich.progress.TaskProgressColumn("{task.completed:,}/{task.total:,}"),
            rich.progress.TimeRemainingColumn(compact=True),
            console=console,
            refresh_per_second=1 / _REDRAW_SECONDS,
            transient=True,
            redirect_stdout=False,  # Rich would send the user's own output to standard error.
        )
        self._task, self._label = self._bar.add_task("", total=None), ""
        self._began, self._drawn = began or time.perf_counter(), 0.0
        self._output: Any = None
        self.prefix = ""  # Of every label.

    def begin(self, label: str, total: int | None = None) -> None:
        label = self.prefix + label
        if self._in_log and label != self._label:
            print(f"{label}...", file=self._bar.console.file, flush=True)
        self._bar.remove_task(self._task)
        self._task, self._label, self._drawn = self._bar.add_task(label, total=total), label, 0.0
        self.advance(0)

    def advance(self, steps: int) -> None:
        self._bar.advance(self._task, steps)
        if self._in_notebook and time.perf_counter() - self._drawn > _REDRAW_SECONDS:
            self._show(self._bar.make_tasks_table(self._bar.tasks))
            self._drawn = time.perf_counter()

    def _show(self, renderable: Any) -> None:
        """Rich's own live display needs ipywidgets in a notebook. An output that is updated in place does not."""
        from IPython.display import display

        if self._output is None:
            self._output = display(renderable, display_id=True)
        else:
            self._output.update(renderable)

    def __enter__(self) -> Self:
        self.running.add(self)
        if self._in_terminal:
            self._bar.start()
        return self

    def __exit__(self, error: object, *_: object) -> None:
        self.running.discard(self)
        last = Text(f"{'Stopped after' if error else 'Done in'} {time.perf_counter() - self._began:.1f} s")
        if self._in_terminal:
            self._bar.stop()
            self._bar.console.print(last)
        elif self._in_notebook:
            self._show(last)


def if_slow(items: Iterable[T], label: str, total: int) -> Iterator[T]:
    """The items, with a bar once it is clear that they will take long, unless they are part of a job that has one."""
    began, bar = time.perf_counter(), None
    with ExitStack() as stack:
        for done, item in enumerate(items, 1):
            yield item
            if bar is not None:
                bar.advance(1)
                continue
            taken = time.perf_counter() - began
            if not Progress.running and taken > _SLOW_SECONDS / 5 and taken * total / done > _SLOW_SECONDS:
                bar = stack.enter_context(Progress(True, began))
                bar.begin(label, total)
                bar.advance(done)

"""What every layer of jfbayes raises and warns with, and the wording that their messages share."""

import difflib
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")
# Unlike the warnings module's filters, this belongs to one thread, so another can never leave it set.
_held_back: ContextVar[list[str] | None] = ContextVar("held_back", default=None)
_naming: ContextVar[bool] = ContextVar("naming", default=True)
# Exactly what `subjects` writes, in every release: each id is a quoted string.
_ID = r"""(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
_NAMED = re.compile(rf"\b(?:[Ss]ubject {_ID}|(?P<count>[\d,]+ subjects) \({_ID}(?:, {_ID})+(?: and [\d,]+ more)?\))")

KEEP_SUBJECTS = "Leaving those subjects out biases the fit if they differ from the rest in their outcomes."


class DataError(ValueError):
    """The data are impossible, ambiguous, or cannot support the model."""


class ModelError(ValueError):
    """The specification or the request is not valid."""


class JfbayesWarning(UserWarning):
    """Something that may change how a result should be read."""


def warn(message: str) -> None:
    """Warn from the user's own line, however deep in the package the cause was found."""
    if (held := _held_back.get()) is not None:
        held.append(message)
        return
    package, frame, level = str(Path(__file__).parent), sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JfbayesWarning, stacklevel=level)


@contextmanager
def quietly() -> Iterator[list[str]]:
    """Our own warnings in this thread go to a list instead, for work that is judged as a whole."""
    held: list[str] = []
    token = _held_back.set(held)
    try:
        yield held
    finally:
        _held_back.reset(token)


def as_quiet(task: Callable[..., T]) -> Callable[..., T]:
    """The task for another thread, in which its warnings go where this thread's do now."""
    context = copy_context()
    return lambda *arguments: context.copy().run(task, *arguments)


def listing(items: Iterable[Any], most: int = 5) -> str:
    """The first few items, and a count of the rest."""
    everything = list(items)
    shown = ", ".join(repr(str(item)) if isinstance(item, str) else str(item) for item in everything[:most])
    return shown + (f" and {len(everything) - most:,} more" if len(everything) > most else "")


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def subjects(ids: Iterable[Any]) -> str:
    """The one way in which a message names subjects, so that `naming` can withhold their ids."""
    distinct = list(dict.fromkeys(map(str, ids)))
    if not _naming.get():
        return counted(len(distinct), "subject")
    return f"subject {listing(distinct)}" if len(distinct) == 1 else f"{len(distinct):,} subjects ({listing(distinct)})"


@contextmanager
def naming(ids: bool) -> Iterator[None]:
    """With False, messages made in this thread count subjects and do not name them."""
    require_choice("ids", ids, (False, True))
    token = _naming.set(ids)
    try:
        yield
    finally:
        _naming.reset(token)


def quoted(message: str) -> str:
    """A message that was kept as text, as the data's notes and a saved fit's cautions are, under `naming`."""
    return message if _naming.get() else _NAMED.sub(lambda match: match["count"] or "1 subject", message)


def suggestion(wrong: Any, choices: Iterable[Any]) -> str:
    """The nearest match to a misspelt name, if there is one, and the choices."""
    names = [str(choice) for choice in choices]
    folded = {name.casefold(): name for name in names}
    typed = str(wrong).casefold()
    levels = [name for name in folded if name.startswith(typed.removesuffix("]") + "[")]  # A factor's name alone.
    near = levels or difflib.get_close_matches(typed, folded, n=1, cutoff=0.5)
    guess = f"Did you mean {folded[near[0]]!r}? " if near else ""
    if near and "[t." in typed and typed.rpartition("[t.")[0] == near[0].rpartition("[t.")[0] and typed != near[0]:
        # Another level of the same factor could reverse the meaning.
        guess = 'The reference level has no coefficient: choose another reference, as in C(arm, ref="control"). '
    return f"{guess}The choices are: {listing(names, 25) or 'none'}."


def require_choice(argument: str, value: Any, choices: Iterable[Any]) -> None:
    choices = list(choices)
    if not any(value is choice or (isinstance(value, str) and value == choice) for choice in choices):
        raise ModelError(f"{argument}={value!r} is not known. {suggestion(value, choices)}")


def require_count(argument: str, value: Any, least: int, most: int) -> None:
    if isinstance(value, bool) or not hasattr(value, "__index__") or not least <= value <= most:
        raise ModelError(f"{argument} must be a whole number from {least:,} to {most:,}, not {value!r}.")

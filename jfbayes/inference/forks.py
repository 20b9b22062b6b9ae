"""JAX hangs in a process that was forked from one that has used it, so such a worker refuses instead."""

import os
from collections.abc import Callable
from functools import cache
from typing import Any

from jfbayes.errors import ModelError

_IMPORTED_BY = os.getpid()
_first_user = cache(os.getpid)


class ForkError(ModelError):
    """The executor's fault, and so never recorded as a task's result."""


def _refusal() -> ForkError:
    return ForkError(
        "This executor forks its workers, and JAX hangs in a forked process. "
        'Use ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")).'
    )


def unforked(caller: int, function: Callable[..., Any], *arguments: Any) -> Any:
    """Call the function, unless this worker is a fork of the process `caller`."""
    if caller == _IMPORTED_BY != os.getpid():
        raise _refusal()
    return function(*arguments)


def claim_compiler() -> None:
    """A user's own task may run in a fork, and is refused only if both it and its parent compile."""
    if _first_user() != os.getpid():
        raise _refusal()

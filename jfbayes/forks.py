"""The guard that comes before compiled code. JAX hangs in a fork of a process that has used it, so that is refused."""

import os
from collections.abc import Callable
from typing import Any

from jax._src import xla_bridge

from jfbayes.errors import ModelError

_IMPORTED_BY = os.getpid()
_state = {"used": False, "inherited": False}  # Whether JAX has started, and whether it did so in a parent.


class ForkError(ModelError):
    """The executor's fault, and so never recorded as a task's result."""


def _refusal() -> ForkError:
    return ForkError(
        "This process is a fork, as some executors' workers are, and JAX hangs in a forked process. "
        'Use ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")).'
    )


def unforked(caller: int, function: Callable[..., Any], *arguments: Any) -> Any:
    """Call the function, unless this worker is a fork of the process `caller`."""
    if caller == _IMPORTED_BY != os.getpid():
        raise _refusal()
    return function(*arguments)


def claim_compiler() -> None:
    """Note that compiled code is about to run. A user's task in a fork is refused only if its parent had used JAX."""
    if _state["inherited"]:
        raise _refusal()
    _state["used"] = True


def _before_fork() -> None:
    """The user's own JAX counts too. There is no public way to ask whether it has started."""
    _state["used"] |= getattr(xla_bridge, "backends_are_initialized", bool)()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=lambda: _state.update(inherited=_state["used"]))

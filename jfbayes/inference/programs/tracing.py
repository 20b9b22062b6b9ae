"""A user's function traced once, so that a fit keeps its meaning if the function or its globals are later changed."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun
from numpyro import handlers
from numpyro.primitives import Messenger

from jfbayes.errors import ModelError
from jfbayes.forks import claim_compiler
from jfbayes.inference.programs.functions import is_latent
from jfbayes.likelihood.arrays import Array, pad

Site = dict[str, Any]  # NumPyro's message.
BLOCK = 256
_OF_TRACERS = (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError)


class _Choosing(Messenger):
    def __init__(self, choose: Callable[[Site], Array]) -> None:
        super().__init__()
        self.choose = choose

    def process_message(self, site: Site) -> None:
        if not is_latent(site):
            return
        if site["fn"].support.is_discrete:
            raise ModelError(
                f"The site {site['name']!r} is discrete, and a gradient cannot move it. Sum it out, as "
                "dist.MixtureSameFamily does, or give it obs=."
            )
        site["value"], site["latent"] = self.choose(site), True


def run(function: Callable[[], Any], choose: Callable[[Site], Array]) -> tuple[Any, dict[str, Site]]:
    """What a function returns, and its sites, when `choose` gives each latent one its value."""
    with handlers.block(), handlers.trace() as trace, _Choosing(choose):
        returned = function()
    return returned, {name: site for name, site in trace.items() if site["type"] in ("sample", "deterministic")}


@contextmanager
def blamed_on(what: str) -> Iterator[None]:
    """Turn whatever a user's function raises into a `ModelError` that names the function."""
    try:
        yield
    except ModelError:
        raise
    except _OF_TRACERS as error:
        raise ModelError(
            f"{what} cannot be compiled. Use jax.numpy in the place of numpy or math, and jnp.where in the place of if."
        ) from error
    except Exception as error:
        twice = "unique names" in str(error)
        remedy = ' To use a function twice, wrap it: handlers.scope(function, "death", divider="_").' if twice else ""
        raise ModelError(f"{what} failed with {type(error).__name__}: {str(error).rstrip('.')}.{remedy}") from error


class Traced:
    """A function's computation for arguments like the examples. It can be compiled, differentiated and mapped."""

    def __init__(self, function: Callable[..., Any], *examples: Any) -> None:
        self._examples = examples
        self._jaxpr, self.shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
        self._structure: Any = jax.tree.structure(self.shapes)

    def __call__(self, *arguments: Any) -> Any:
        return self._structure.unflatten(jaxpr_as_fun(self._jaxpr)(*jax.tree.leaves(arguments)))

    def digest(self, *more: Any) -> str:
        """A hash of the computation, with every constant and every function that it calls."""
        claim_compiler()
        text = jax.jit(lambda *arguments: jax.tree.leaves(self(*arguments))).lower(*self._examples).as_text()
        paths = [jax.tree_util.keystr(path) for path, _ in jax.tree_util.tree_leaves_with_path(self.shapes)]
        return hashlib.sha256(f"{text}{paths}{more}".encode()).hexdigest()


def evaluated(compiled: Callable[..., Any], *arguments: Any) -> Any:
    """A compiled function's result as NumPy arrays, even while the caller is being traced."""
    claim_compiler()
    with jax.core.eval_context():
        return jax.tree.map(np.asarray, compiled(*arguments))


def in_blocks(compiled: Callable[[np.ndarray], Any], rows: np.ndarray) -> Any:
    """A function that is mapped over rows, for any number of them with one compilation."""
    starts = range(0, max(len(rows), 1), BLOCK)
    blocks = [evaluated(compiled, pad(rows[first : first + BLOCK], BLOCK)) for first in starts]
    return jax.tree.map(lambda *each: np.concatenate(each)[: len(rows)], *blocks)

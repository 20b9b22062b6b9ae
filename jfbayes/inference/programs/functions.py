"""Users' functions as a specification holds them: named, absent from a loaded fit, or laid over one another."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NoReturn, Self

import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro.primitives import Messenger

from jfbayes.errors import ModelError

PRIORS = "priors"  # The key of the priors' function in `jf.load(functions=)`.

Function = Callable[..., Any]


def name_of(function: Any) -> str:
    """A function's name, through any partial application or NumPyro handler around it."""
    while isinstance(function, partial | Messenger):
        function = function.func if isinstance(function, partial) else function.fn
    return getattr(function, "name", None) or getattr(function, "__name__", type(function).__name__)


@dataclass(frozen=True)
class Absent:
    """The place of a function that a file could not hold."""

    key: str
    name: str

    def __call__(self, *_: Any) -> NoReturn:
        what = f"the priors' function, {self.name}" if self.key == PRIORS else f"the term {self.key!r}"
        raise ModelError(
            f"This needs {what}, and a file holds no code. Give the function back with "
            f"jf.load(path, functions={{{self.key!r}: {self.name}}}), or to the model in Python."
        )


def is_latent(site: Mapping[str, Any]) -> bool:
    return site["type"] == "sample" and site["value"] is None


def shape_of(site: Mapping[str, Any]) -> tuple[int, ...]:
    return tuple(site["fn"].shape(site["kwargs"].get("sample_shape", ())))


class Replacing(Messenger):
    """A handler that gives some sample sites another distribution, or a value. It notes every site that it sees."""

    def __init__(self, replacements: Mapping[str, Any]) -> None:
        super().__init__()
        self.replacements, self.seen = replacements, list[str]()

    def __enter__(self) -> Self:
        super().__enter__()
        return self

    def process_message(self, site: dict[str, Any]) -> None:
        if not is_latent(site):
            return
        self.seen.append(name := site["name"])
        if (new := self.replacements.get(name)) is None:
            return
        shape, old = shape_of(site), site["fn"]
        try:
            if isinstance(new, dist.Distribution):
                whole = new.expand(shape[: len(shape) - new.event_dim])
                site["fn"] = whole.to_event(max(old.event_dim - new.event_dim, 0))
                site["kwargs"]["sample_shape"] = ()
            else:
                site.update(type="deterministic", value=jnp.broadcast_to(jnp.asarray(new, float), shape))
        except (TypeError, ValueError):
            raise ModelError(f"The prior or value given for {name!r} does not fit that site's shape {shape}.") from None


def returned_by(priors: Function | Mapping[str, Any]) -> dict[str, Any]:
    """The priors by key, from running a function or from a dict."""
    found = priors if isinstance(priors, Mapping) else priors()
    if not isinstance(found, Mapping | None):
        raise ModelError(
            f"The priors' function, {name_of(priors)}, must return a dict keyed by parameter, such as "
            f'{{"recurrent": dist.Normal(0, tau)}}, and not {type(found).__name__}.'
        )
    return dict(found or {})


@dataclass(frozen=True, eq=False)
class Without:
    """A priors' function without the keys that start in some way."""

    function: Function
    prefix: str

    @property
    def name(self) -> str:
        return name_of(self.function)

    def __call__(self) -> dict[str, Any]:
        return {key: prior for key, prior in returned_by(self.function).items() if not key.startswith(self.prefix)}

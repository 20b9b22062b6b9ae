"""The `Outline` of a model's functions, from trying their code at points across the priors. Bad programs stop here."""

import numpy as np
import numpyro.distributions as dist

from jfbayes.errors import ModelError
from jfbayes.inference import priors
from jfbayes.inference.programs.code import Code
from jfbayes.inference.programs.outline import DETERMINISTIC, KeyOutline, Outline, SiteOutline
from jfbayes.likelihood.parameters import INTERVAL, REAL, SD

_FROM_COLUMNS = "A site in a term cannot depend on the columns, which change from one prediction to the next."


def outline(code: Code, function: str) -> Outline:
    """`function` is the name of the priors' function."""
    for name, density in code.typical.log_densities.items():
        if not np.isfinite(density):
            raise ModelError(
                f"The site {name!r} has a log density of {float(density)} when the sites are at their priors' medians. "
                f"Check its arguments, and any observed value. {_FROM_COLUMNS}"
            )
    sites = tuple(_site(code, name) for name in code.order if name in code.typical.values)
    keys = {key: _key(code, key, function) for key in code.typical.returned}
    evidence = {
        name: "a factor" if kind == "Unit" else f"outside evidence, with a {kind} likelihood"
        for name, kind in code.observed.items()
    }
    return Outline(sites, keys, evidence)


def _constant(probes: np.ndarray) -> tuple[int, ...]:
    flat = probes.reshape(len(probes), -1)
    return tuple(np.flatnonzero((flat == flat[0]).all(axis=0)).tolist())


def _is_conditional(code: Code, key: str) -> bool:
    return not _constant(code.probes.checksums[key])


def _words(code: Code, key: str, prior: dist.Distribution) -> str:
    if _is_conditional(code, key):
        return f"{type(priors.unwrapped(prior)).__name__}, given other sites"
    return priors.describe(prior)


def _site(code: Code, name: str) -> SiteOutline:
    values, used = code.probes.values[name], name in code.in_likelihood
    if np.isnan(values[0]).any():
        raise ModelError(f"The site {name!r} is NaN when the sites are at their priors' medians. {_FROM_COLUMNS}")
    if name not in code.placed:
        return SiteOutline(name, values.shape[1:], DETERMINISTIC, 0, REAL, (-np.inf, np.inf), used, _constant(values))
    ends = zip(code.probes.bounds[name], (-np.inf, np.inf), strict=True)
    lower, upper = (float(end.flat[0]) if (end == end.flat[0]).all() else widest for end, widest in ends)
    support = SD if name in code.sd_like else REAL if np.isinf([lower, upper]).all() else INTERVAL
    words, size = _words(code, name, code.typical.priors[name]), int(np.prod(code.placed[name]))
    return SiteOutline(name, values.shape[1:], words, size, support, (lower, upper), used, _constant(values))


def _key(code: Code, key: str, function: str) -> KeyOutline:
    if isinstance(item := code.typical.returned[key], dist.Distribution):
        priors.check(key, item)
        if isinstance(item, dist.LKJ | dist.LKJCholesky) and _is_conditional(code, key):
            raise ModelError(f"The LKJ prior for {key!r} must have a known concentration, and not a sampled one.")
        return KeyOutline(_words(code, key, item), item.shape(), False)
    if np.isnan(values := code.probes.returned[key]).any():
        raise ModelError(f"The value that {function} returns for {key!r} is NaN at some values of its sites.")
    extremes = float(values.min(initial=np.inf)), float(values.max(initial=-np.inf))
    return KeyOutline(f"set by {function}", values.shape[1:], True, _constant(values), *extremes)

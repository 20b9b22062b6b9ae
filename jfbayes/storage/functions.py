"""What a saved fit keeps of the user's functions, so that it can do without them, and tell if they have changed.

It keeps what they computed at a few draws. `storage.fits` calls it.
"""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jfbayes.data.withheld import Withheld
from jfbayes.errors import ModelError
from jfbayes.inference.prior_draws import RECORDED, log_priors
from jfbayes.inference.programs.functions import Absent
from jfbayes.interface.study import Study
from jfbayes.likelihood.arrays import Values
from jfbayes.storage.migrations import Groups

_POINTS = 3
_OF_RECORDS = "the log-likelihood"
_KEY = "functions"  # In the manifest, and in a loaded design, from which a fit without its functions saves it again.


def lacks_term(study: Study) -> bool:
    return any(isinstance(term.function, Absent) for term in study.spec.term_sources)


def _computed(study: Study, points: Values) -> dict[str, np.ndarray]:
    """All that the functions at hand compute at these points, by what would be at fault if it changed."""
    found, layout = {}, study.layout
    each = [{name: array[i] for name, array in points.items()} for i in range(_POINTS)]
    if study.spec.term_sources and not lacks_term(study):
        with np.errstate(all="ignore"):
            if not isinstance(study.data, Withheld):
                found[_OF_RECORDS] = np.array([study.pointwise(values).sum() for values in each])
            found["the value of a term"] = np.array([study.terms.user_terms(values) for values in each])
    if (program := study.program) and program.is_whole:
        found |= {f"the log density of {name!r}": terms for name, terms in log_priors(layout, points).items()}
        ran = jax.jit(jax.vmap(lambda values: program.at(values)._replace(priors={})))(points)
        found |= {f"the value of {name!r}": value for name, value in ran.values.items()}
        found |= {f"the value of {tie.key!r}": ran.returned[tie.key] for tie in layout.ties}
    return {name: np.ravel(numbers) for name, numbers in found.items()}


def record(study: Study, draws: Values, cautions: tuple[str, ...]) -> dict[str, Any]:
    if study.program is None:
        return {}
    if not study.program.is_whole:
        return {_KEY: study.design.learned[_KEY]}
    chosen = np.linspace(0, len(draws[study.parameters[0].name]) - 1, _POINTS).astype(int)
    points = {p.name: np.array(draws[p.name][chosen]) for p in study.parameters}
    plain = jax.tree.map(np.ndarray.tolist, {"points": points, "computed": _computed(study, points)})
    sites = {site.name: list(site.shape) for site in study.layout.sites}
    return {_KEY: plain | {"sites": sites, "cautions": cautions}}


def without_records(learned: dict[str, Any], cautions: list[str]) -> dict[str, Any]:
    """A design's values, with only as much of any record of the functions as can be checked with no data."""
    if (saved := learned.get(_KEY)) is None:
        return learned
    computed = {name: numbers for name, numbers in saved["computed"].items() if name != _OF_RECORDS}
    return learned | {_KEY: saved | {"computed": computed, "cautions": cautions}}


def saved_cautions(study: Study) -> tuple[str, ...]:
    """The cautions after the fit, some of which take the functions to work out."""
    return tuple(study.design.learned[_KEY]["cautions"])


def verify(study: Study, manifest: Mapping[str, Any]) -> None:
    """Refuse functions that do not compute what those of the saved fit did."""
    if (saved := manifest.get(_KEY)) is None:
        return
    study.design.learned[_KEY] = saved
    sites = {site.name: list(site.shape) for site in study.layout.sites}
    changed = [f"the site {n!r}" for n in sites | saved["sites"] if sites.get(n) != saved["sites"].get(n)]
    if not changed:
        now = _computed(study, {name: np.array(array) for name, array in saved["points"].items()})
        names = now | saved["computed"] if study.program and study.program.is_whole else now
        changed = [name for name in names if not _same(now.get(name), saved["computed"].get(name))]
    if changed:
        raise ModelError(
            f"These functions are not those of the saved fit: {changed[0]} has changed. Give the functions as "
            "they were, or load the fit without them."
        )


def _same(now: np.ndarray | None, before: list[float] | None) -> bool:
    if now is None or before is None or len(now) != len(before):
        return False
    return np.allclose(now, before, rtol=1e-8, atol=1e-8, equal_nan=True)


def groups_to_read(manifest: Mapping[str, Any]) -> tuple[str, ...]:
    """ArviZ's groups that could not be made again without the user's code."""
    return ("log_prior", "log_likelihood") if _KEY in manifest or "priors" in manifest["settings"] else ()


def recorded_priors(study: Study, manifest: Mapping[str, Any], groups: Groups) -> dict[str, np.ndarray]:
    needed = "priors" in manifest["settings"] or (study.program and not study.program.is_whole)
    return {RECORDED + name: terms for name, terms in groups["log_prior"].items()} if needed else {}

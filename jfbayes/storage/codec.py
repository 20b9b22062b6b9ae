"""Specifications as plain data. A TOML spec and a saved fit hold the same keys as the constructors."""

import dataclasses
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from jfbayes.data.life_tables import Population
from jfbayes.errors import ModelError, suggestion
from jfbayes.families.linked.marker import Marker
from jfbayes.hazards.hazard import Hazard
from jfbayes.hazards.selection import SelectionRule
from jfbayes.inference import priors
from jfbayes.inference.programs.functions import PRIORS, Absent, name_of
from jfbayes.inference.programs.program import Program
from jfbayes.inference.programs.source import TermSource
from jfbayes.inference.programs.term import TermCode
from jfbayes.interface.spec import Spec
from jfbayes.likelihood.baselines import Baseline

_HAZARDS = ("recurrent", "terminal", "dropout")
_KEYS_OF_HAZARD = {"formula", "baseline", "clock", "varying", "once"}  # With `terms` there is always a formula.


def encode(spec: Any) -> dict[str, Any]:
    def plain(item: Any) -> Any:
        if isinstance(item, Population):
            return {"saved": item.to_dict()}
        if callable(item):  # A file holds a function's name, and never its code.
            return name_of(item)
        if isinstance(item, Mapping):
            return {key: plain(value) for key, value in item.items()}
        if dataclasses.is_dataclass(item):
            return ({} if isinstance(item, Hazard | Marker) else {"kind": type(item).__name__}) | encode(item)
        return item.item() if hasattr(item, "item") else item

    table = {
        field.name: plain(getattr(spec, field.name)) for field in dataclasses.fields(spec) if field.name != "priors"
    }
    if isinstance(spec, Spec):
        given = {key: priors.to_dict(prior) for key, prior in spec.prior_table.items()}
        table["priors"] = name_of(spec.priors) if callable(spec.priors) else given
    return table


def identity(spec: Spec) -> list[Any]:
    """All that a model's results depend on, with a hash of what each of its functions computes."""
    if (source := spec.source) is None:
        return [encode(spec)]
    return [encode(spec), Program(source).digest, *(TermCode(term).digest for term in source.terms)]


def with_functions(spec: Any, functions: Mapping[str, Any]) -> Any:
    """A decoded model, with these functions in the places that the file left for them."""
    sources = () if spec.source is None else spec.source.absent
    known = [absent.key for absent in sources]
    for key, function in check_keys(functions, known, "functions").items():
        if not callable(function):
            raise ModelError(f"functions[{key!r}] must be a function, not {function!r}.")
    changes = {PRIORS: functions[PRIORS]} if PRIORS in functions else {}
    return _with_terms(spec, lambda term: functions.get(term.key, term.function), **changes)


def _with_terms(spec: Any, choose: Callable[[TermSource], Any], **changes: Any) -> Any:
    def changed(name: str, hazard: Any) -> Any:
        if isinstance(hazard, Mapping):
            return {name: changed(name, each) for name, each in hazard.items()}
        if hazard is None:
            return None
        return dataclasses.replace(hazard, terms={key: choose(term) for key, term in spec.functions_of(name).items()})

    changes |= {name: changed(name, getattr(spec, name)) for name in _HAZARDS if spec.term_sources}
    return dataclasses.replace(spec, **changes) if changes else spec


def check_keys(table: Any, known: Any, where: str) -> dict[str, Any]:
    if not isinstance(table, Mapping):
        raise ModelError(f"{where} must be a table, not {table!r}.")
    for key in table:
        if key not in known:
            raise ModelError(f"{where} has the unknown key {key!r}. {suggestion(key, known)}")
    return dict(table)


def arguments_of(kind: type, table: Any, where: str) -> dict[str, Any]:
    fields = dataclasses.fields(kind)
    arguments = check_keys(table, [field.name for field in fields], where)
    for field in fields:
        if field.name not in arguments and field.default is field.default_factory:  # Both are MISSING.
            raise ModelError(f"{where} needs the key {field.name!r}.")
    return arguments


def _subclasses(base: type) -> list[type]:
    children: list[type] = base.__subclasses__()
    return [kind for child in children for kind in (child, *_subclasses(child))]


def _by_kind(table: Any, base: type, where: str) -> Any:
    kinds = {kind.__name__: kind for kind in _subclasses(base)}
    arguments = dict(table) if isinstance(table, Mapping) else {"kind": table}
    name = arguments.pop("kind", None)
    kind = {key.casefold(): value for key, value in kinds.items()}.get(str(name).casefold())
    if kind is None:
        raise ModelError(f"{where} has the unknown kind {name!r}. {suggestion(name, kinds)}")
    return kind(**arguments_of(kind, arguments, where))


def _hazards(table: Any, name: str, where: str) -> Any:
    """A formula, a hazard's table, or a table of either by name. No hazard can be named like `_KEYS_OF_HAZARD`."""
    if not isinstance(table, Mapping):
        return table
    if table and not table.keys() & _KEYS_OF_HAZARD and where.count(".") == 1:
        return {key: _hazards(hazards, key, f"{where}.{key}") for key, hazards in table.items()}
    hazard = arguments_of(Hazard, table, f"[{where}]")
    if "baseline" in hazard:
        hazard["baseline"] = _by_kind(hazard["baseline"], Baseline, f"The {name} baseline")
    if isinstance(varying := hazard.get("varying"), Mapping):
        hazard["varying"] = {
            key: _by_kind(curve, Baseline, f"The varying effect of {key!r}") for key, curve in varying.items()
        }
    if isinstance(terms := hazard.get("terms"), Mapping):
        hazard["terms"] = {key: Absent(key, str(function)) for key, function in terms.items()}
    return Hazard(**hazard)


def _population(table: Any, causes: Any, folder: Path) -> Any:
    if not isinstance(table, Mapping):
        return table
    if len(table) == 1 and next(iter(table)) in (causes if isinstance(causes, Mapping) else ["terminal"]):
        return {cause: _population(entry, {}, folder) for cause, entry in table.items()}
    saved = table.get("saved")
    return Population.from_dict(saved) if saved else Population.from_spec(dict(table), folder)


def decode(kind: type, table: Any, folder: Path) -> Any:
    """Build a model. `folder` is where a relative path to a life table starts."""
    arguments = arguments_of(kind, table, "[model]")
    for name in arguments.keys() & set(_HAZARDS):
        arguments[name] = _hazards(arguments[name], name, f"model.{name}")
    if isinstance(markers := arguments.get("markers"), Mapping):
        arguments["markers"] = {
            name: Marker(**arguments_of(Marker, marker, f"[model.markers.{name}]"))
            if isinstance(marker, Mapping)
            else marker
            for name, marker in markers.items()
        }
    if arguments.get("frailty") in ("none", False):  # TOML has no null.
        arguments["frailty"] = None
    if arguments.get("ascertainment") is not None:
        arguments["ascertainment"] = _by_kind(arguments["ascertainment"], SelectionRule, "ascertainment")
    if "population" in arguments:
        arguments["population"] = _population(arguments["population"], arguments.get("terminal"), folder)
    if isinstance(given := arguments.get("priors"), Mapping):
        arguments["priors"] = {key: priors.from_dict(prior, f"The prior for {key!r}") for key, prior in given.items()}
    if isinstance(given, str):
        arguments["priors"] = Absent(PRIORS, given)
    return _with_terms(kind(**arguments), lambda term: Absent(term.key, name_of(term.function)))

"""Specifications as plain data. A TOML spec and a saved fit hold the same keys as the constructors."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jfbayes.data.life_tables import Population
from jfbayes.errors import ModelError, suggestion
from jfbayes.families.linked.marker import Marker
from jfbayes.hazards.hazard import Hazard
from jfbayes.hazards.selection import SelectionRule
from jfbayes.inference import priors
from jfbayes.interface.spec import Spec
from jfbayes.likelihood.baselines import Baseline


def encode(spec: Any) -> dict[str, Any]:
    def plain(item: Any) -> Any:
        if isinstance(item, Population):
            return {"saved": item.to_dict()}
        if isinstance(item, Mapping):
            return {key: plain(value) for key, value in item.items()}
        if dataclasses.is_dataclass(item):
            return ({} if isinstance(item, Hazard | Marker) else {"kind": type(item).__name__}) | encode(item)
        return item.item() if hasattr(item, "item") else item

    table = {
        field.name: plain(getattr(spec, field.name)) for field in dataclasses.fields(spec) if field.name != "priors"
    }
    if isinstance(spec, Spec):
        table["priors"] = {key: priors.to_dict(prior) for key, prior in spec.priors.items()}
    return table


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
    """A formula, a hazard's table, or a table of either by name. No hazard can be named like one of a hazard's keys."""
    if not isinstance(table, Mapping):
        return table
    if table and not table.keys() & {field.name for field in dataclasses.fields(Hazard)} and where.count(".") == 1:
        return {key: _hazards(hazards, key, f"{where}.{key}") for key, hazards in table.items()}
    hazard = arguments_of(Hazard, table, f"[{where}]")
    if "baseline" in hazard:
        hazard["baseline"] = _by_kind(hazard["baseline"], Baseline, f"The {name} baseline")
    if isinstance(varying := hazard.get("varying"), Mapping):
        hazard["varying"] = {
            key: _by_kind(curve, Baseline, f"The varying effect of {key!r}") for key, curve in varying.items()
        }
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
    for name in arguments.keys() & {"recurrent", "terminal", "dropout"}:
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
    return kind(**arguments)

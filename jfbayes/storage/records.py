"""The schema of validated data in a saved fit.

The keys of these tables are the format, and never change. Their values name today's fields, and may.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jfbayes.data.events import EventData
from jfbayes.data.markers import MarkerData
from jfbayes.data.visits import Visits
from jfbayes.storage import columns

Arrays = dict[str, np.ndarray]


class _Schema(NamedTuple):
    kind: Any
    values: dict[str, str]  # Held in the manifest.
    arrays: dict[str, str]  # Held as variables. One that is None is left out.


_VALUES = {"roles": "roles", "time_unit": "time_unit", "notes": "notes", "causes": "causes", "reading": "reading"}
_VALUES |= {"reasons": "reasons"}
_ARRAYS = {"subject": "subject", "ids": "ids", "entry": "entry", "exit": "exit", "cause": "cause", "weights": "weights"}
_ARRAYS |= {"reason": "reason", "last_alive": "last_alive"}
_SCHEMAS = {
    "events": _Schema(
        EventData,
        _VALUES | {"types": "types", "counted": "counted", "graph": "graph"},
        _ARRAYS
        | {
            "unit": "unit",
            "start": "start",
            "stop": "stop",
            "terminal": "terminal",
            "tally": "tally",
            "exposed": "exposed",
            "last_free": "last_free",
            "state": "state",
        },
    ),
    "markers": _Schema(MarkerData, _VALUES, _ARRAYS | {"time": "time"}),
    "visits": _Schema(Visits, {"arguments": "arguments"}, {"subject": "subject", "time": "time"}),
}
_VISITS = "visits_"  # The prefix of the variables of a table of visits.


def stacked(sets: Sequence[Any]) -> Any:
    """Completed data sets, one after another, as one."""
    return replace(sets[0]._repeated(len(sets)), frame=pd.concat([one.frame for one in sets], ignore_index=True))


def unstacked(data: Any, count: int) -> list[Any]:
    return [data.subset(people) for people in np.split(np.arange(data.n_subjects), count)]


def pack(data: Any) -> tuple[dict[str, Any], Arrays]:
    kind, schema = next((name, schema) for name, schema in _SCHEMAS.items() if type(data) is schema.kind)
    values = {key: getattr(data, field) for key, field in schema.values.items()}
    manifest: dict[str, Any] = {"kind": kind, "values": values, "arrays": {}, "columns": []}
    variables = {}
    for i, name in enumerate(data.frame.columns):
        form, variables[f"column_{i}"] = columns.pack(data.frame.iloc[:, i])
        manifest["columns"].append(form | {"name": columns.plain(name)})
    for key, field in schema.arrays.items():
        if (array := getattr(data, field)) is not None:
            form, variables[key] = columns.pack(pd.Series(array.ravel(), dtype=array.dtype))
            manifest["arrays"][key] = form | {"shape": array.shape}
    if (visits := getattr(data, "visits", None)) is not None:
        manifest["visits"], packed = pack(visits)
        variables |= {_VISITS + name: variable for name, variable in packed.items()}
    return manifest, {name: variable for name, variable in variables.items() if variable.size}


def unpack(manifest: dict[str, Any], variables: Arrays) -> Any:
    schema = _SCHEMAS[manifest["kind"]]
    fields = {schema.values[key]: tuple(v) if isinstance(v, list) else v for key, v in manifest["values"].items()}
    for key, form in manifest["arrays"].items():
        stored = variables[key] if all(form["shape"]) else np.empty(0, int)
        fields[schema.arrays[key]] = np.array(columns.unpack(form, stored)).reshape(form["shape"])
    if "visits" in manifest:
        of_visits = {name.removeprefix(_VISITS): array for name, array in variables.items() if name.startswith(_VISITS)}
        fields["visits"] = unpack(manifest["visits"], of_visits)
    rows = len(fields["subject"])
    frame = {
        form["name"]: columns.unpack(form, variables[f"column_{i}"] if rows else np.empty(0, int))
        for i, form in enumerate(manifest["columns"])
    }
    return schema.kind(frame=pd.DataFrame(frame), **fields)

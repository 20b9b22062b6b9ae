"""A whole analysis as a TOML file: where the data are, the model, and how to fit or simulate it.

The command line reads it.
"""

import inspect
import re
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jfbayes import limits
from jfbayes.analysis.estimands.contrasts import Trial
from jfbayes.api.models.frailty_model import FrailtyModel
from jfbayes.api.models.joint_model import JointModel
from jfbayes.api.models.marker_model import MarkerModel
from jfbayes.api.models.model import Model
from jfbayes.data.datasets import dataset
from jfbayes.data.readers.between import Between
from jfbayes.data.readers.episodes import Episodes
from jfbayes.data.readers.events import read_events
from jfbayes.data.readers.markers import read_markers
from jfbayes.data.readers.one_row import read_subjects
from jfbayes.data.readers.states import read_states
from jfbayes.errors import ModelError, require_choice, require_count
from jfbayes.randomness import generator
from jfbayes.storage import codec
from jfbayes.tables.decoding import BACKSLASHES
from jfbayes.tables.files import read_table, read_text
from jfbayes.tables.paths import located

METHODS = ("nuts", "map", "mle", "laplace")
_KEYS = ("title", "treatment", "labels", "word", "ids", "data", "model", "fit", "simulate")
_TYPOGRAPHY = "“”‘’\u00a0"


def _keywords(function: Callable[..., Any], table: Any, where: str, extra: tuple[str, ...] = ()) -> dict[str, Any]:
    """A table's keys, checked against a function's keyword-only arguments."""
    keywords = {n: p for n, p in inspect.signature(function).parameters.items() if p.kind is p.KEYWORD_ONLY}
    arguments = codec.check_keys(table, [*keywords, *extra], where)
    for name, parameter in keywords.items():
        if parameter.default is parameter.empty and name not in arguments:
            raise ModelError(f"{where} needs the key {name!r}.")
    return arguments


def _trial(given: Any) -> tuple[Trial, bool]:
    """The arms, and whether they were randomised, from a column's name or a table that has it."""
    table = {"column": given} if isinstance(given, str) else given
    table = codec.check_keys(table, ("column", "control", "horizon", "alive_at", "randomised"), "[treatment]")
    if "column" not in table:
        raise ModelError("[treatment] needs the key 'column'.")
    require_choice("randomised", randomised := table.get("randomised", False), (False, True))
    return Trial(table["column"], table.get("control"), table.get("horizon"), table.get("alive_at")), randomised


class SpecFile:
    def __init__(self, table: dict[str, Any], folder: Path) -> None:
        self.table, self.folder = (
            codec.check_keys(table, _KEYS, "The spec"),
            folder,
        )
        if not isinstance(model := self.table.get("model"), dict):
            raise ModelError("The spec needs a [model] table. See the examples in models/.")
        self.title = str(self.table["title"]) if "title" in self.table else None
        self.labels, self.word = self.table.get("labels"), self.table.get("word", False)
        require_choice("word", self.word, (False, True))
        self.ids = self.table.get("ids", False)
        require_choice("ids", self.ids, (False, True))
        kind = JointModel if "markers" in model else MarkerModel if "marker" in model else FrailtyModel
        self.model = codec.decode(kind, model, folder)
        self.options = _keywords(Model.sample, self.table.get("fit", {}), "[fit]", ("method",))
        self.trial: Trial | None
        self.trial, self.randomised = _trial(self.table["treatment"]) if "treatment" in self.table else (None, False)
        require_choice("method", self.options.setdefault("method", "nuts"), METHODS)

    @classmethod
    def read(cls, path: Path) -> "SpecFile":
        text = read_text(path)
        try:
            return cls(tomllib.loads(text), path.parent)
        except tomllib.TOMLDecodeError as error:
            hint = (
                " It has curly quotes or no-break spaces: retype them." if any(c in text for c in _TYPOGRAPHY) else ""
            )
            line = re.search(r"at line (\d+)", str(error))
            if line and "\\" in text.split("\n")[int(line[1]) - 1]:
                hint = f" {BACKSLASHES}"
            raise ModelError(f"{path.name} is not valid TOML: {error}.{hint}") from None

    def data(self, path: Path | None = None) -> Any:
        table = self.table.get("data", {})
        wide = isinstance(table, dict) and "events" in table
        linked = isinstance(self.model, JointModel) and isinstance(table, dict)
        long = isinstance(self.model, MarkerModel) or (linked and "time" in table)
        reader: Any = read_markers if long else read_subjects if wide else read_events
        if isinstance(table, dict) and table.keys() & {"state", "to", "transitions"}:
            reader = read_states
        sources = ("file", "dataset", "markers") if linked and not long else ("file", "dataset")
        arguments = _keywords(reader, table, "[data]", sources)
        visits = arguments.pop("markers", None)
        source = self._source(arguments, path, "Give the data file after the spec, or one of {} in [data].")
        if wide:
            arguments["events"] = self._events(arguments["events"], "[data.events]")
        data = reader(source, **arguments)
        if visits is None:
            return data
        options = _keywords(data.with_markers, visits, "[data.markers]", ("file", "dataset"))
        return data.with_markers(self._source(options, None, "[data.markers] needs one of {}."), **options)

    def _source(self, arguments: dict[str, Any], path: Path | None, missing: str) -> Any:
        file, name = arguments.pop("file", None), arguments.pop("dataset", None)
        if path is None and (file is None) == (name is None):
            raise ModelError(missing.format('file = "..." and dataset = "..."'))
        return path or (dataset(name) if file is None else located(str(file), self.folder))

    def _events(self, events: Any, where: str) -> Any:
        """A table stands for a `Between` or for `Episodes` if it has their keys, and else for a dict by type."""
        if not isinstance(events, dict):
            return events
        if any(isinstance(events.get(key), str) for key in ("last_free", "first_found")):
            return Between(**codec.arguments_of(Between, events, where))
        if not any(isinstance(events.get(key), str) for key in ("file", "dataset", "time")):
            return {name: self._events(entry, f"[data.events.{name}]") for name, entry in events.items()}
        arguments = _keywords(Episodes, events, where, ("file", "dataset"))
        source = self._source(arguments, None, "A table of episodes needs one of {}.")
        return Episodes(source, **arguments)

    def fit(self, data: Any, method: str | None = None, seed: int | None = None, sampler: str | None = None) -> Any:
        given = {"seed": seed, "sampler": sampler}
        options = self.options | {key: value for key, value in given.items() if value is not None}
        written_method = options.pop("method")
        require_choice("method", chosen := method or written_method, METHODS)
        if sampler and chosen != "nuts":
            raise ModelError(f"--sampler is for the method nuts, and not {chosen}. Add --method nuts, or leave it out.")
        if chosen == "laplace":
            return self.model.approximate(
                data, **{key: options[key] for key in ("draws", "seed", "progress") if key in options}
            )
        return self.model.sample(data, **options) if chosen == "nuts" else self.model.optimize(data, method=chosen)

    def simulate(self, seed: int | None = None, count: int | None = None) -> pd.DataFrame:
        if "simulate" not in self.table:
            raise ModelError("The spec has no [simulate] table. See models/delayed-entry.toml for one.")
        arguments = _keywords(
            self.model.simulate, self.table["simulate"], "[simulate]", ("subjects", "columns", "parameters")
        )
        written_seed, source, columns = (
            arguments.pop("seed", None),
            arguments.pop("subjects", None),
            arguments.pop("columns", {}),
        )
        source, seed = source if count is None else count, written_seed if seed is None else seed
        if not isinstance(source, str):
            require_count("subjects", source, 1, limits.ROWS)
        frame = (
            read_table(located(source, self.folder)) if isinstance(source, str) else pd.DataFrame(index=range(source))
        )
        rng = generator(seed, "columns")
        for name, rule in codec.check_keys(columns, columns, "[simulate.columns]").items():
            frame[name] = _column(name, rule, len(frame), rng)
        if isinstance(self.model, JointModel) and self.model.recurrent is not None:
            raise ModelError(
                "Recurrences and visits make two tables, and this writes one. Use model.simulate in Python."
            )
        return self.model.simulate(frame, arguments.pop("parameters", {}), **arguments, seed=seed).to_frame()


def _column(name: str, rule: Any, size: int, rng: np.random.Generator) -> np.ndarray:
    try:
        if isinstance(rule, list):
            return rng.choice(rule, size)
        ((kind, (first, second)),) = rule.items()
        samplers: dict[str, Any] = {"normal": rng.normal, "uniform": rng.uniform}
        return samplers[kind](first, second, size)
    except (AttributeError, KeyError, TypeError, ValueError):
        raise ModelError(
            f"Column {name!r} must be a list of equally likely values, {{ normal = [mean, sd] }} or "
            f"{{ uniform = [low, high] }}, not {rule!r}."
        ) from None

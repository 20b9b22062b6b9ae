"""Simulated outcomes as a table that `read_events` takes."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jfbayes.data.spans import Spans, joined
from jfbayes.hazards.bound import BoundHazards
from jfbayes.interface.replicator import Outcome


def flag_columns(names: tuple[str, ...], unnamed: str, plain: str) -> dict[str, str]:
    return {name: plain if name == unnamed else name for name in names or (unnamed,)}


def role_of(columns: dict[str, str], unnamed: str) -> Any:
    return columns[unnamed] if list(columns) == [unnamed] else columns


Cut = Callable[[Spans, Spans], tuple[np.ndarray, np.ndarray]]  # From rows and events to each cut's row and time.


def at_events(rows: Spans, events: Spans) -> tuple[np.ndarray, np.ndarray]:
    return events.row, events.upper


def event_table(
    study: BoundHazards, outcome: Outcome, kept: np.ndarray, cut: Cut, types: dict[str, str], causes: dict[str, str]
) -> pd.DataFrame:
    """Each of the design's rows up to the exit, cut at its events or its visits."""
    design = study.data
    upper = np.minimum(design.stop, outcome.exit[design.subject])
    rows = Spans(design.subject, np.arange(len(upper)), np.minimum(design.start, upper), upper, 0 * upper)
    row, stop = map(np.append, cut(rows, joined(*outcome.events.values())), (rows.row, rows.upper))
    order = np.lexsort((stop, row))
    row, stop = row[order], stop[order]
    first, last, subject = np.diff(row, prepend=-1) != 0, np.diff(row, append=-1) != 0, design.subject[row]
    columns = {"start": np.where(first, rows.lower[row], np.roll(stop, 1)), "stop": stop}
    for name, events in outcome.events.items():
        holder = np.searchsorted(row + 1j * stop, events.row + 1j * events.upper)  # By row, and then by time.
        columns[types[name]] = np.bincount(holder, minlength=len(row))
    for index, name in enumerate(study.causes):
        columns[causes[name]] = 1 * (last & (stop == outcome.exit[subject]) & (outcome.cause[subject] == index))
    return design.frame.iloc[row].assign(**columns)[kept[subject]]

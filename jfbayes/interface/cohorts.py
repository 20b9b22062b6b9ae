"""The start of every simulated data set: a table of subjects, and who among them is selected."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jfbayes import limits
from jfbayes.errors import DataError, ModelError, listing, require_choice, require_count
from jfbayes.interface.spec import require_time
from jfbayes.tables.columns import numbers
from jfbayes.tables.files import as_frame

Time = float | str


def people(subjects: Any, written: Sequence[str], unit: str | None = None, **times: Time) -> pd.DataFrame:
    """One row a subject, or a unit, with an id and a column for each time."""
    if isinstance(subjects, int | np.integer):
        require_count("subjects", subjects, 1, limits.ROWS)
        subjects = pd.DataFrame(index=range(subjects))
    frame = (subjects if isinstance(subjects, pd.DataFrame) else as_frame(subjects)).reset_index(drop=True)
    for name, given in times.items():
        require_time(name, given, column=True)
    if taken := [name for name in (*written, *times) if name in frame and times.get(name) != name]:
        raise DataError(
            f"The simulation writes the columns {listing(taken)}, which the subjects already have. Rename them."
        )
    columns = {name: numbers(frame, t, name) if isinstance(t, str) else float(t) for name, t in times.items()}
    frame = frame.assign(id=frame["id"] if "id" in frame else np.arange(1, len(frame) + 1), **columns)
    if unit is None and frame["id"].duplicated().any():
        raise DataError(
            f"Column 'id' repeats {listing(frame['id'][frame['id'].duplicated()])}. Give one row a subject."
        )
    return frame[["id", *frame.columns.drop("id")]]


def selected(chance: Any, unselected: str, count: int, rng: np.random.Generator) -> np.ndarray:
    require_choice("unselected", unselected, ("redraw", "drop"))
    kept = np.ones(count, bool) if unselected == "redraw" else rng.random(count) < chance()
    if not kept.any():
        raise ModelError('Nobody was selected. Give more subjects, or use unselected="redraw".')
    return kept

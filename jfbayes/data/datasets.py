"""The bundled example data that `jf.dataset` gives. bundled/README.md has the credits."""

from pathlib import Path

import numpy as np
import pandas as pd

from jfbayes.errors import DataError, suggestion

BUNDLED = Path(__file__).parent / "bundled"
NAMES = ("bladder1", "cgd", "colon", "colon_events", "kidney", "pbcseq")


def dataset(name: str) -> pd.DataFrame:
    """A fresh copy of a bundled data set.

    "colon_events" is the colon trial as an event list, with `time` in days and `status` 0 (censored), 1 (recurrence) or
    2 (death). The others are as R's survival package distributes them.

    Args:
        name: "bladder1", "cgd", "colon", "colon_events", "kidney" or "pbcseq".

    Returns:
        A pandas DataFrame.

    Example:
        >>> jf.dataset("cgd")["id"].nunique()
        128
    """
    if not isinstance(name, str) or name not in NAMES:
        raise DataError(f"There is no bundled data set {name!r}. {suggestion(name, NAMES)}")
    return _colon_events() if name == "colon_events" else pd.read_csv(BUNDLED / f"{name}.csv")


def _colon_events() -> pd.DataFrame:
    # Each patient has a row for recurrence (etype 1) and one for death (etype 2), each with its own 0/1 status.
    colon = dataset("colon")
    events = colon[(colon["etype"] == 2) | (colon["status"] == 1)].sort_values(["id", "time", "etype"])
    events = events.assign(status=events["status"] * events["etype"], sex=np.where(events["sex"], "male", "female"))
    first = ["id", "time", "status"]
    return events[[*first, *events.columns.drop([*first, "study", "etype"])]].reset_index(drop=True)

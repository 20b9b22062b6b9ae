"""The table of measurements that the marker simulators share."""

import numpy as np
import pandas as pd

COLUMNS = {"id": "id", "time": "age", "stop": "stop", "terminal": "died", "entry": "entry"}


def marker_table(rng, lines, noise, entry, death, end, step, **covariates):
    """Those alive at entry are measured then and every `step` after, about their own `lines` (intercept, slope)."""
    stop = np.minimum(death, end)
    planned = entry[:, None] + np.arange(0, (end - entry).max(), step)
    subject, visit = np.nonzero(planned < stop[:, None])
    age = planned[subject, visit]
    fixed = {"entry": entry, "stop": stop, "died": (death <= end).astype(int)} | covariates
    y = rng.normal(lines[subject, 0] + lines[subject, 1] * age, noise)
    return pd.DataFrame({"id": subject, "age": age, "y": y} | {name: column[subject] for name, column in fixed.items()})

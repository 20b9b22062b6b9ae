"""What the simulators of recurrent events share. Plain NumPy: nothing here comes from jfbayes."""

import numpy as np
import pandas as pd

COLUMNS = {"id": "id", "start": "start", "stop": "stop", "event": "event", "terminal": "died"}


def poisson_events(rng, multiplier, start, stop, cumulative=lambda t: t, inverse=lambda x: x):
    """The subject and time of each event on (start, stop], at `multiplier` times a baseline rate (by default 1)."""
    low, high = cumulative(start + np.zeros(len(stop))), cumulative(stop)
    subject = np.repeat(np.arange(len(stop)), rng.poisson(multiplier * (high - low)))
    # Given their number, the events are uniform on the scale of the cumulative rate.
    return subject, inverse(rng.uniform(low[subject], high[subject]))


def event_table(events, start, stop, died=False, **covariates):
    """Start-stop rows: one for each event, and a last one for each subject."""
    everyone = np.arange(len(stop))
    subject, time = np.append(events[0], everyone), np.append(events[1], stop)
    order = np.lexsort((time, subject))
    subject, time, last = subject[order], time[order], order >= len(events[0])

    def by_row(values):
        return np.broadcast_to(values, len(stop))[subject]

    columns = {
        "id": subject,
        "start": np.where(np.roll(last, 1), by_row(start), np.roll(time, 1)),
        "stop": time,
        "event": (~last).astype(int),
        "died": (last & by_row(died)).astype(int),
    }
    return pd.DataFrame(columns | {name: by_row(values) for name, values in covariates.items()})

"""The keys under printed tables, which say what their columns and labels mean."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from jfbayes import display
from jfbayes.analysis import wording
from jfbayes.analysis.estimands.contrasts import ALIVE_OUT_OF

_COLUMNS = {
    "p_below": "The probability that the value is under the threshold, which by default is no difference.",
    "p_gain": "The probability that a difference is over the threshold.",
    "p_value": "Of a two-sided test that the coefficient is 0, so that its ratio is 1.",
    "ess_bulk": "How many independent draws the sample is worth; ess_tail is the same for the interval's ends.",
    "r_hat": "Near 1 if the chains agree.",
    "fmi": "The share of the information that is lost to the missing values.",
    "effective_sample_size": "The number of events that the borrowed prior is worth.",
    "posterior_weight": "How much of the borrowed part is kept, given the data. Far under prior_weight is a conflict.",
}
_PARAMETERS = {
    "theta": "The variance of the frailty: how much subjects differ in proneness to events, beyond their covariates.",
    "gamma": "The power of the frailty in a further hazard. Above 0, those prone to events have that one sooner too.",
}


def of_columns(sections: display.Sections) -> dict[str, str]:
    shown = {name for table in sections.values() if isinstance(table, pd.DataFrame) for name in table.columns}
    return {name: text for name, text in _COLUMNS.items() if name in shown}


def of_fit(fit: Any, sections: display.Sections) -> display.Sections:
    study, key = fit._study, {}
    if any(parameter.measure and parameter.measure.ratio for parameter in study.parameters):
        key["ratios"] = (
            "A ratio above 1 means more events, or sooner. It is per unit of a number; x[T.b] is level b against the "
            "reference level. Under Estimates, each is given as its logarithm."
        )
    for line in sorted(label for each in study.terms.shapes() for label in each.lines if label in study.rows):
        key[line] = "Only the straight part of a smooth, which says nothing alone of the effect. See shape()."
    names = {parameter.name for parameter, _ in study.rows.values()}
    key |= {name: text for name, text in _PARAMETERS.items() if name in names}
    if any(name.endswith("_log_rate") for name in names):
        key["log_rate"] = (
            f"The level of a baseline, as a logarithm, with time in {study.data.time_unit or 'its own unit'}."
        )
    return {display.KEY: key} if (key := key | of_columns(sections)) else {}


def period(about: Mapping[Any, Any]) -> str:
    """The time of some contrasts, from their table's `attrs`."""
    return f"at {wording.when(about['horizon'], about['time_unit'])}"


def of_estimands(about: Mapping[Any, Any]) -> dict[str, str]:
    """Each estimand's meaning and unit, from a table's `attrs`."""
    time = about["time_unit"] or "the data's units of time"
    rate = f"In events per {(about['time_unit'] or 'unit of time').removesuffix('s')}."
    units = {"survival": "As a share, from 0 to 1.", "while_alive": rate, "while_alive_patient": rate}
    units |= dict.fromkeys(("restricted_mean", ALIVE_OUT_OF), f"In {time}.")
    units["mean_events_area"] = f"In events times {time}."
    return {name: f"{text} {units.get(name.partition('[')[0], '')}".strip() for name, text in about["meanings"].items()}

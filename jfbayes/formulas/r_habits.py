"""Formulas as R users write them."""

import re

import pandas as pd

from jfbayes.errors import DataError, ModelError, listing, warn
from jfbayes.tables.cells import code_key
from jfbayes.tables.columns import fold

_QUOTED = r""""[^"]*"|'[^']*'|`[^`]*`"""
_TOKEN = re.compile(rf"{_QUOTED}|[\w.]+(?:::[\w.]+)?|[<>=!]=|\s+|.", re.DOTALL)
_PACKAGES = re.compile(r"^(splines|stats|base|survival|frailtypack|rms|mgcv)::")
_RENAMED = {"as.factor": "factor", "as.numeric": "I", "pmin": "minimum", "pmax": "maximum", "ceiling": "ceil"}
_COMPARISONS = {"<", ">", "<=", ">=", "==", "!="}
_SHARED = (
    "The subjects that share a frailty are named when the data are read, by id=, with unit= for several units of one "
    'subject. Choose its distribution with the model\'s frailty="gamma" or "lognormal". For a second level, such as a '
    "hospital, add (1 | hospital)."
)
_EQUIVALENTS = {
    "Surv": "Times and status are named when the data are read, as in "
    'read_events(data, start="start", stop="stop", event="event", terminal="death"). Give only the covariates here.',
    "tt": 'For an effect that changes over time, use Hazard("x", varying={"x": Spline()}).',
    "terminal": 'Death is named when the data are read, by terminal="death".',
    "ifelse": "For an indicator, write I(age >= 65); compute anything else as a column of the data.",
    "interaction": "Write a:b or a * b.",
    "ordered": "Use factor(x), which compares each level with the first.",
    "cut": "Make the groups a column of the data, with pandas.cut, or write indicators such as I(age >= 65).",
    **dict.fromkeys(["cluster", "subcluster", "frailty", "frailty.gamma", "frailty.gaussian", "frailty.t"], _SHARED),
    **dict.fromkeys(["pspline", "rcs", "s", "nsk"], "For a smooth effect, use ns(x, df=3)."),
}


def from_r(text: str, *, as_typed: bool = True) -> str:
    """The text with R's spellings as Python's.

    Formulaic drops the brackets that Python does not need, as around (x + 1)^2, so it must not see the text first.
    """
    groups: list[list[str]] = [[]]  # The tokens within each bracket that is open.
    computing = [False]  # Whether that bracket is inside a call, where operators are arithmetic.
    tokens = [token if token[0] in "\"'`" else _PACKAGES.sub("", token) for token in _TOKEN.findall(text)]
    for place, token in enumerate(tokens):
        called = "(" in [other for other in tokens[place + 1 : place + 3] if not other.isspace()][:1]
        if called and token in _EQUIVALENTS:
            raise ModelError(f"{token}() is not used here. {_EQUIVALENTS[token]}")
        if called and token == "as.character" and "".join(tokens[:place]).replace(" ", "").endswith("as.numeric("):
            continue  # R's way to a factor's labels as numbers, which arithmetic gives here.
        if token in "({":
            before = "".join(groups[-1][-2:]).rstrip()[-1:]
            computing.append(computing[-1] or token == "{" or before.isalnum())
            groups.append([token])
        elif token in ")}" and len(groups) > 1:
            opening, *inside = groups.pop()
            groups[-1].append(opening + (_arithmetic(inside, as_typed) if computing.pop() else "".join(inside)) + token)
        else:
            groups[-1].append(_RENAMED.get(token, token) if called else token)
    return "".join(token for group in groups for token in group)


def refuse_factors_as_numbers(text: str, frame: pd.DataFrame) -> None:
    """R's as.numeric() gives a factor's places and ours its labels, and which was meant cannot be told."""
    named = {fold(name.strip("`")) for name in re.findall(r"as\.numeric\s*\([\s(]*(`[^`]*`|[\w.]+)\s*\)", text)}
    for name, column in frame.items():
        if fold(name) in named and isinstance(column.dtype, pd.CategoricalDtype):
            levels = column.cat.categories.tolist()
            if list(map(code_key, levels)) != list(range(1, len(levels) + 1)):
                raise DataError(
                    f"Column {name!r} is a factor, so as.numeric() in R gives its levels' places, 1 to {len(levels)}, "
                    f"and not their labels, {listing(levels)}. For the labels, write as.numeric(as.character({name})). "
                    "For the places, add a column of them to the data."
                )


def _arithmetic(tokens: list[str], as_typed: bool) -> str:
    tokens = [{"^": "**", "Boundary.knots": "boundary_knots"}.get(token, token) for token in tokens]
    solid = [token for token in tokens if not token.isspace()]
    cuts = [place for place, token in enumerate(solid) if token in ("&", "|") and place]
    # R compares before it combines. Python's way round is kept only where it could be meant, as in a & b == 1.
    compared = sum(token in _COMPARISONS for token in solid)
    constant = any(re.match(r"[\d.\"']", solid[place - 1]) for place in cuts)
    if not cuts or not compared or "," in solid:
        return "".join(tokens)
    if compared == 1 and not constant:
        if as_typed:
            warn(f"In {''.join(tokens)!r}, & and | act before the comparison, unlike in R. Add brackets to say which.")
        return "".join(tokens)
    return "(" + "".join(f") {token} (" if token in ("&", "|") else token for token in tokens) + ")"

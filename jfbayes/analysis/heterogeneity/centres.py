"""The effects of each centre, or of any other group, as a table. `fit.centres` calls it."""

from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd

from jfbayes.analysis.draws import Draws
from jfbayes.analysis.estimands import effects, thresholds
from jfbayes.analysis.estimands.by_chain import ByChain
from jfbayes.errors import ModelError, listing, suggestion
from jfbayes.interface.study import Centres, Study
from jfbayes.tables.columns import fold

LEVEL = "Intercept"


def groupings(study: Study) -> list[str]:
    return list(dict.fromkeys(each.column for each in study.terms.centres()))


def of_grouping(study: Study, by: str | None) -> list[Centres]:
    if not (known := groupings(study)):
        raise ModelError("This model has no centre effects. Add (1 | centre) to a formula.")
    if by is None and len(known) > 1:
        raise ModelError(f"This model has the groupings {listing(known)}. Say which, as in by={known[0]!r}.")
    if not (found := [each for each in study.terms.centres() if by is None or fold(each.column) == fold(str(by))]):
        raise ModelError(f"by={by!r} is not a grouping of this model. {suggestion(by, known)}")
    return found


def _labels(found: list[Centres]) -> pd.DataFrame:
    """The column `effect` is there only if some are slopes."""
    tables = [
        pd.DataFrame(
            {"hazard": each.process, "centre": each.levels, "subjects": each.sizes, "effect": each.slope or LEVEL}
        )
        for each in found
    ]
    table = pd.concat(tables, ignore_index=True)
    return table if any(each.slope for each in found) else table.drop(columns="effect")


def table(draws: Draws, by: str | None, level: float, threshold: Any) -> pd.DataFrame:
    found = of_grouping(draws.study, by)
    mixed = len({each.ratio for each in found}) > 1 and threshold is not None  # It is then for the ratios.
    summaries = (
        effects.summarised(
            draws, itemgetter(each.parameter), each.ratio, level, 0.0 if mixed and not each.ratio else threshold
        )
        for each in found
    )
    result = _labels(found).join(pd.concat(map(pd.DataFrame, summaries), ignore_index=True))
    if differences := [each.process for each in found if not each.ratio]:
        result["measure"] = np.where(result["hazard"].isin(differences), "difference in the marker", "ratio")
    result.attrs = {"column": found[0].column, "level": level}
    if threshold is not None:
        result.attrs |= thresholds.approximation(draws.point)
    return result


def by_chain(draws: Draws, by: str | None) -> Any:
    found = of_grouping(draws.study, by)
    values = np.hstack([(np.exp if each.ratio else np.array)(draws.stack[each.parameter]) for each in found])
    array = ByChain(draws).labelled(values, "centres", {"row": np.arange(values.shape[1])})
    labels = _labels(found).drop(columns="subjects")
    return array.assign_coords({name: ("row", column.tolist()) for name, column in labels.items()})


def panels(study: Study, table: pd.DataFrame) -> list[tuple[Centres, pd.DataFrame]]:
    """Each effect in a table, with its rows in the order of their estimates."""
    found = of_grouping(study, table.attrs["column"])
    ends = np.cumsum([0, *(len(each.levels) for each in found)])
    return [(each, table.iloc[ends[i] : ends[i + 1]].sort_values("estimate")) for i, each in enumerate(found)]

"""The key under printed tables, which says what their columns and labels mean."""

from typing import Any

import pandas as pd

from jfbayes import display

HEADING = "How to read this"


def of_fit(fit: Any, sections: display.Sections) -> display.Sections:
    shown = {name for table in sections.values() if isinstance(table, pd.DataFrame) for name in table.columns}
    below = "The probability that the ratio is under the threshold. A ratio of 1 is no difference."
    return {HEADING: {"p_below": below}} if "p_below" in shown else {}

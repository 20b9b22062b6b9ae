"""Titled sections as plain text or as HTML, for every object that prints. Users' text is always escaped."""

import textwrap
from collections.abc import Callable
from html import escape

import numpy as np
import pandas as pd

Sections = dict[str, dict[str, str] | list[str] | pd.DataFrame]
KEY = "How to read this"  # The heading of the section that explains the others.


def probability(value: float, draws: int = 1000, *, in_sentence: bool = False) -> str:
    """A probability for a reader, which never shows as 0 or 1, nor nearer to them than so many draws can tell."""
    if np.isnan(value):
        return ""
    decimals = int(np.clip(np.log10(draws), 1, 3))
    if min(value, 1 - value) < (least := 10.0**-decimals):
        under, over = ("under ", "over ") if in_sentence else "<>"
        return f"{under}{least:.{decimals}f}" if value < 0.5 else f"{over}{1 - least:.{decimals}f}"
    return f"{value:.{2 if in_sentence and 0.05 <= value <= 0.95 else 3}f}"


def _cell(column: str, value: object, draws: int) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, float):
        return str(value)
    if np.isnan(value):
        return ""
    if column.startswith("ess") or (column == "effective_sample_size" and value >= 10):
        return f"{value:.0f}"
    if column == "threshold":
        return f"{value:.4g}"
    if column == "r_hat":
        return f"{value:.3f}"
    if column in ("p_below", "p_gain"):
        return probability(value, draws)
    if column in ("p_value", "overall_p_value"):
        return "<0.001" if value < 0.001 else f"{value:.3f}"
    return f"{value:.3f}" if 0.01 <= abs(value) < 1e5 or value == 0 else f"{value:.3g}"


def number(value: float) -> str:
    """A number for a reader: three figures, or the whole number if that has more."""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def percent(share: float) -> str:
    return f"{share:.0%}" if share in (0, 1) or 0.01 <= share <= 0.99 else "<1%" if share < 0.5 else ">99%"


def rounded(table: pd.DataFrame) -> pd.DataFrame:
    draws = table.attrs.get("draws", 1000)
    return pd.DataFrame({name: [_cell(str(name), x, draws) for x in table[name]] for name in table}, table.index)


def text_body(content: dict[str, str] | list[str] | pd.DataFrame) -> list[str]:
    if isinstance(content, pd.DataFrame):
        with pd.option_context("display.max_colwidth", None):
            return textwrap.indent(rounded(content).to_string(), "  ").splitlines() if len(content) else ["  none"]
    if isinstance(content, dict):
        width = max(map(len, content), default=0)
        return [_wrapped(value, f"  {key:<{width}}  ", " " * (width + 4)) for key, value in content.items()]
    return [_wrapped(item, "  ", "    ") for item in content]


def text(title: str, sections: Sections) -> str:
    lines = [title]
    for heading, content in sections.items():
        lines += ["", heading, *text_body(content)]
    return "\n".join(lines)


def _wrapped(line: str, first: str, rest: str) -> str:
    return textwrap.fill(line, max(110, len(first) + 50), initial_indent=first, subsequent_indent=rest)


def html_body(content: dict[str, str] | list[str] | pd.DataFrame) -> str:
    if isinstance(content, pd.DataFrame):
        with pd.option_context("display.max_colwidth", None):
            return rounded(content).to_html(border=0, escape=True)
    if isinstance(content, dict):
        left = 'style="text-align:left"'
        rows = [
            f"<tr><th {left}>{escape(key)}</th><td {left}>{escape(value)}</td></tr>" for key, value in content.items()
        ]
        return f"<table>{''.join(rows)}</table>"
    return "".join(f"<p>{escape(item)}</p>" for item in content)


def html(title: str, sections: Sections) -> str:
    parts = [f"<h4>{escape(heading)}</h4>{html_body(content)}" for heading, content in sections.items()]
    # The classes keep a notebook from typesetting what lies between two dollar signs.
    return f'<div class="tex2jax_ignore mathjax_ignore"><h3>{escape(title)}</h3>{"".join(parts)}</div>'


class Explained(pd.DataFrame):
    """A DataFrame that prints with a title and a key. Whatever is made from it is a plain one."""

    _metadata = ["_explain"]  # noqa: RUF012
    _explain: Callable[[pd.DataFrame], tuple[str, Sections]]

    @classmethod
    def of(cls, table: pd.DataFrame, explain: Callable[[pd.DataFrame], tuple[str, Sections]]) -> "Explained":
        explained = cls(table)
        explained.attrs, explained._explain = table.attrs, explain
        return explained

    def _shown(self, write: Callable[[str, Sections], str], plain: Callable[[], str]) -> str:
        try:
            return write(*self._explain(self.copy()))
        except KeyError:  # The user has taken a column or a label out of it.
            return plain()

    def __repr__(self) -> str:
        return self._shown(text, super().__repr__)

    def _repr_html_(self) -> str:
        return self._shown(html, super()._repr_html_)

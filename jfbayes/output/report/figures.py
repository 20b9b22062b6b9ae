"""The report's pictures: a panel each, so that they wrap on a phone, with fixed margins, so that each is drawn once.

The sections draw through it.
"""

import io
import textwrap
import unicodedata
from typing import Any

from matplotlib.ticker import MaxNLocator

from jfbayes.output.plots import style
from jfbayes.output.plots.lettering import PlainFigure
from jfbayes.output.report.document import Picture

WIDTH, LINE = 4.6, 0.18  # Inches, of a panel and of a line of text.


def wrapped(text: str, width: int, lines: int = 2) -> str:
    plain = "".join(character if character.isprintable() else " " for character in text)
    wide = sum(unicodedata.east_asian_width(character) in "WF" for character in plain)
    width = max(width * len(plain) // (len(plain) + wide), 2) if wide else width  # These take the room of two.
    found = textwrap.wrap(plain, width)
    if len(found) > lines:  # Textwrap's own limit drops whole words, and text without spaces is one word.
        found[lines - 1 :] = [found[lines - 1][: width - 1] + "…"]
    return style.literal("\n".join(found))


def panel(
    title: str,
    x: str,
    y: str,
    *,
    height: float = 2.2,
    below: float = 0.0,
    left: float = 0.8,
    right: float = 0.25,
    wide: bool = False,
) -> Any:
    """Axes of this height in inches, with more room `below` them if it is asked for."""
    width, bottom = WIDTH * (1 + wide), 0.55 + below
    total = bottom + height + (0.5 if title else 0.1)
    figure = PlainFigure((width, total))
    figure.set_layout_engine("none")  # Whatever the user's settings, the margins are those given here.
    ax = figure.add_axes((left / width, bottom / total, 1 - (left + right) / width, height / total))
    ax.spines[["top", "right"]].set_visible(False)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    # With y given, Matplotlib does not measure the axes to place the title.
    ax.set_title(wrapped(title, 40 * (1 + wide)), fontsize=10, fontweight="bold", loc="left", y=1.0)
    ax.set(xlabel=wrapped(x, 50 * (1 + wide), 1), ylabel=wrapped(y, int(14 * height)))
    return ax


def picture(ax: Any, description: str) -> Picture:
    buffer, wide = io.BytesIO(), ax.figure.get_figwidth() > WIDTH
    ax.figure.savefig(buffer, format="png", dpi=140, metadata={"Software": None}, pil_kwargs={"compress_level": 3})
    return Picture(buffer.getvalue(), description, wide)

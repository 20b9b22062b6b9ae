"""Text that is drawn as it was written, whatever its script and whatever Matplotlib's settings.

The plots' style and the report's figures call it.
"""

from functools import lru_cache
from typing import Any

from matplotlib import font_manager
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.text import Text

from jfbayes.errors import warn


class PlainFigure(Figure):
    """A figure whose text is mended as it is drawn, since ticks are made only then."""

    def draw(self, renderer: Any) -> None:
        mend(self)
        super().draw(renderer)

    def get_tightbbox(self, *arguments: Any, **options: Any) -> Any:
        mend(self)
        return super().get_tightbbox(*arguments, **options)


def mend(artist: Any) -> None:
    """Keep the text within an artist from TeX, to which % and _ are commands, and give it fonts for its script."""
    for axis in artist.findobj(Axis):
        axis.get_major_formatter()._usetex = False  # Matplotlib 3.9 has no setter.
    for text in artist.findobj(Text):
        text.set_usetex(False)
        text.set_parse_math(True)
        if not text.get_text().isascii():
            fallbacks = _fallbacks(text.get_fontproperties().copy(), frozenset(text.get_text()))
            text.set_fontfamily([*text.get_fontfamily(), *fallbacks])


@lru_cache(1024)
def _fallbacks(look: FontProperties, characters: frozenset[str]) -> tuple[str, ...]:
    """Installed families that have the characters which those of `look` lack."""

    def file_of(family: str) -> str:
        (chosen := look.copy()).set_family([family])
        return font_manager.findfont(chosen)

    lacking, found = {character for character in characters if character.isprintable()}, []
    for family in look.get_family():
        lacking -= _covered(file_of(family), lacking)
    for font in sorted(font_manager.fontManager.ttflist, key=lambda font: ("Sans" not in font.name, font.name)):
        # The font of last resort has every character, as a box.
        usable = lacking and "Last Resort" not in font.name and _covered(font.fname, lacking)
        if usable and (covered := _covered(file_of(font.name), lacking)):
            found.append(font.name)
            lacking -= covered
    if lacking:
        warn(
            f"No font that Matplotlib knows has {''.join(sorted(lacking))[:20]!r}, so figures show boxes there. "
            "Install one, such as Noto Sans CJK, and empty matplotlib.get_cachedir(); or give the report labels=."
        )
    return tuple(found)


def _covered(file: str, characters: set[str]) -> set[str]:
    try:
        font = font_manager.get_font(file)
    except (OSError, RuntimeError):  # Matplotlib's list may name a font that has been removed.
        return set()
    return {character for character in characters if font.get_char_index(ord(character))}

import io

import matplotlib as mpl
import pytest
from matplotlib.figure import Figure

from jfbayes.errors import quietly
from jfbayes.output.plots import style
from jfbayes.output.report import figures


def reported(title):
    return figures.picture(figures.panel(title, "Time", "Share"), "").png


def plotted(title, ax=None):
    with style.off_screen():
        ax = style.panels(ax)[0, 0]
    style.band(ax, [0, 1], [1, 2], [0, 1], [2, 3], name="a_b & c")
    style.label(ax, "Time", "Share", title)
    style.legend(ax)
    ax.figure.savefig(content := io.BytesIO(), format="png")
    return content.getvalue()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("draw", [reported, plotted, lambda title: plotted(title, Figure(layout="none").subplots())])
@pytest.mark.parametrize("setting", ["text.usetex", "figure.autolayout", "figure.constrained_layout.use"])
def test_the_users_settings_change_no_pixel(draw, setting):
    expected = draw("95% of x_1 in $")
    with mpl.rc_context({setting: True}):
        assert draw("95% of x_1 in $") == expected


@pytest.mark.filterwarnings("error")
def test_a_character_that_the_font_lacks_comes_from_another():
    """Matplotlib's own STIX has this one and DejaVu has not, which Matplotlib would warn of."""
    assert plotted("\N{HIRAGANA LETTER NO}") != plotted(" ")


@pytest.mark.filterwarnings("ignore:Glyph")
def test_a_character_that_no_font_has_is_named(monkeypatch):
    fonts = mpl.font_manager.fontManager
    monkeypatch.setattr(fonts, "ttflist", [font for font in fonts.ttflist if "DejaVu" in font.name])
    with quietly() as messages:
        reported("治")
    assert len(messages) == 1 and "No font that Matplotlib knows has '治'" in messages[0]


def test_wide_characters_wrap_at_half_the_count():
    assert figures.wrapped("治療" * 15, 40).split("\n") == ["治療" * 10, "治療" * 5]
    assert figures.wrapped("治療" * 15, 40, 1) == "治療" * 9 + "治…"

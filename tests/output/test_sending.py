"""What is made to be sent names no subject, and claims no cause, unless it is told that it may."""

import re
import zipfile

import pytest
from typer.testing import CliRunner

import jfbayes as jf
from jfbayes.api.fits.methods import account_of
from jfbayes.cli import app
from jfbayes.errors import naming, quietly, quoted, subjects
from jfbayes.output import report
from jfbayes.output.report import figures
from jfbayes.output.report.document import Picture
from tests import support

MARK = "QZX"
SPEC = """
[data]
file = "data.csv"
id = "id"
start = "start"
stop = "stop"
event = "event"
terminal = "death"

[model]
recurrent = { formula = "x", baseline = "Exponential", clock = "gap" }
delayed_entry = "naive"
"""


def words(path):
    if path.suffix == ".docx":
        with zipfile.ZipFile(path) as file:
            return " ".join(file.read(name).decode() for name in file.namelist() if name.endswith(".xml"))
    return re.sub(r"base64,[^\"]+", "", path.read_text("utf-8"))


@pytest.fixture
def short_reports(monkeypatch):
    for module in (report.curves, report.checks, report.appendix):
        monkeypatch.setattr(module, "section", lambda *_: [])


@pytest.fixture(scope="module")
def frame(late_frame):
    """One subject has no follow-up, many a history that starts late, and one a mistyped end."""
    frame = late_frame.assign(id=late_frame["id"].map(f"{MARK}'({{}}),".format)).reset_index(drop=True)
    frame.loc[len(frame)] = frame.iloc[0].to_dict() | {"id": f"{MARK}-none", "start": 0, "stop": 0, "event": 0}
    frame.loc[len(frame)] = frame.iloc[0].to_dict() | {"id": f"{MARK}-late", "start": 1, "stop": 90, "event": 0}
    return frame


@pytest.fixture(scope="module")
def saved(frame, tmp_path_factory):
    model = jf.FrailtyModel(jf.Hazard("x", jf.Exponential(), clock="gap"), frailty=None, delayed_entry="naive")
    with quietly():
        return model.optimize(support.events(frame)).save(tmp_path_factory.mktemp("sending") / "fit.nc")


@pytest.mark.parametrize(
    "ids", [[1], ["O'Hara"], ['a "b', "c', 'd\")", "e\\"], range(12), range(3000), ["患者\n1", "2"]]
)
def test_a_message_kept_as_text_loses_its_ids_as_a_new_one_does(ids):
    def message():
        return f"Column 'a' (b) is odd for {subjects(ids)}, unlike 'c' ('d', 'e')."

    kept = message()
    assert quoted(kept) == kept
    with naming(False):
        assert quoted(kept) == message() != kept


@pytest.mark.parametrize("suffix", ["html", "docx"])
def test_a_report_names_subjects_only_if_asked(saved, tmp_path, short_reports, suffix):
    fit, path = jf.load(saved), tmp_path / f"report.{suffix}"
    with pytest.warns(jf.JfbayesWarning, match=f"{MARK}-late"):
        named = words(fit.report(path, treatment="x", horizon=80, ids=True))
    with pytest.warns(jf.JfbayesWarning, match=f"{MARK}-late"):
        counted = words(fit.report(path, treatment="x", horizon=80))
    assert f"{MARK}-none" in named and f"{MARK}-late" in named and MARK not in counted
    for warning in ("Dropped 1 subject with", "mistyped date or age in 1 subject", "History starts after the origin"):
        assert warning in counted
    assert MARK in repr(fit)


def test_no_section_and_no_figure_names_a_subject(saved, monkeypatch):
    def picture(ax, description):
        texts = ax.figure.findobj(lambda artist: hasattr(artist, "get_text"))
        return Picture(b"", " ".join([description, *(text.get_text() for text in texts)]), False)

    monkeypatch.setattr(figures, "picture", picture)
    fit = jf.load(saved)
    with quietly():
        made = repr(report.compose(fit, account_of(fit, None), "subject 'mine'"))
    assert MARK not in made and "Number at risk" in made and "subject 'mine'" in made


def test_ids_that_are_strata_are_warned_of(small_data, tmp_path, short_reports):
    with quietly():
        fit = jf.FrailtyModel(jf.Hazard("strata(id)", jf.Exponential()), frailty=None).optimize(small_data)
    with pytest.warns(jf.JfbayesWarning, match="a stratum for each subject"):
        fit.report(tmp_path / "report.html")


@pytest.mark.parametrize(("top", "flags"), [("", []), ("", ["--ids"]), ("ids = true", [])])
def test_the_command_line_writes_ids_only_if_asked(frame, tmp_path, short_reports, top, flags):
    frame.to_csv(tmp_path / "data.csv", index=False)
    (tmp_path / "spec.toml").write_text(f'{top}\ntreatment = {{ column = "x", randomised = true }}\n{SPEC}')
    call = ["fit", f"{tmp_path}/spec.toml", "--out", f"{tmp_path}/out", "--method", "map", *flags]
    assert CliRunner().invoke(app, call).exit_code == 0
    texts = {file.name: words(file) for file in (tmp_path / "out").iterdir() if file.suffix not in (".nc", ".png")}
    assert {name for name, text in texts.items() if MARK in text} == (
        {"report.html", "summary.txt"} if top or flags else set()
    )
    assert "assigned at random" in texts["report.html"]


@pytest.mark.parametrize("treatment", [None, "x"])
def test_without_randomisation_nothing_is_worded_as_a_cause(posterior, tmp_path, monkeypatch, treatment):
    monkeypatch.setattr(figures, "picture", lambda ax, description: Picture(b"", description, False))
    page = words(posterior.report(tmp_path / "report.html", treatment=treatment))
    page = page.replace("Composable effects", "")  # The title of a work that is cited.
    assert not re.findall(r"(?i)\b(?:effects?|gains?|had been|treatment|arms?|controls?)\b", page)
    assert "confound" in page.split("<h2>")[1]


def test_a_randomised_treatment_has_an_effect_and_the_covariates_do_not(posterior, tmp_path, short_reports):
    page = words(posterior.report(tmp_path / "report.html", treatment="x", horizon=2, randomised=True))
    assert "s effect at time 2" in page and "Only x was assigned at random" in page.split("<h2>")[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"randomised": True}, "Give treatment="),
        ({"treatment": "x", "randomised": "no"}, "randomised='no' is not known"),
        ({"ids": [1, 2]}, r"ids=\[1, 2\] is not known"),
    ],
)
def test_a_doubtful_answer_is_refused(posterior, tmp_path, options, message):
    with pytest.raises(jf.ModelError, match=message):
        posterior.report(tmp_path / "report.html", **options)

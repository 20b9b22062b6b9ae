import html

import docx
import pandas as pd
import pytest
from typer.testing import CliRunner

import jfbayes as jf
from jfbayes.cli import app
from jfbayes.output import report
from tests import support

SPEC = """
[data]
file = "data.csv"
id = "id"
start = "start"
stop = "stop"
event = "event"

[model]
recurrent = { formula = "arm", baseline = "Exponential" }
"""


@pytest.fixture(autouse=True)
def short_reports(monkeypatch):
    """These sections are slow, and have their own tests."""
    for module in (report.curves, report.checks, report.appendix):
        monkeypatch.setattr(module, "section", lambda *_: [])


def fit(folder, frame, treatment):
    frame.assign(arm=frame["x"].map({0: "usual", 1: "<new>"})).to_csv(folder / "data.csv", index=False)
    (folder / "spec.toml").write_text(f"treatment = {treatment}\n{SPEC}")
    return CliRunner().invoke(app, ["fit", f"{folder}/spec.toml", "--out", f"{folder}/out", "--method", "mle"])


def test_the_report_opens_with_the_contrasts(tmp_path, late_frame):
    result = fit(tmp_path, late_frame, '{ column = "arm", control = "usual", horizon = 3 }')
    assert result.exit_code == 0, result.output
    table = pd.read_csv(tmp_path / "out/contrasts.csv", index_col="estimand")
    # With no deaths and proportional rates, every ratio of counts is the rate ratio.
    ratio = 1 / jf.load(tmp_path / "out/fit.nc").effects()["estimate"].iloc[0]
    assert table.loc[["mean_events", "mean_events_area", "while_alive"], "estimate"].tolist() == pytest.approx(
        [ratio] * 3
    )
    opening = (tmp_path / "out/report.html").read_text("utf-8").split("<h2>")[2]
    assert "Outcomes by arm at time 3" in opening and "&lt;new&gt;" in opening and "Above 1 favours" in opening
    assert f"{table.loc['win_ratio', 'estimate']:.2f}" in opening


def test_a_saved_fit_s_report_takes_a_treatment(tmp_path, late_data):
    saved = support.known(support.joint(), late_data, support.TRUTH).save(tmp_path / "fit.nc")
    flags = ["--treatment", "x", "--horizon", "2", "--control", "1", "--label", "x=Dose", "--label", "x[0]=a=b"]
    flags.append("--randomised")
    assert CliRunner().invoke(app, ["report", str(saved), *flags]).exit_code == 0
    page = html.unescape((tmp_path / "fit.html").read_text("utf-8"))
    assert "effect at time 2" in page and "with the control, Dose = 1" in page and "a=b against" in page


@pytest.mark.parametrize(
    ("treatment", "message"),
    [('"x"', "No formula has the treatment"), ('{ column = "arm", control = "usal" }', "Did you mean 'usual'")],
)
def test_a_wrong_treatment_is_refused_before_the_fit(treatment, message, tmp_path, late_frame):
    result = fit(tmp_path, late_frame, treatment)
    assert result.exit_code == 1 and message in " ".join(result.output.split()) and "Verdict" not in result.output


def test_a_spec_has_labels_and_asks_for_word(tmp_path, late_frame):
    result = fit(tmp_path, late_frame, '"arm"\nword = true\nlabels = { arm = "Regimen", "arm[usual]" = "Usual care" }')
    assert result.exit_code == 0, result.output
    names = [row.cells[0].text for table in docx.Document(tmp_path / "out/report.docx").tables for row in table.rows]
    assert names[names.index("Regimen") :][:3] == ["Regimen", "<new>", "Usual care"]
    assert "Usual care" in (tmp_path / "out/report.html").read_text("utf-8")

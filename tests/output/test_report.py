import sys
from types import SimpleNamespace

import docx
import numpy as np
import pytest

import jfbayes as jf
from jfbayes import display
from jfbayes.analysis.estimands.contrasts import Trial
from jfbayes.api.fits.methods import account_of
from jfbayes.output import report
from jfbayes.output.report import curves, document, effects, figures, trial
from jfbayes.output.report.document import note
from jfbayes.output.report.source import Source, interval
from tests import support

LABELS = {"x": "<b>Dose</b> $5^$\x07", "x[0]": "=Low", "recurrent": "relapse", "time": "Years on study"}


def source_of(fit, labels=None):
    return Source(fit, account_of(fit, labels))


@pytest.fixture
def drawn(monkeypatch):
    """The axes of the pictures, which are not rendered."""
    found = []
    monkeypatch.setattr(figures, "picture", lambda ax, description: found.append(ax))
    return found


def test_word_has_the_document_as_real_tables_and_text(posterior, tmp_path):
    made = report.compose(posterior, account_of(posterior, LABELS), "Mine & yours")
    file = docx.Document(report.write(made, tmp_path / "report.DOCX"))
    tables = [
        [block.header, *(row.cells for row in block.rows)] for block in made.blocks if type(block) is document.Table
    ]
    written = [[[cell.text for cell in row.cells] for row in table.rows] for table in file.tables]
    assert written == [[[text.replace("\x07", "\ufffd") for text in row] for row in table] for table in tables]
    ratio = posterior.effects().loc["recurrent[x]"]
    row = ["1", f"{ratio['estimate']:.2f}", f"{ratio['lower']:.2f} to {ratio['upper']:.2f}"]
    row.append(display.probability(ratio["p_below"], 4000))
    assert tables[1][1:] == [[LABELS["x"], "", "", ""], ["=Low", "1", "reference", ""], row]
    headings = [line.text for line in file.paragraphs if line.style.name == "Heading 1"]
    assert headings[:4] == ["Main findings", "Who was studied", "Associations", "Curves"] and headings[-1] == "Appendix"
    assert len(file.inline_shapes) == sum(len(b.pictures) for b in made.blocks if type(b) is document.Figures)
    page = report.write(made, tmp_path / "report.html").read_text("utf-8")
    assert "&lt;b&gt;Dose" in page and not any(raw in page for raw in ("<b>", "recurrent[", "max_r_hat", "Not shown"))


def test_a_posterior_s_findings_are_probabilities_with_their_priors(posterior, drawn):
    source = source_of(posterior)
    effects.section(source)
    higher = float((posterior.idata.posterior["recurrent"] > 0).mean())
    said = display.probability(min(higher, 0.9999), in_sentence=True)
    assert f"probability that the rate of recurrence is higher with x (1 against 0) is {said} (" in source.findings[0]
    assert posterior._study.prior_outline()["recurrent[x]"] in source.findings[0]
    trial.section(source, posterior.contrasts("x", 3, draws=20))
    assert "the probability that it is" in source.findings[-1] and "Normal(0, " in source.findings[-1]


def test_a_threshold_s_probability_is_the_share_of_the_draws(posterior):
    ratios = np.exp(posterior.idata.posterior["recurrent"].to_numpy())
    cut = round(float(np.quantile(ratios, 0.3)), 2)
    first, second = effects.below_threshold(source_of(posterior), cut, "x")
    assert first.endswith(f"rate ratio is below {cut:g} is {(ratios < cut).mean():.2f}.") and "death" in second
    assert list(effects.below_threshold(source_of(posterior), {"recurrent[x]": cut}, None)) == [first]
    with pytest.raises(jf.ModelError, match="applies to no coefficient"):
        list(effects.below_threshold(source_of(posterior), cut, "other"))


def bladder(**columns):
    frame = jf.dataset("bladder1").query("stop > start").assign(**columns)
    return jf.read_events(frame, id="id", start="start", stop="stop", event=("status", 1))


def test_a_model_without_curves_still_has_a_report(tmp_path):
    fit = jf.FrailtyModel(jf.Hazard("treatment + I(previous() > 0)", jf.Weibull(), clock="gap")).optimize(bladder())
    with pytest.warns(jf.JfbayesWarning, match="The report has no contrasts"):
        page = fit.report(tmp_path / "a.html", treatment="treatment").read_text("utf-8")
    assert "gives ratios, but no survival" in page and "What was left out" in page and "thiotepa" in page
    with pytest.raises(jf.ModelError, match="placebo"):
        fit.report(tmp_path / "a.html", treatment="treatment", control="placeb")


def test_contrasts_that_hold_an_outcome_fixed_are_no_finding():
    data = bladder(later=lambda frame: 1 * (frame["enum"] > 1))
    fit = jf.FrailtyModel(jf.Hazard("treatment + later", jf.Weibull())).optimize(data)
    trial.section(source := source_of(fit), trial.contrasts_of(fit, Trial("treatment"), False))
    assert len(source.findings) == 1 and "Do not quote" in source.findings[0]


def test_levels_references_interactions_and_fixed_values(late_frame, drawn):
    frame = late_frame.assign(site=np.array(["a:b", "c]", "d"])[late_frame["id"] % 3], z=late_frame["id"] % 7)
    model = jf.FrailtyModel(
        jf.Hazard("C(site, ref='d') + x * z", jf.Exponential()), frailty=None, fixed={"recurrent[z]": 0}
    )
    fit = model.optimize(support.events(frame), method="mle")
    source = source_of(fit, {"site": "Clinic", "site[d]": "Delft"})
    (table,) = (block for block in effects.section(source) if type(block) is document.Table)
    names = ["Clinic", "Delft", "a:b", "c]", "x", "0", "1", "z, per unit", "x × z", "1"]
    assert [row.cells[0] for row in table.rows] == names
    assert [row.cells[2] for row in table.rows if row.cells[1] == "1"] == ["reference", "reference", "fixed"]
    assert table.rows[3].cells[1] == f"{fit.effects()['estimate'].iloc[1]:.2f}"
    # Neither half of an interaction is a finding by itself.
    assert "changes with x and z." in source.findings[0] and "x (" not in source.findings[0]


def test_curves_by_arm_are_the_public_ones_with_the_numbers_at_risk(late_data, drawn):
    fit = support.known(support.joint(), late_data, support.TRUTH)
    curves.section(source_of(fit, LABELS), "x")
    for ax, quantity in zip(drawn, ("survival", "mean_events"), strict=True):
        fitted, steps = ([line for line in ax.lines if line.get_clip_on()][first : first + 2] for first in (0, 2))
        times = fitted[0].get_xdata()
        expected = getattr(fit, quantity)(times=times, treatment="x", alive_at=times[0])
        assert np.hstack([line.get_ydata() for line in fitted]) == pytest.approx(expected["estimate"], abs=2e-3)
        seen = jf.observed(late_data, quantity, steps[1].get_xdata(), by="x", alive_at=times[0]).query("x == 1")
        assert steps[1].get_ydata() == pytest.approx(seen["estimate"].to_numpy())
        people = late_data.to_frame().groupby("id").agg(x=("x", "first"), start=("start", "min"), stop=("stop", "max"))
        counts = [len(people.query(f"x == {x} and start <= {t} <= stop")) for x in (0, 1) for t in ax.get_xticks()]
        assert [int(text.get_text()) for text in ax.texts if text.get_text().isdigit()] == counts
        assert ax.get_xlabel() == "Years on study"


def test_word_without_its_library_is_refused_at_once(posterior, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "docx", None)
    with pytest.raises(jf.ModelError, match="pip install python-docx"):
        posterior.report(tmp_path / "report.docx")
    with pytest.raises(jf.ModelError, match="cannot be written as"):
        posterior.report(tmp_path / "report.pdf")
    assert not list(tmp_path.iterdir())


def test_an_interval_keeps_its_ends_apart():
    assert interval(1.00004, 1.00002, 1.00007) == ("1.000040", "1.000020 to 1.000070")
    assert interval(2.0, 0.0001, np.inf) == ("2.00", "0.0001 to infinity")


@pytest.mark.long
@pytest.mark.parametrize("name", ["frailty-mle", "linked-map", "marker-mle", "types-mle", "weighted-counts-posterior"])
def test_every_kind_of_fit_has_every_section(name, tmp_path):
    page = jf.load(support.ROOT / f"tests/fixtures/format_2/{name}.nc").report(tmp_path / "a.html").read_text("utf-8")
    assert "Not shown" not in page and "numbers at risk" in page and "The check examined" in page


def test_estimands_that_are_left_out_for_one_reason_share_a_note():
    fit = jf.load(support.ROOT / "tests/fixtures/format_3/dropout-ratio-map.nc")
    table = fit.contrasts("x", 1, draws=10)
    table.attrs |= {"left_out": {"while_alive": "It is left out. Twice.", "win_ratio": "It is left out. Twice."}}
    table.attrs["fixed"] = ["mean_events"]
    labels = SimpleNamespace(group=lambda column, level: level, when=str)
    source = SimpleNamespace(labels=labels, since=str, study=fit._study, omissions=[])
    first, second, *_ = trial.TrialSection(source, table).notes(table)
    assert first == note("Left out, for reasons in the appendix: event rate while alive and win ratio.")
    assert source.omissions == ["Event rate while alive and win ratio. It is left out. Twice."]
    assert second == note("The model fixes the contrast of mean number of events, so the data have no say in it.")


def test_the_dots_of_a_marker_are_its_public_mean_among_survivors(marker_posterior, drawn):
    curves.section(source_of(marker_posterior), None)
    (dots,) = (line for line in drawn[-1].lines if line.get_marker() == ".")
    times = dots.get_xdata()
    expected = marker_posterior.trajectory(times=times, among="survivors", alive_at=times[0])
    sd = (expected["upper"] - expected["lower"]).to_numpy() / 3.92
    assert (np.abs(dots.get_ydata() - expected["estimate"]) < support.Z * sd * np.sqrt(1 / 100 + 1 / 200)).all()

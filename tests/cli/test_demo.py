"""The demo's story is true: its model passes the checks that the default fails, and it prints what it fitted."""

from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

import jfbayes as jf
from jfbayes.api.models.spec_file import SpecFile
from jfbayes.cli import app, demonstration
from tests import support


@pytest.mark.long
def test_the_demo_answers_its_question_under_both_priors(tmp_path):
    result = CliRunner().invoke(app, ["demo", "--out", str(tmp_path)])
    assert result.exit_code == 0, result.output
    names = {"summary.csv", "summary.txt", "fit.nc", "report.html", "baselines.png", "contrasts.csv"}
    assert {file.name for file in tmp_path.iterdir()} == names
    row = pd.read_csv(tmp_path / "contrasts.csv", index_col=["estimand", "arm"]).loc["mean_events", "thiotepa"]
    report = (tmp_path / "report.html").read_text("utf-8")
    for text in (" ".join(result.output.split()), report):
        assert f"original prior, thiotepa gives {row['treated']:.2f} recurrences" in text
        assert f"The probability that it gives fewer is {row['p_below']:.2f}" in text
        assert "Under the sceptical prior, thiotepa gives" in text
    assert "Under other priors" in report
    assert " ".join(result.output.split()).count("need the joint law") == 1


@pytest.mark.long
def test_the_demos_model_passes_the_check_that_the_default_fails():
    spec = SpecFile(demonstration.SPEC, Path())
    data, options = spec.data(), support.QUIET
    default = jf.FrailtyModel("treatment + number", "treatment").sample(data, **options).check(replicates=100).table
    assert default.set_index("statistic").loc["recurrent by time", "flagged"]
    # The data are fixed and far from a flag, so only Monte Carlo error could raise one.
    assert spec.model.sample(data, **options).check(replicates=100, seed=support.SEED).ok

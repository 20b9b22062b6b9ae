import errno
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

import jfbayes as jf
from jfbayes.api.models.spec_file import SpecFile
from jfbayes.cli import app
from jfbayes.tables.files import read_table
from jfbayes.tables.writing import write_csv
from tests.support import ROOT, SEED, Z

SPEC = """
[data]
id = "id"
start = "start"
stop = "stop"
event = "event"

[model]
recurrent = { formula = "x", baseline = "Exponential" }

[simulate]
subjects = 130
stop = 3
seed = 1
columns = { x = [0, 1] }
parameters = { "recurrent[x]" = 0.7, recurrent_log_rate = -0.5, theta = 0.5 }
""".replace("seed = 1", f"seed = {SEED + 1}")


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)))


@pytest.fixture
def spec(tmp_path):
    (tmp_path / "spec.toml").write_text(SPEC)
    assert run("simulate", tmp_path / "spec.toml", "--out", tmp_path / "data.csv").exit_code == 0
    return tmp_path / "spec.toml"


def test_simulate_fit_and_report(spec, tmp_path):
    out = tmp_path / "new" / "results"
    result = run("fit", spec, tmp_path / "data.csv", "--out", out, "--method", "mle")
    assert result.exit_code == 0, result.output
    assert {file.name for file in out.iterdir()} == {
        "summary.csv",
        "summary.txt",
        "fit.nc",
        "report.html",
        "baselines.png",
    }
    summary = pd.read_csv(out / "summary.csv", index_col="parameter")
    assert abs(summary.loc["recurrent[x]", "estimate"] - 0.7) < Z * summary.loc["recurrent[x]", "se"]
    pd.testing.assert_frame_equal(summary, jf.load(out / "fit.nc").summary(), check_names=False)
    assert run("report", out / "fit.nc").exit_code == 0
    assert "Rate of recurrence" in (out / "fit.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("recurrent =", "recurent =", "Did you mean 'recurrent'"),
        ("[model]", "[modle]", "Did you mean 'model'"),
        ('"Exponential"', '"Weibul"', "Did you mean 'Weibull'"),
        ('stop = "stop"', 'stop = "stp"', "Did you mean 'stop'"),
        ('stop = "stop"', "", "needs the key 'stop'"),
        ('"x"', "“x”", "curly quotes"),
        ('"x"', "\"__import__('os').getcwd()\"", "formula"),
        ("[simulate]", '[model.priors]\ntheta = { kind = "Gama" }\n[simulate]', "Did you mean 'Gamma'"),
        ("[simulate]", '[model.priors]\ntheta = { kind = "Gamma", concentration = -1 }\n[simulate]', "theta"),
        ("[simulate]", "[fit]\ndraws = -3\n[simulate]", "draws must be a whole number"),
    ],
)
def test_a_mistake_gets_a_short_message_and_writes_nothing(spec, tmp_path, old, new, message):
    spec.write_text(SPEC.replace(old, new, 1), encoding="utf-8")
    result = run("fit", spec, tmp_path / "data.csv", "--out", tmp_path / "out")
    assert result.exit_code == 1
    assert message in result.output
    assert "Traceback" not in result.output and "JFBAYES_DEBUG" not in result.output
    assert {file.name for file in tmp_path.iterdir()} == {"spec.toml", "data.csv"}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_spec_saved_on_windows(spec, encoding):
    expected = SpecFile.read(spec).simulate()
    spec.write_bytes(SPEC.replace("\n", "\r\n").encode(encoding))
    assert SpecFile.read(spec).simulate().equals(expected)


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
@pytest.mark.long
def test_ctrl_c_stops_a_long_fit_and_leaves_nothing(spec, tmp_path):
    spec.write_text(f"{SPEC}\n[fit]\ndraws = 1_000_000\nchains = 32")
    # A test runner in the background ignores SIGINT, and its children would inherit that.
    program = "import signal, jfbayes.cli; signal.signal(signal.SIGINT, signal.default_int_handler); jfbayes.cli.main()"
    command = [sys.executable, "-c", program, "fit", spec, tmp_path / "data.csv", "--out", tmp_path / "out"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        assert "Compiling" in process.stderr.readline()
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.stderr.read()
    assert process.returncode == 130
    assert {file.name for file in tmp_path.iterdir()} == {"spec.toml", "data.csv"}


def test_a_file_that_cannot_be_replaced_loses_no_fit(spec, tmp_path):
    (out := tmp_path / "out").mkdir()
    (out / "summary.csv").write_text("old")
    (out / "summary.csv").chmod(0o444)
    result = run("fit", spec, tmp_path / "data.csv", "--out", out, "--method", "mle")
    (kept,) = out.glob("jfbayes-*")
    assert result.exit_code == 1 and "read-only" in result.output and str(kept) in result.output
    assert set(out.iterdir()) == {kept, out / "summary.csv"} and (out / "summary.csv").read_text() == "old"
    assert jf.load(kept / "fit.nc").converged and (kept / "report.html").exists()


@pytest.mark.parametrize(("table", "flags"), [('sampler = "nuts"', []), ("", ["--sampler", "nuts"])])
def test_the_sampler_reaches_the_fit(spec, tmp_path, monkeypatch, table, flags):
    def sample(model, data, **options):
        raise jf.ModelError(f"Asked for {options}")

    spec.write_text(f"{SPEC}\n[fit]\n{table}")
    monkeypatch.setattr(jf.FrailtyModel, "sample", sample)
    command = ["fit", spec, tmp_path / "data.csv", "--out", tmp_path / "out", *flags]
    assert "Asked for {'sampler': 'nuts'}" in run(*command).output
    assert not flags or "--sampler is for" in run(*command, "--method", "mle").output


def test_a_tilde_is_the_home_folder(spec, tmp_path, home):
    assert run("simulate", spec, "--out", "~/new/data.csv").exit_code == 0
    spec.write_text(SPEC.replace("[data]", '[data]\nfile = "~/new/data.csv"'))
    data = SpecFile.read(spec).data()
    fit = SpecFile.read(spec).fit(data, "mle")
    assert fit.save("~/fit.nc") == home / "fit.nc" and jf.load("~/fit.nc").n_subjects == 130


def test_help_loads_no_jax():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "jfbayes", "--help"], capture_output=True, text=True
    )
    assert "simulate" in done.stdout
    assert " jax" not in done.stderr and " pandas" not in done.stderr


@pytest.mark.parametrize("path", sorted((ROOT / "models").glob("*.toml")), ids=lambda path: path.stem)
def test_every_ready_spec_meets_its_data(path):
    spec = SpecFile.read(path)
    study, _ = spec.model._screened(spec.data())
    start = study.layout.forward(pd.Series(0.0, range(study.layout.size)).to_numpy())[0]
    assert -1e6 < study.pointwise(start).sum() < 0
    assert "simulate" not in spec.table or spec.simulate(count=20)["id"].nunique() == 20


def test_every_public_name_loads():
    assert all(getattr(jf, name) is not None for name in jf.__all__)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ('events = ["r1", ["ptime", "pstat"]]', {"recurrences": 2, "time at risk": 180}),
        ('events = { file = "stays.csv", time = "in", until = "out" }', {"recurrences": 2, "time at risk": 165}),
        (
            'events = { file = "stays.csv", time = "in", until = "out", type = "why" }',
            {"recurrences (lung)": 1, "time at risk (lung)": 175},
        ),
        (
            'events.relapse = "r1"\nevents.stay = { file = "stays.csv", time = "in" }',
            {"recurrences (relapse)": 1, "recurrences (stay)": 2},
        ),
        ('count = "n"', {"recurrences": 7}),
        ('event = { a = ["pstat", 1], b = ["n", 3] }\ncensored = { n = 4 }', {"recurrences (a)": 1, "recurrences": 2}),
    ],
)
def test_layouts_of_data_in_a_spec(tmp_path, keys, expected):
    people = "id,exit,status,w,n,r1,ptime,pstat\n1,100,2,1.5,3,20,100,0\n2,80,0,2,4,,35,1\n"
    (tmp_path / "people.csv").write_text(people)
    (tmp_path / "stays.csv").write_text("id,in,out,why\n1,20,30,heart\n2,70,75,lung\n")
    data = 'file = "people.csv"\nid = "id"\nstop = "exit"\nweights = "w"\n'
    data += 'terminal = { a = ["status", 1], b = ["status", 2] }'
    (tmp_path / "spec.toml").write_text(f'[model]\nrecurrent = "1"\n[data]\n{data}\n{keys}')
    read = SpecFile.read(tmp_path / "spec.toml").data()
    assert read.counts().items() >= (expected | {"deaths (b)": 1}).items()
    assert read.weights.tolist() == [1.5, 2]


def test_results_keep_the_permissions_and_links_of_the_files_that_they_replace(spec, tmp_path):
    (private := tmp_path / "private.csv").touch(mode=0o600)
    (link := tmp_path / "link.csv").symlink_to(private)
    assert run("simulate", spec, "--out", link).exit_code == 0
    assert link.is_symlink() and private.stat().st_mode & 0o777 == 0o600
    assert private.read_text() == (tmp_path / "data.csv").read_text()


def test_a_fit_that_finds_no_room_is_printed_and_kept_elsewhere(spec, tmp_path, monkeypatch):
    write = Path.write_bytes

    def full(path, content):
        write(path, content[: None if path.parent.parent.name == "spare" else 10])
        if path.stat().st_size < len(content):
            raise OSError(errno.ENOSPC, "No space left on device")

    (spare := tmp_path / "spare").mkdir()
    monkeypatch.setattr(Path, "write_bytes", full)
    monkeypatch.setattr(tempfile, "tempdir", str(spare))
    result = run("fit", spec, tmp_path / "data.csv", "--out", tmp_path / "out", "--method", "mle")
    (kept,) = spare.glob("*/fit.nc")
    assert result.exit_code == 1 and result.output.count("Error") == 1
    assert "recurrent[x]" in result.output and str(kept) in result.output and jf.load(kept).n_subjects == 130
    assert {file.name for file in tmp_path.iterdir()} == {"spec.toml", "data.csv", "spare"}


def test_text_that_looks_like_a_formula_reads_back(tmp_path):
    texts = ["-ve", "+ve", "=1+1", "@home", "'-ve", "''=x", "a;-b", "a;'+b", "'s", "it's", "a;\t=b"]
    write_csv(pd.DataFrame({"-x": texts, "n": -1.5}), tmp_path / "a.csv")
    assert pd.read_csv(tmp_path / "a.csv")["'-x"][:2].tolist() == ["'-ve", "'+ve"]
    assert read_table(tmp_path / "a.csv").to_dict("list") == {"-x": texts, "n": [-1.5] * len(texts)}

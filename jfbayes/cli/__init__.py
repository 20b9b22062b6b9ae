"""The command line. It imports the library only once a command runs, so that help is instant."""

import io
import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from jfbayes._version import __version__
from jfbayes.cli import running

app = typer.Typer(
    help="Bayesian joint frailty models for recurrent events and death.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


class Method(StrEnum):
    nuts = "nuts"
    map = "map"
    mle = "mle"
    laplace = "laplace"


class Sampler(StrEnum):
    auto = "auto"
    nuts = "nuts"


Folder = Annotated[Path, typer.Option("--out", help="The folder for the results.")]
Seed = Annotated[int | None, typer.Option(help="The random seed, instead of the spec's.")]
Ids = Annotated[bool, typer.Option("--ids", help="Name the subjects that the written warnings concern.")]
SpecPath = Annotated[Path, typer.Argument(help="A TOML spec.")]


def _version(wanted: bool) -> None:
    if wanted:
        print(f"jfbayes {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


@app.command()
def demo(out: Folder) -> None:
    """Analyse the bundled bladder cancer trial, from the question to the report."""
    running.run("demo", out)


@app.command()
def fit(
    spec: SpecPath,
    out: Folder,
    data: Annotated[Path | None, typer.Argument(help="A data file, instead of the spec's.")] = None,
    method: Annotated[Method | None, typer.Option(help="Instead of the spec's, which is nuts by default.")] = None,
    seed: Seed = None,
    sampler: Annotated[
        Sampler | None, typer.Option(help="nuts is NUTS and nothing else; auto may take a quicker fixed path.")
    ] = None,
    word: Annotated[bool, typer.Option("--word", help="Also write the report as report.docx.")] = False,
    ids: Ids = False,
) -> None:
    """Fit a spec, and write the summary, the saved fit and a report."""
    running.run("fit", spec, data, out, method and method.value, seed, sampler and sampler.value, word, ids)


@app.command()
def report(
    fit: Annotated[Path, typer.Argument(help="A saved fit.")],
    out: Annotated[
        Path | None, typer.Option(help="A .html or .docx file. By default, the fit's name with .html.")
    ] = None,
    treatment: Annotated[str | None, typer.Option(help="A column of arms, to open with their contrasts.")] = None,
    horizon: Annotated[float | None, typer.Option(help="The time at which the arms are compared.")] = None,
    control: Annotated[str | None, typer.Option(help="The arm to compare with. By default, the first.")] = None,
    label: Annotated[
        list[str] | None, typer.Option(help='Words for a name, as in "rx=Treatment" or "sex[1]=Male". Give any number.')
    ] = None,
    alive_at: Annotated[float | None, typer.Option(help="The time from which contrasts and curves count.")] = None,
    randomised: Annotated[
        bool, typer.Option("--randomised", help="The treatment was assigned at random, so its contrasts are effects.")
    ] = False,
    ids: Ids = False,
    threshold: Annotated[float | None, typer.Option(help="Give the probability of a ratio below this.")] = None,
) -> None:
    """Write the report of a saved fit."""
    out = out or fit.with_name(f"{fit.stem}.html")
    running.run("report", fit, out, treatment, horizon, control, label, alive_at, randomised, ids, threshold)


@app.command()
def simulate(
    spec: SpecPath,
    out: Annotated[Path, typer.Option(help="The CSV file to write.")],
    subjects: Annotated[int | None, typer.Option(help="How many, instead of the spec's.")] = None,
    seed: Seed = None,
) -> None:
    """Simulate data from a spec's model and its [simulate] table."""
    running.run("simulate", spec, out, subjects, seed)


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # A name that the terminal cannot show must not lose a fit.
        sys.stdout.reconfigure(errors="backslashreplace")
    app(prog_name="jfbayes")

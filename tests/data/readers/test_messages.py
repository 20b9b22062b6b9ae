"""Input that is refused must be refused for its real cause."""

from io import StringIO

import jax
import pytest

import jfbayes as jf
from jfbayes.analysis.groups import Arms
from jfbayes.api.models.spec_file import SpecFile

ROWS = {"id": [1, 2, 3, 4], "t": [2, 5, 3, 4], "dead": [1, 0, 1, 1], "arm": [0, 1, 1, 0], "left": 0, "rate": 0.01}
FLAT = jf.Hazard("1", jf.Exponential())


def read(source, **roles):
    return jf.read_events(source, id="id", stop="t", terminal="dead", **roles)


@pytest.mark.parametrize("units", [",days,,", "-,(days),1=dead,kg", "ID,Time,Died,Weight", ",,,kg"])
def test_a_row_of_units(units):
    with pytest.raises(jf.DataError, match=r"row under the header.*units"):
        read(StringIO(f"id,t,dead,w\n{units}\n1,2,1,70\n2,3,0,80\n"))


def test_a_slip_in_the_first_row_is_no_row_of_units():
    with pytest.raises(jf.DataError, match="must hold numbers, but has 'two'"):
        read(StringIO("id,t,dead\n1,two,1\n2,3,0\n3,4,1\n"))


@pytest.mark.parametrize("cells", [[[1], [2], None, []], [{"a": 1}] * 4])
def test_a_column_of_lists_is_refused_only_if_it_is_used(cells):
    pa = pytest.importorskip("pyarrow")
    data = read(pa.table(ROWS | {"rate": [0.01] * 4, "left": cells}))
    with pytest.raises(jf.DataError, match=r"'left'.*a list or a record in each cell"):
        jf.FrailtyModel(terminal="left", frailty=None).optimize(data)


@pytest.mark.parametrize("path", [r"C:\Users\a.csv", r"data\cohort.csv", r"data\trial.csv", r"data\\a.csv"])
def test_backslashes_in_a_spec(path, tmp_path):
    (spec := tmp_path / "a.toml").write_text(
        f'[data]\nfile = "{path}"\nstop = "t"\nterminal = "d"\n[model]\nterminal = "1"'
    )
    with pytest.raises((jf.DataError, jf.ModelError), match="forward slashes"):
        SpecFile.read(spec).data()


def test_a_treatment_that_is_only_in_the_population_ratio():
    study = jf.FrailtyModel(terminal=FLAT, frailty=None, population="rate", population_ratio="arm")._bind(read(ROWS))
    with pytest.raises(jf.ModelError, match="only in the population_ratio formula"):
        Arms.of(study, "arm")


def test_a_hazard_of_dropping_out_where_nobody_did():
    with pytest.raises(jf.ModelError, match=r"no event of the dropout hazard.*leave that hazard out"):
        jf.FrailtyModel(terminal=FLAT, dropout="1", frailty=None).optimize(read(ROWS, dropout="left"))


def test_an_unknown_process_is_offered_the_models_own(posterior):
    with pytest.raises(jf.ModelError, match=r"The choices are: 'recurrent', 'terminal'\.$"):
        posterior.hazard(process="death")


def test_words_of_an_ordinal_marker_need_their_order():
    data = read(ROWS).with_markers({"id": [1, 2], "day": 0, "y": ["mild", "severe"]}, time="day")
    with pytest.raises(jf.DataError, match=r"'mild', 'severe', whose order.*grades="):
        jf.JointModel(markers={"y": jf.Marker("y ~ 1", family="ordinal")}, terminal=FLAT).optimize(data)


def test_short_floats_are_refused():
    with jax.enable_x64(False), pytest.raises(jf.ModelError, match="jax_enable_x64"):
        jf.FrailtyModel(terminal=FLAT, frailty=None).optimize(read(ROWS))

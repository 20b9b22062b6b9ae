"""What the readers know reaches the fit: new subjects' tables, and the doubts about a life table."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jfbayes as jf
from tests import support

SAVED = Path(__file__).parents[2] / "fixtures/format_1"
RATES = {"recurrent_log_rate": np.log(0.5), "terminal_log_rate": np.log(0.1)}


def constant_rates(data):
    hazard = jf.Hazard("1", jf.Exponential())
    return support.known(jf.FrailtyModel(recurrent=hazard, terminal=hazard, frailty=None), data, RATES)


@pytest.mark.parametrize("layout", ["list", "episodes"])
def test_a_saved_fit_forecasts_from_a_file(tmp_path, layout):
    people, path = pd.DataFrame({"id": [1, 2], "t": [5, 4], "s": [3, 1]}), tmp_path / "new.csv"
    if layout == "list":
        rows = pd.concat([people, pd.DataFrame({"id": [1], "t": [2], "s": [2]})])
        data, new = jf.read_events(rows, id="id", stop="t", event=("s", 2), terminal=("s", 3)), path
        path.write_text("id,t,s\n007,3,1\n")
    else:
        episodes = jf.Episodes({"id": [1], "day": [2]}, time="day")
        data, new = jf.read_subjects(people, id="id", stop="t", terminal=("s", 3), events=episodes), (path, None)
        path.write_text("id,t\n007,3\n")
    table = jf.load(constant_rates(data).save(tmp_path / "fit.nc")).forecast(new, horizon=2)
    assert table["id"].tolist() == ["007", "007"]
    np.testing.assert_allclose(table["estimate"], np.array([1, 5]) * -np.expm1(-0.2), rtol=1e-4)


@pytest.mark.parametrize("layout", ["rows", "subjects"])
@pytest.mark.parametrize("exits", [[0], [0, 2]])
def test_a_forecast_on_the_day_of_the_first_visit(layout, exits):
    people, new = {"id": [1, 2], "t": [5, 4], "d": [1, 0]}, {"id": range(len(exits)), "t": exits, "r": 0}
    if layout == "rows":
        data = jf.read_events(people | {"r": [1, 0]}, id="id", stop="t", event="r", terminal="d")
    else:
        data = jf.read_subjects(people | {"r": [2, None]}, id="id", stop="t", events="r", terminal="d")
        new["r"] = np.nan
    table = constant_rates(data).forecast(new, horizon=2)
    assert table["landmark"].tolist() == exits * 2
    np.testing.assert_allclose(table["estimate"], np.repeat([1, 5], len(exits)) * -np.expm1(-0.2), rtol=1e-4)


@pytest.mark.parametrize("name", ["frailty-mle.nc", "marker-mle.nc"])
def test_a_fit_of_the_first_format_forecasts_from_a_frame(name):
    fit = jf.load(SAVED / name)
    alive = fit.data.subset(np.flatnonzero(~fit.data.died)[:2])
    options = {"horizon": 0.5, "draws": 2}
    pd.testing.assert_frame_equal(fit.forecast(alive.to_frame(), **options), fit.forecast(alive, **options))


def test_a_doubtful_life_table_and_the_expected_deaths_stay_with_the_fit(tmp_path):
    table = jf.LifeTable.read({"age": [60, 70, 80], "rate": [3.5e-5, 9e-5, 2.4e-4]}, year=None)
    data = jf.read_events({"t": np.full(4000, 5.0), "dead": np.arange(4000) % 4 == 0}, stop="t", terminal="dead")
    population = table.match(age=70, time_unit="years")
    model = jf.FrailtyModel(terminal=jf.Hazard("1", jf.Exponential()), frailty=None, population=population)
    fit = jf.load(model.optimize(data, method="mle").save(tmp_path / "fit.nc"))
    assert any('rate_unit="days"' in line for line in fit.diagnose().details)
    assert "1,000 observed, and 1.8 expected" in repr(fit)  # 4,000 people for 5 years at 9e-5.
    assert fit.model.population.table.cautions == table.cautions


def test_subjects_dropped_for_missing_values_have_their_events_counted():
    frame = pd.DataFrame({"t": [1, 2, 3], "e": 1, "d": [1, 1, 0], "x": [None, 0, 1]})
    data, model = jf.read_events(frame, stop="t", event="e", terminal="d"), support.joint(missing="drop")
    with pytest.warns(jf.JfbayesWarning, match="had 1 recurrence and 1 death"):
        model.log_likelihood(data, support.TRUTH)


@pytest.mark.parametrize("name", ["marker-mle.nc", "linked-map.nc"])
def test_a_first_measurement_gives_the_forecast_of_a_moment_later(name):
    fit = jf.load(SAVED.with_name("format_2") / name)
    roles, visits = fit.data.roles, getattr(fit.data, "visits", None)
    times = [roles[role] for role in ("start", "entry", "time") if role in roles]
    flags = [column for role, column in roles.items() if role.startswith(("event", "terminal"))]
    row, found = fit.data.to_frame().iloc[:1].assign(**dict.fromkeys([*times, *flags], 0)), []
    for exit in (0, 1e-7):
        new = row.assign(**{roles["stop"]: exit})
        if visits is not None:
            new = new, visits.frame.iloc[:1].assign(**{visits.arguments["time"]: 0, "id": row["id"].item()})
        found.append(fit.forecast(new, horizon=1, draws=2)["estimate"])
    np.testing.assert_allclose(*found, rtol=1e-3)

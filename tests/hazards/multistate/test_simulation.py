"""Simulated, replicated and projected moves between states, and what is made of them for users."""

import numpy as np
import pandas as pd
import pytest

import jfbayes as jf
from benchmarks.studies.simulators.moving_lives import Move, World, hospital
from jfbayes.api.models.spec_file import SpecFile
from tests import support

APART = {"death": Move(("home",), "dead", 10.0, 1.2), "dying": Move(("hospital",), "dead", 2.0, 0.6, "gap", 0.7)}
WORLD = hospital(0.3)


def assert_same_means(first, second):
    error = np.hypot(first.sem(), second.sem())
    np.testing.assert_array_less(abs(first.mean() - second.mean()), support.Z * error)


@pytest.mark.parametrize("world", [WORLD, World(WORLD.moves | APART, 0.8)])
@pytest.mark.parametrize("entry", [0.0, 1.5])
def test_simulated_lives_are_those_of_the_model(rng, world, entry):
    people = pd.DataFrame({"x": np.arange(8000) % 2, "state": np.resize(["home", "home", "hospital"], 8000)})
    options = {"entry": entry, "start": entry, "unselected": "drop", "transitions": world.transitions}
    rows = world.model(origin=0).simulate(people, world.parameters(), stop=3, seed=support.SEED, **options).to_frame()
    assert rows["start"].min() == entry
    lives = world.lives(rng, people["x"].to_numpy(), 3.0, people["state"])
    lives = lives[lives.groupby("id")["stop"].transform("max") > entry]
    assert_same_means(world.outcomes(rows, 3.0, entry), world.outcomes(lives, 3.0, entry))


def test_a_replicate_keeps_the_history_before_entry_and_goes_on_from_it(rng):
    rows = WORLD.lives(rng, np.arange(6000) % 2, 2.0, "home").assign(entry=1.0)
    rows = rows[rows.groupby("id")["stop"].transform("max") > 1]
    study = WORLD.model()._bind(data := WORLD.read(rows, entry="entry"))
    replicator = study.replicator()
    again = replicator.table(replicator.run(study.values(WORLD.parameters()), np.full(data.n_subjects, 2.0), rng))
    states = np.array([*again.graph.states, None], object)
    columns = {"id": again.subject, "start": again.start, "stop": again.stop, "from": again.frame["state"]}
    table = pd.DataFrame(columns | {"to": states[np.where(again._next_state == again.state, -1, again._next_state)]})
    np.testing.assert_allclose(WORLD.outcomes(table, 1.0), WORLD.outcomes(rows, 1.0))
    for time in (1.1, 2.0):
        support.assert_mean(WORLD.outcomes(table, time, 1.0) - WORLD.outcomes(rows, time, 1.0), 0)


def test_a_projection_goes_on_from_each_subjects_state(rng):
    """Some last rows end in a move. The real lives go on too, and their totals are one more course."""
    rows = WORLD.lives(rng, np.arange(3000) % 2, 2.5, "home")
    cut = rows["id"].map(rows[rows["to"] == "hospital"].groupby("id")["stop"].first()).fillna(2.0).clip(upper=2.0)
    cut = cut.where(rows["id"] % 3 == 0, 2.0)
    so_far = rows.assign(to=rows["to"].where(rows["stop"] <= cut), stop=rows["stop"].clip(upper=cut))[
        rows["start"] < cut
    ]
    fit = support.known(WORLD.model(), WORLD.read(so_far), WORLD.parameters())
    table = fit.project(0.2, replicates=20, seed=support.SEED).table.set_index("event")["estimate"]
    for name, move in WORLD.moves.items():
        made = (rows["to"] == move.target) & (rows["stop"] <= cut + 0.2)
        assert abs(table[name] - made.sum()) < support.Z * np.sqrt(1.5 * (made & (rows["stop"] > cut)).sum())


def test_a_spec_simulates_and_reads_and_a_fit_is_saved(tmp_path):
    spec = SpecFile.read(support.ROOT / "models/hospital-stays.toml")
    spec.simulate(count=40).to_csv(tmp_path / "stays.csv", index=False)
    data = spec.data(tmp_path / "stays.csv")
    fit = support.known(spec.model, data, spec.table["simulate"]["parameters"])
    loaded = jf.load(fit.save(tmp_path / "fit.nc"))
    assert loaded.data.graph == data.graph and repr(loaded.data) == repr(data)
    asked = ({"x": 1}, 1.0)
    pd.testing.assert_frame_equal(loaded.occupancy(*asked, frailty=1), fit.occupancy(*asked, frailty=1))


def test_plots(rng):
    data = WORLD.read(WORLD.lives(rng, np.arange(40) % 2, 3.0, "home"))
    texts = [text.get_text() for text in jf.plot.transitions(data).texts]
    assert {"home", "hospital", "dead", f"admission\n{data.tally[:, 0].sum()}"} <= set(texts)
    table = jf.observed(data, "occupancy", by="x")
    panels = jf.plot.occupancy(table)
    assert [len(panel.collections) for panel in panels] == [3, 3]
    assert panels[0].collections[-1].get_paths()[0].vertices[:, 1].max() == pytest.approx(1)
    assert len(jf.plot.curves(table).lines) == 6


@pytest.mark.long
def test_the_check_sees_the_wrong_law_of_stays_and_the_report_gives_the_gain(rng, tmp_path):
    world = hospital(0.1, 0, discharge={"shape": 2.5}, admission={"effect": -1.5})
    data = world.read(world.lives(rng, np.arange(200) % 2, 4.0, "home"), time_unit="years")
    flat = jf.Hazard("x", jf.Exponential())
    model = jf.FrailtyModel(
        {"admission": flat, "discharge": flat}, {"death": jf.Hazard("state", jf.Exponential())}, frailty=None
    )
    fit = model.approximate(data, draws=200, **support.QUIET)
    table = fit.check(replicates=100, seed=support.SEED).table.set_index("statistic")
    assert table.loc["length of stay[hospital]", "flagged"]
    row = fit.contrasts("x", 3).loc["alive_out_of[hospital]"].iloc[0]
    draws = fit.contrasts("x", 3, summary=False).sel(estimand="alive_out_of[hospital]")
    assert row["p_gain"] == pytest.approx(float((draws > 0).mean()), abs=0.01) and row["p_gain"] > 0.9
    text = fit.report(tmp_path / "report.html", treatment="x", horizon=3).read_text("utf-8")
    assert "mean time alive and out of hospital was" in text and "the probability that it is higher is" in text
    power = model.power(fit, 200, test="alive_out_of[hospital]", treatment="x", follow_up=3, replicates=2)
    assert power.table["failed"].item() == 0


@pytest.mark.long
def test_the_check_sees_the_wrong_occupancy_and_passes_the_right_model():
    def check(seed, model, world):
        data = world.read(world.lives(np.random.default_rng(seed), np.arange(300) % 2, 4.0, "home"))
        return model.optimize(data).check(replicates=100, seed=seed)

    right = hospital(0.3, 0)
    support.assert_seldom_fails(lambda seed: check(seed, right.model(), right), 0.05)
    slowing = hospital(0.3, 0, discharge={"clock": "calendar", "shape": 0.3, "scale": 0.002})
    table = check(support.SEED, right.model(), slowing).table.set_index("statistic")
    assert table.loc["occupancy[hospital]", "flagged"]


def test_a_model_of_states_asks_for_its_transitions():
    with pytest.raises(jf.DataError, match="transitions="):
        jf.FrailtyModel(terminal=jf.Hazard("state", jf.Exponential())).simulate(10, {}, stop=1)

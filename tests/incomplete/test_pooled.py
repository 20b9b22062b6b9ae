from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jfbayes as jf
from jfbayes.inference import pooling
from jfbayes.inference.sampling.samples import Sample
from tests import support
from tests.incomplete.cohorts import flat

MODEL, SETS = support.shared(), 4


@pytest.fixture(scope="module")
def frames():
    rng = np.random.default_rng(support.SEED)
    frame = support.cohort(rng, 80)
    rank = pd.factorize(frame["id"])[0]
    return [frame.assign(x=frame["x"].mask(rank % 3 == 0, rng.normal(k / 3, 1, 80)[rank])) for k in range(SETS)]


@pytest.fixture(scope="module")
def sets(frames):
    return [support.events(frame) for frame in frames]


@pytest.fixture(scope="module")
def pooled(sets):
    return MODEL.optimize(sets, method="mle")


def test_estimates_follow_rubins_rules(pooled, sets):
    each = pd.DataFrame([MODEL.optimize(own, method="mle").summary().loc["recurrent[x]"] for own in sets])
    within, between = (each["se"] ** 2).mean(), (1 + 1 / SETS) * each["estimate"].var()
    df, se = (SETS - 1) * (1 + within / between) ** 2, np.sqrt(within + between)
    expected = {"estimate": each["estimate"].mean(), "se": se, "fmi": (between + 2 * within / (df + 3)) / se**2}
    expected["upper"] = expected["estimate"] + stats.t.ppf(0.975, df) * se
    np.testing.assert_allclose(pooled.summary().loc["recurrent[x]", list(expected)], list(expected.values()), rtol=2e-3)
    assert "4 completed data sets" in repr(pooled) and "Rubin" in str(pooled.methods())


def test_every_set_has_the_first_ones_centring(sets):
    study = support.shared(recurrent=flat("scale(x)"))._studied(sets)
    values = study.values({"recurrent": 0.5, "recurrent_log_rate": 0, "theta": 1})
    x = sets[0].frame["x"]
    plain = {"recurrent": 0.5 / x.std(), "recurrent_log_rate": -0.5 * x.mean() / x.std(), "theta": 1}
    np.testing.assert_allclose(study.problems()[-1].pointwise(values), MODEL.log_likelihood(sets[-1], plain))


def test_predictions_average_over_the_sets(pooled, sets):
    each = [support.known(MODEL, own, pooled.summary()["estimate"]) for own in sets]
    for ask in (
        lambda fit: fit.mean_events(times=[2], draws=4)["estimate"],
        lambda fit: fit.forecast(horizon=1, landmark=0.01, ids=sets[0].ids[:9], draws=4)["estimate"],
        lambda fit: fit.frailties(draws=4)["estimate"],
    ):
        np.testing.assert_allclose(ask(pooled), np.mean([ask(own) for own in each], axis=0), rtol=1e-5)
    table = pooled.imputed().set_index("id")
    means = np.mean([own.frame["x"].iloc[own.first_rows] for own in sets], axis=0)
    np.testing.assert_allclose(table["estimate"], pd.Series(means, sets[0].ids)[table.index])
    assert len(table) == 27 and "_row" not in str(pooled.data.describe())


def test_it_is_saved_whole(pooled, tmp_path):
    again = jf.load(pooled.save(tmp_path / "fit.nc"))
    pd.testing.assert_frame_equal(again.summary(), pooled.summary())
    pd.testing.assert_frame_equal(again.imputed(), pooled.imputed())


def test_what_does_not_pool_is_refused(pooled, frames, sets):
    for other, message in [
        (frames[1].assign(event=frames[1]["event"] * (frames[1]["stop"] > 1)), "set 2: It differs from the first"),
        (frames[1].assign(x=frames[1]["x"].mask(frames[1].index == 0)), "set 2: .* missing values"),
    ]:
        with pytest.raises(jf.DataError, match=message):
            MODEL.optimize([sets[0], other])
    with pytest.raises(jf.DataError, match="Read the completed tables first"):
        MODEL.optimize(frames)
    with pytest.raises(jf.DataError, match="no model from which to fill them"):
        pooled.forecast(frames[0].assign(x=np.nan), horizon=1, landmark=0.01, ids=sets[0].ids[0])
    for call in (pooled.frailty_test, lambda: pooled.accuracy(landmark=1, horizon=1, folds=2)):
        with pytest.raises(jf.ModelError, match="not supported for completed data sets"):
            call()


@pytest.mark.parametrize("formula", ["g", "x + strata(g)", "x + (1 | g)", "x + I(g == 'z')"])
@pytest.mark.parametrize("kind", [object, "category"])
def test_the_spelling_of_a_level_or_a_column_makes_no_difference(frames, formula, kind):
    rank, model = pd.factorize(frames[0]["id"])[0], support.shared(recurrent=flat(formula))
    first, second = (frames[k].assign(g=np.array(list("abcdz"))[np.where(rank % 4, rank, k + 3) % 5]) for k in (0, 1))
    first, others = first.astype({"g": kind}), second.assign(g=second["g"].replace("z", "Z")).astype({"g": kind})
    found = []
    for other in (second.astype({"g": kind}), others, others.rename(columns={"g": "G", "x": "X"})):
        study = model._studied([support.events(first), support.events(other)])
        values = study.layout.forward(np.linspace(-1, 1, study.layout.size))[0]
        found.append(study.pointwise(values))
        np.testing.assert_allclose(found[-1], np.mean([each.pointwise(values) for each in study.problems()], axis=0))
        assert set(study.imputed["g"]) == set("abcdz")
    np.testing.assert_array_equal(found[1:], found[:1] * 2)


@pytest.mark.parametrize("term, names", [("g", ["b", "c", "a"]), ("g", ["a", "b", "c"]), ("C(g)", [1, 2, 3])])
def test_a_level_may_occur_in_only_one_set(frames, term, names, tmp_path):
    rank, model = pd.factorize(frames[0]["id"])[0], support.shared(recurrent=flat(term))
    codes = [np.where((rank < 6) & (k == 1), 2, rank % 2) for k in range(3)]
    study = model._studied([support.events(frames[0].assign(g=np.take(names, each))) for each in codes])
    values = study.values({"recurrent": [0.3, -0.5], "recurrent_log_rate": 0.0, "theta": 1.0})
    for each, problem in zip(codes, study.problems(), strict=True):
        shift = np.array([0, 0.3, -0.5])[np.argsort(np.argsort(names))][each]
        plain = {"recurrent": 1.0, "recurrent_log_rate": 0.0, "theta": 1.0}
        expected = MODEL.log_likelihood(support.events(frames[0].assign(x=shift)), plain)
        np.testing.assert_allclose(problem.pointwise(values), expected)
    with pytest.warns(jf.JfbayesWarning, match="in only some of the completed data sets"):
        fit = model.optimize(list(study.completed))
    pd.testing.assert_frame_equal(jf.load(fit.save(tmp_path / "fit.nc")).imputed(), fit.imputed())
    assert fit.converged


def test_every_sets_discarded_divergences_count_once():
    def run(discarded):
        settings = dict.fromkeys(["quadrature_error", "missed_mode", "warmup", "fixed_steps", "target_accept"], 0)
        return Sample(
            {"a": np.zeros((1, 2))}, {"lp": np.zeros((1, 2))}, settings | {"discarded_divergences": discarded}
        )

    mixed = pooling.mixed([run(0), run(3), run(4)])
    assert mixed.settings["discarded_divergences"] == 7
    assert pooling.mixed(pooling.by_data_set(mixed)).settings["discarded_divergences"] == 7


def test_marker_models_take_a_list_too(rng):
    frame = support.marker_cohort(rng, 30, late=0.0)
    sets = [support.markers(frame.assign(w=frame["w"] + shift * (frame["id"] % 2))) for shift in (0, 1)]
    joint = jf.JointModel({"y": jf.Marker("y ~ t + w", "1")}, flat("w + value(y)"))
    linked = {"y": [10, -1, 2], "y_sigma": 1, "y_sd": 2, "terminal": [0.4, -0.1], "terminal_log_rate": -1}
    for model, truth in ((support.marker_model(), support.MARKER_TRUTH), (joint, linked)):
        study = model._studied(sets)
        values, each = study.values(truth), [model.log_likelihood(own, truth) for own in sets]
        np.testing.assert_allclose(study.problems()[1].pointwise(values), each[1])
        np.testing.assert_allclose(study.pointwise(values), np.mean(each, axis=0))
        assert np.isfinite(study.filled(values, rng).pointwise(values)).all()


@pytest.mark.long
def test_draws_are_mixed_and_each_goes_with_its_own_set(sets, tmp_path):
    fit = MODEL.sample(sets, draws=400, checkpoint=tmp_path, **support.QUIET)
    draws, row = fit.idata["posterior"]["recurrent"].to_numpy().reshape(SETS, -1), fit.summary().loc["recurrent[x]"]
    last = MODEL.sample(sets[-1], **support.QUIET).summary().loc["recurrent[x]"]
    assert abs(draws[-1].mean() - last["mean"]) < support.Z * last["sd"] / np.sqrt(400)
    assert row["r_hat"] < 1.03 and row["fmi"] > draws.mean(axis=1).var() / draws.var()
    values = {name: array[-1] for name, array in fit._draws.stack.items() if name in fit._study.layout.template}
    terms = fit.idata["log_likelihood"]["outcome"][-1, -1]
    np.testing.assert_allclose(terms, MODEL.log_likelihood(sets[-1], values))
    assert np.isfinite(fit.loo().elpd) and len(fit.sensitivity()) and len(fit.check(replicates=100).table)

    longer = jf.load(fit.save(tmp_path / "fit.nc")).extend(50, progress=False)
    resumed = MODEL.sample(sets, draws=450, checkpoint=tmp_path, progress=False)
    pd.testing.assert_frame_equal(longer.summary(), resumed.summary())


@pytest.mark.long
def test_an_executor_gives_the_same_estimate(pooled, sets):
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        pd.testing.assert_frame_equal(MODEL.optimize(sets, method="mle", executor=executor).summary(), pooled.summary())

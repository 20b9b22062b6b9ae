import dataclasses
from functools import cache

import numpyro.distributions as dist
import pytest

import jfbayes as jf
from jfbayes.data.labels import Labels
from jfbayes.families.linked import methods_text as linked
from jfbayes.interface.methods_text import WORKS, MethodsText
from tests import support
from tests.families.linked.markers import clinic

# A phrase must be in the methods of these saved fits, and of no other.
ONLY_IN = {
    "Liu et al., 2004": {"frailty-posterior", "frailty-map", "terms-map", "types-mle"},
    "Belot et al., 2014": {"frailty-posterior"},
    "Balan et al., 2016": {"frailty-mle"},
    "Böhnstedt et al.": {"frailty-posterior", "frailty-map"},
    "Piccorelli and Schluchter, 2012": {"marker-approximate", "marker-mle"},
    "Wulfsohn and Tsiatis, 1997": {"linked-map"},
    "cured": {"frailty-posterior"},
    "except gamma ~ Normal(loc=1, scale=0.5)": {"frailty-posterior"},
    "two correlated log-normal": {"frailty-map"},
    "Gompertz": {"frailty-map", "linked-map"},
    "We fixed rho at 0.5": {"frailty-map"},
    "Breslow": {"frailty-mle"},
    "since the last event": {"frailty-latent"},
    "were sampled": {"frailty-latent"},
    "stratified by arm": {"terms-map"},
    "random effect of site": {"terms-map"},
    "competed": {"types-mle", "linked-map"},
    "Box-Cox transform (power 0.5)": {"marker-mle"},
    "sandwich": {"weighted-counts-posterior"},
    "only as counts": {"weighted-counts-posterior"},
    "importance sampling": {"marker-approximate"},
    "NUTS": {"frailty-posterior", "frailty-latent"},
    "fixed path": {"weighted-counts-posterior"},
    "maximum likelihood": {"frailty-mle", "marker-mle", "types-mle"},
    "posterior mode": {"frailty-map", "terms-map", "linked-map"},
}
NAMES = sorted(set().union(*ONLY_IN.values()))


@cache
def methods(name):
    return jf.load(support.ROOT / f"tests/fixtures/format_2/{name}.nc").methods()


@pytest.mark.long
def test_each_fit_has_its_own_features_and_no_others():
    assert {phrase: {name for name in NAMES if phrase in methods(name)} for phrase in ONLY_IN} == ONLY_IN


@pytest.mark.parametrize("name", NAMES)
def test_the_works_listed_are_those_cited(name):
    paragraph, _, *works = methods(name).splitlines()
    assert works == [text for key, text in sorted(WORKS.items()) if key in paragraph]
    assert ("priors" in paragraph) != name.endswith("mle") and "saved by jfbayes 0." in paragraph


def test_a_correction_that_was_not_made_is_not_claimed(late_data):
    text = support.known(support.joint(delayed_entry="naive"), late_data, support.TRUTH).methods(labels={"x": "Dose"})
    assert "was ignored" in text and "Böhnstedt" not in text and "depended on Dose" in text
    assert f"jfbayes {jf.__version__}, with NumPyro" in text


def test_an_option_with_no_words_is_quoted(late_data):
    @dataclasses.dataclass(frozen=True)
    class Newer(jf.Hazard):
        lag: float = 0.0

    model = jf.FrailtyModel(Newer("x", jf.Weibull(), lag=2.0), support.weibull())
    assert support.known(model, late_data, support.TRUTH).methods().count("lag=2.0") == 1


@pytest.mark.long
@pytest.mark.parametrize(
    ("family", "phrase"),
    [("below", "left-censored"), ("negative_binomial", "negative binomial"), ("ordinal", "proportional odds")],
)
def test_a_marker_s_family_terms_and_links(family, phrase, rng):
    data = clinic.read(clinic.table(rng, 30, family))
    text = support.known(clinic.model(family), data, clinic.truth(family)).methods(
        labels={"y": "Load", "site": "Clinic"}
    )
    for words in (phrase, "random effect of Clinic", "offset of log(days)", "Load (lag 0.5)", "dose changed between"):
        assert words in text
    assert ("left-censored" in text) == (family == "below") and "option" not in text


def test_imputation_is_named_only_where_there_were_blanks(late_frame, late_data):
    model = support.joint(missing="impute")
    assert "imputed" not in support.known(model, late_data, support.TRUTH).methods()
    blank = late_frame["id"].isin(late_frame["id"].unique()[:7])
    data = support.events(late_frame.assign(x=late_frame["x"].mask(blank)))
    values = dict.fromkeys(model._bind(data).rows, 0.5)
    assert "x for 7 subjects (logistic, given the time of entry)" in support.known(model, data, values).methods()


def test_a_link_names_the_scale_that_it_is_on(marker_data):
    markers = {"m": jf.Marker("exp(y / 10) ~ t"), "high": jf.Marker("I(y > 0) ~ t", family="binary")}
    model = jf.JointModel(markers, jf.Hazard("value(m) + slope(high)", jf.Exponential()))
    labels = Labels({"y": "FEV1"}, marker_data)
    linked.write(model._bind(marker_data), methods := MethodsText(labels))
    assert "underlying exp(FEV1 / 10) and slope of log odds of FEV1 > 0" in methods.paragraph


def test_the_defaults_that_are_stated_are_those_still_in_force(late_frame):
    data = support.events(late_frame.assign(w=late_frame["id"] % 7 * 100.0, v=late_frame["id"] % 5 * 0.01))
    model = support.joint(recurrent=support.weibull("x + w + v"), terminal=support.weibull("1"))

    def said(**changes):
        study = model.replace(**changes)._bind(data)
        return support.known(study.spec, data, dict.fromkeys(study.rows, 0.01))

    widths = dict(zip("xwv", said()._study.parameters[0].parts[0].arguments[1], strict=True))
    for changes, least, most in [
        ({"priors": {"recurrent[w]": dist.Normal(0, 9)}}, "x", "v"),
        ({"priors": {"recurrent[v]": dist.Normal(0, 9)}}, "w", "x"),
        ({"fixed": {"recurrent[w]": 0.01}}, "x", "v"),
    ]:
        fit = said(**changes)
        fit = dataclasses.replace(fit, _optimum=dataclasses.replace(fit._optimum, method="map"))
        assert f"an sd of {float(f'{widths[least]:.3g}'):g} to {float(f'{widths[most]:.3g}'):g}." in fit.methods()


def test_nothing_vouches_for_the_priors_of_draws_made_elsewhere(posterior, tmp_path):
    settings = {"algorithm": "numpyro", "source": "Draws from NumPyro", "chained": 1, "quadrature_error": 0.0}
    fit = dataclasses.replace(posterior, _sample=posterior._sample._replace(settings=settings))
    with pytest.warns(jf.JfbayesWarning, match="their priors are not known"):
        assert set(fit.sensitivity()["diagnosis"]) == {"priors not known"}
    page = fit.report(tmp_path / "report.html").read_text("utf-8")
    assert "their priors could not be examined" in page
    assert not any(claim in page for claim in ("slightly stronger or weaker", "weakly informative", "HalfNormal"))

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jfbayes as jf
from tests.support import FALSE_ALARM, MARKER_TRUTH, marker_cohort, marker_model, markers

TRANSFORMS = {
    "log": (np.log, lambda t: 1 / t),
    "identity": (lambda t: t, lambda t: 1),
    0.5: (lambda t: 2 * (t**0.5 - 1), lambda t: t**-0.5),
}
CORRELATION = np.array([[1, -0.2, 0.1, 0.3], [-0.2, 1, 0.25, 0.5], [0.1, 0.25, 1, -0.1], [0.3, 0.5, -0.1, 1]])


@pytest.mark.parametrize(("effects", "random"), [(1, "1"), (2, "1 + t"), (3, "1 + t + I(t**2)")])
@pytest.mark.parametrize("transform", TRANSFORMS)
def test_against_the_full_multivariate_normal(rng, effects, random, transform):
    frame = marker_cohort(rng, 12).sample(frac=1, random_state=0)
    frame.loc[(frame["id"] == frame["id"].min()) | (rng.random(len(frame)) < 0.15), "y"] = np.nan
    sd, kept = np.array([2, 0.5, 0.1, 0.9]), [*range(effects), 3]
    covariance = (np.outer(sd, sd) * CORRELATION)[np.ix_(kept, kept)]
    parameters = {"marker": [10, -1, 2], "survival": [1.4, 0.3], "sigma_marker": 0.8, "sigma_survival": 0.9}
    parameters |= {"sigma_random": sd[:effects], "rho": CORRELATION[3, :effects]}
    parameters |= {"correlation": CORRELATION[np.tril_indices(effects, -1)]} if effects > 1 else {}
    (g, slope), expected = TRANSFORMS[transform], []
    for _, rows in frame.groupby("id"):
        first, seen = rows.iloc[0], rows.dropna()
        z, residual = (
            np.vander(seen["t"], effects, increasing=True),
            (seen["y"] - 10 + seen["t"] - 2 * seen["w"]).to_numpy(),
        )
        within, link, mean = (
            z @ covariance[:-1, :-1] @ z.T + 0.64 * np.eye(len(z)),
            z @ covariance[:-1, -1],
            1.4 + 0.3 * first["w"],
        )
        given = stats.norm(
            mean + link @ np.linalg.solve(within, residual), np.sqrt(0.81 - link @ np.linalg.solve(within, link))
        )
        total = (
            given.logpdf(g(first["stop"])) + np.log(slope(first["stop"]))
            if first["death"]
            else given.logsf(g(first["stop"]))
        )
        total += stats.multivariate_normal(cov=within).logpdf(residual) if len(z) else 0
        expected.append(total - (stats.norm(mean, 0.9).logsf(g(first["entry"])) if first["entry"] else 0))
    found = marker_model(random=random, transform=transform).log_likelihood(markers(frame), parameters)
    np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_without_correlation_pbcseq_is_the_sum_of_separate_fits():
    # nlme::lme(log(bili) ~ years, random = ~ years | id, method = "ML") and survreg(dist = "lognormal")
    frame = jf.dataset("pbcseq").eval("years = day / 365.25\nexit = futime / 365.25")
    data = jf.read_markers(frame, id="id", time="years", stop="exit", terminal=("status", 2), censored=[0, 1])
    fit = jf.MarkerModel("log(bili) ~ years", "1 + years", fixed={"rho": 0}).optimize(data, method="mle")
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(-1525.9284 - 515.2424, abs=2e-4)


@pytest.mark.parametrize("concentration", [1, 3])
@pytest.mark.long
def test_the_prior_on_correlations_is_lkj(marker_data, rng, concentration):
    import numpyro.distributions as dist

    from jfbayes.inference.prior_draws import draw_prior

    study = marker_model(random="1 + t + I(t**2)", priors={"correlation": dist.LKJ(4, concentration)})._bind(
        marker_data
    )
    draws = draw_prior(study.layout, 5000, rng)
    marginal = stats.beta(concentration + 1, concentration + 1, loc=-1, scale=2)
    for column in np.column_stack([draws["rho"], draws["correlation"]]).T:
        assert stats.kstest(column, marginal.cdf).pvalue > FALSE_ALARM


def test_impossible_correlations_are_refused(marker_data):
    with pytest.raises(jf.ModelError, match="correlations are not those of any distribution"):
        marker_model().log_likelihood(marker_data, MARKER_TRUTH | {"rho": [0.9, 0.9], "correlation": -0.9})


def test_a_survival_covariate_must_not_change(rng):
    frame = marker_cohort(rng, 12).assign(w=lambda rows: rows["t"])
    with pytest.raises(jf.DataError, match=r"'w' changes within .* subjects"):
        marker_model(marker="y ~ t").optimize(markers(frame))


@pytest.mark.long
def test_late_entry_for_everyone_gets_a_caution(rng):
    frame = marker_cohort(rng, 500, late=6.0).query("entry > 3")
    with pytest.warns(jf.JfbayesWarning, match="rests on the model alone"):
        marker_model().optimize(markers(pd.DataFrame(frame)))

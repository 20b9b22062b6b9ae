import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicSpline

from jfbayes import DataError, FrailtyModel, JfbayesWarning, ModelError, read_events
from jfbayes.formulas.design import check_formula, learn, response
from jfbayes.formulas.r_habits import refuse_factors_as_numbers
from tests.support import ROOT

X = np.array([1.0, 2, 4, 8, 3, 5, 9, 6])
FRAME = pd.DataFrame({"x": X, "w": [0, 1] * 4, "n": [3, 2, 10, 2] * 2, "arm": ["Placebo", "drug"] * 4, "a^b": X})


def hazard(text):
    return learn(text, FRAME, role="terminal", intercept=False)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("I(x^2)", X**2),
        ("I((x + 1)^2)", (X + 1) ** 2),
        ("I(x + 1^2)", X + 1),
        ("I(-x^2 / 2)", -(X**2) / 2),
        ("I(2^x^0.5)", 2 ** np.sqrt(X)),
        ("log((x * 2)^-1)", -np.log(2 * X)),
        ("I(`a^b`^2)", X**2),
        ("I(x > 2 & x <= 6)", (X > 2) & (X <= 6)),
        ("I(x > 4 & w)", [0, 0, 0, 1, 0, 1, 0, 1]),
        ('I(arm == "drug" & x > 5 | x == 1)', [1, 0, 0, 1, 0, 0, 0, 1]),
        ("pmin(x, 4)", np.minimum(X, 4)),
    ],
)
def test_arithmetic_has_the_meaning_that_it_has_in_r(text, expected):
    np.testing.assert_allclose(hazard(text)[1][:, 0], expected)
    np.testing.assert_allclose(response(text, FRAME), expected)


@pytest.mark.filterwarnings("error::jfbayes.errors.JfbayesWarning")
def test_what_r_and_python_read_differently_asks_for_brackets():
    with pytest.warns(JfbayesWarning, match="unlike in R"):
        hazard("I((x > 4) & w == 0)")
    assert hazard("I(((x > 4) & w) == 0)")[1][:, 0].tolist() == [1, 1, 1, 0, 1, 0, 1, 0]


def test_a_power_of_terms_is_still_their_interactions():
    assert hazard("(x + w)^2")[0].names == ("x", "w", "x:w")


@pytest.mark.parametrize(
    ("text", "column", "others"),
    [
        ("factor(n)", "n", [3, 10]),
        ("as.factor(n)", "n", [3, 10]),
        ("factor(n, levels=c(10, 2, 3))", "n", [2, 3]),
        ('relevel(factor(n), ref="2")', "n", [3, 10]),
        ("relevel(as.factor(n), ref=2)", "n", [2, 10]),
        ("factor(arm)", "arm", ["Placebo"]),
        ('relevel(arm, "Placebo")', "arm", ["drug"]),
    ],
)
def test_factors_have_the_reference_that_they_have_in_r(text, column, others):
    np.testing.assert_array_equal(hazard(text)[1], np.column_stack([FRAME[column] == level for level in others]))


@pytest.mark.parametrize(
    ("text", "knots"),
    [
        ("ns(x, 3)", np.quantile(X, [0, 1 / 3, 2 / 3, 1])),
        ("splines::ns(x, knots=c(5, 3), Boundary.knots=c(2, 8), intercept=FALSE)", [2, 3, 5, 8]),
        ("ns(x)", [1, 9]),
    ],
)
def test_ns_spans_the_natural_splines_on_its_knots(text, knots):
    design, x = hazard(text)[0], np.linspace(-3, 14, 35)
    curve, inside = CubicSpline(knots, np.cos(knots), bc_type="natural"), np.clip(x, knots[0], knots[-1])
    target = curve(inside) + (x - inside) * curve(inside, 1)
    matrix = np.c_[np.ones(len(x)), design.matrix(pd.DataFrame({"x": x}))]
    assert matrix.shape[1] == len(knots)
    np.testing.assert_allclose(matrix @ np.linalg.lstsq(matrix, target)[0], target, atol=1e-10)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x + cluster(id)", "id=.*frailty="),
        ("x + frailty(id, distribution='gamma')", "id=.*frailty="),
        ("Surv(start, stop, event) ~ x", "read_events"),
        ("x + tt(x)", "varying="),
        ("survival::pspline(x)", r"ns\(x"),
        ("fctor(x)", "Did you mean 'factor'"),
        ("rank(x)", "as a column"),
    ],
)
def test_what_has_another_form_here_says_which(text, message):
    with pytest.raises(ModelError, match=message):
        check_formula(text, "terminal")


def test_columns_may_have_the_names_of_those_functions():
    check_formula("cluster + frailty * (tt + s)", "terminal")


@pytest.mark.parametrize(("text", "message"), [("relevel(factor(n), ref=10)", 'ref="10"'), ("ns(w, 4)", "Lower df")])
def test_impossible_references_and_knots(text, message):
    with pytest.raises(DataError, match=message):
        hazard(text)


@pytest.mark.parametrize("formula", ["as.numeric(dose)", "age + offset(log1p(as.numeric( `dose` )))"])
def test_a_factor_as_a_number_is_refused(formula):
    data = read_events(ROOT / "tests/fixtures/r/dose-factor.rds", id="id", stop="t", terminal="dead")
    with pytest.raises(DataError, match=r"'dose' is a factor.* 1 to 3.* '0', '10', '50'"):
        FrailtyModel(terminal=formula, frailty=None).optimize(data)


def test_a_factors_labels_as_numbers():
    frame, text = FRAME.astype({"n": "category"}), "as.numeric(as.character(n))"
    refuse_factors_as_numbers(f"{text} + as.numeric(x)", frame)
    np.testing.assert_array_equal(learn(text, frame, role="", intercept=False)[1][:, 0], FRAME["n"])

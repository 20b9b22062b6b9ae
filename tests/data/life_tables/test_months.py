import numpy as np
import pandas as pd
import pytest

from jfbayes import DataError, LifeTable

pytestmark = pytest.mark.filterwarnings("error::jfbayes.errors.JfbayesWarning")
MONTHS = pd.period_range("2019-01", "2020-12", freq="M")


@pytest.mark.parametrize(("unit", "in_a_year"), [("months", 12), ("weeks", 365.25 / 7), ("days", 365.25)])
@pytest.mark.parametrize("kind", ["rate", "probability"])
def test_ages_in_steps_of_less_than_a_year(unit, in_a_year, kind):
    ages = np.arange(int(100 * in_a_year))
    rates = 3e-5 * np.exp(0.095 * ages / in_a_year) + 1e-4
    values = rates if kind == "rate" else -np.expm1(-rates / in_a_year)
    table = LifeTable.read({"age": ages, kind: values}, year=None, age_unit=unit)
    np.testing.assert_allclose(table.ages[:-1], ages / in_a_year, rtol=1e-12)
    first = int(70 * in_a_year)
    paths = table.match(age=first, age_unit=unit, time_unit=unit).paths(pd.DataFrame(index=[0]))
    assert paths.cumulative([30])[0] == pytest.approx(rates[first : first + 30].sum() / in_a_year)


@pytest.mark.parametrize(
    "months", [MONTHS, MONTHS.astype(str), MONTHS.to_timestamp(), MONTHS.to_timestamp().astype(str)]
)
def test_calendar_months(months):
    rates = 0.02 + np.arange(24) / 1000
    table = LifeTable.read(pd.DataFrame({"age": "70+", "year": months, "rate": rates}))
    paths = table.match(age=70, year="2019-02-01", time_unit="days").paths(pd.DataFrame(index=[0]))
    np.testing.assert_allclose(paths.rate([[0, 27, 29, 370]])[0] * 365.25, rates[[1, 1, 2, 13]])
    assert table.years[-1] == 2021
    with pytest.raises(DataError, match="gap"):
        LifeTable.read(pd.DataFrame({"age": "70+", "year": months, "rate": rates}).drop(index=5))


def test_ages_that_name_another_unit_are_refused():
    with pytest.raises(DataError, match='age_unit="months"'):
        LifeTable.read({"age": ["0 months", "1 month"], "rate": [0.04, 0.004]}, year=None)

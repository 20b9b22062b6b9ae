import datetime as dt
import json
import warnings
from io import StringIO

import numpy as np
import pandas as pd
import pytest

from jfbayes import DataError, JfbayesWarning, LifeTable, ModelError, read_events
from jfbayes.data import expected
from jfbayes.data.datasets import BUNDLED
from jfbayes.data.life_tables import Population
from tests.r_objects import classed, write_r
from tests.support import SHARED, needs_shared

pytestmark = pytest.mark.filterwarnings("error::jfbayes.errors.JfbayesWarning")

LONG = pd.DataFrame(
    {
        "sex": ["male"] * 4 + ["female"] * 4,
        "age": [60, 61] * 4,
        "year": [2000, 2000, 2001, 2001] * 2,
        "rate": [0.01, 0.02, 0.03, 0.04, 0.005, 0.006, 0.007, 0.008],
    }
)
MAN = pd.DataFrame({"age": [60.75], "sex": ["Male"], "year": [2000.5]})


def matched(**changes):
    return LifeTable.read(LONG).match(**{"age": "age", "year": "year", "sex": "sex", "time_unit": "years"} | changes)


@pytest.mark.parametrize(("unit", "year"), [("years", 1), ("months", 12), ("days", 365.25)])
def test_a_path_across_a_birthday_and_a_new_year(unit, year):
    # He turns 61 after a quarter of a year, 2001 begins after half, and the table ends after 1.25.
    paths = matched(time_unit=unit).paths(MAN)
    times = np.array([[0, 0.25, 0.4, 1, 3]]) * year
    totals = [[0, 0.0025, 0.0025 + 0.15 * 0.02, 0.0025 + 0.005 + 0.5 * 0.04, 0.0075 + 2.5 * 0.04]]
    np.testing.assert_allclose(paths.rate(times) * year, [[0.01, 0.02, 0.02, 0.04, 0.04]])
    np.testing.assert_allclose(paths.cumulative(times), totals)
    np.testing.assert_allclose(paths.inverse(totals), times)
    paths.warn_if_outside([0], [1.25 * year])
    with pytest.warns(JfbayesWarning, match=r"ages \(60 to 61\) for 1 subject\."):
        paths.warn_if_outside([0], [1.3 * year])


def test_many_paths_agree_with_a_fine_sum(rng):
    frame = pd.DataFrame({"age": rng.uniform(0, 112, 40), "year": rng.uniform(1930, 2020, 40), "sex": "female"})
    frame[:10] = frame[:10].round()
    paths = LifeTable.us().match(age="age", year="year", sex="sex", time_unit="years").paths(frame)
    stop = rng.uniform(1, 30, 40)
    grid = stop[:, None] * (np.arange(20_000) + 0.5) / 20_000
    np.testing.assert_allclose(paths.cumulative(stop), paths.rate(grid).mean(axis=1) * stop, rtol=1e-3)
    np.testing.assert_allclose(paths.inverse(paths.cumulative(grid[:, ::10])), grid[:, ::10])


def test_a_rate_of_zero_is_never_inverted():
    paths = LifeTable.read(LONG.assign(rate=0.0)).match(age=60, year=2000, sex="sex", time_unit="days").paths(MAN)
    assert paths.inverse([[0, 0.1]]).tolist() == [[0, np.inf]]
    assert paths.cumulative([np.inf]).tolist() == [0]


def test_dates_and_recoded_strata():
    assert matched().paths(MAN.assign(year="2000-07-02")).year.tolist() == [2000.5]
    assert matched(year=dt.date(2000, 7, 2)).year == 2000.5
    paths = matched(sex=("sex", {1: "male", 2: "female"})).paths(pd.concat([MAN, MAN]).assign(sex=[2, 1]))
    assert paths.rate([0, 0]).tolist() == [0.005, 0.01]


@pytest.mark.parametrize(
    ("source", "options"),
    [
        (LONG[::-1].assign(deaths=range(8), remarks="checked"), {}),
        (LONG.assign(q=-np.expm1(-LONG["rate"])).drop(columns="rate"), {"probability": "q"}),
        (LONG.assign(rate=LONG["rate"] * 1000), {"per": 1000}),
        (LONG.pivot(index=["sex", "age"], columns="year", values="rate"), {"values": "rate"}),
        (LONG.pivot(index=["sex", "year"], columns="age", values="rate").add_prefix("X"), {"values": "rate"}),
        (LONG.pivot(index=["age", "year"], columns="sex", values="rate"), {"rate": ["male", "female"]}),
        ({sex: part.drop(columns="sex") for sex, part in LONG.groupby("sex")}, {}),
    ],
)
def test_layouts(source, options):
    table = LifeTable.read(source, **options)
    assert (table.strata, table.groups) == (("sex",), (("female",), ("male",)))
    np.testing.assert_allclose(table.rates, [[[0.005, 0.007], [0.006, 0.008]], [[0.01, 0.03], [0.02, 0.04]]])


def test_human_mortality_database_files():
    title = "Nowhere, Death rates (period 1x1), \tLast modified: 01 Jan 2020;  Methods Protocol: v6 (2017)\n\n"
    rates = """  Year   Age   Female   Male   Total
      2000-  109    0.100    0.100  0.100
      2000-  110+   0.100    0.100  0.100
      2000+  109    0.600    0.700  0.650
      2000+  110+   0.800    .      0.800
    """
    with pytest.warns(JfbayesWarning, match="sex male, age 110.*carried on"):
        table = LifeTable.read(StringIO(title + rates))
    assert table.rates[:, :, 0].tolist() == [[0.6, 0.8], [0.7, 0.7], [0.65, 0.8]]
    assert table.ages.tolist() == [109, 110, np.inf]
    full = "Year Age mx qx ax lx dx Lx Tx ex\n2000 109 0.6 0.46 0.5 9 4 7 12 1.4\n2000 110+ 0.8 1.0 1.2 5 5 6 6 1.2\n"
    assert LifeTable.read(StringIO(title + full)).rates.tolist() == [[[0.6], [0.8]]]


def test_grouped_ages_without_years():
    table = LifeTable.read({"age": ["<1", "1-4", "5-9"], "qx": [0.01, 0.02, 0.03]}, year=None)
    paths = table.match(age=0, time_unit="years").paths(MAN)
    np.testing.assert_allclose(np.exp(-paths.cumulative([10])), 0.99 * 0.98 * 0.97)


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (LONG[1:], "no row for 1 cell, starting with sex male, age 60, year 2000"),
        (pd.concat([LONG, LONG[:1]]), "more than one row"),
        (LONG.assign(rate=[None, *LONG["rate"][1:]]), "no usable rate"),
        (LONG.assign(rate=-LONG["rate"]), "impossible"),
        (LONG.assign(age=LONG["age"] * 365), 'age_unit="days"'),
        (LONG.assign(age=LONG["age"] * 12), 'age_unit="months"'),
        (pd.DataFrame({"age": [0, 1, 2, 4, 5], "year": 2000, "rate": 0.01}), "between 2 and 4"),
        (pd.DataFrame({"age": ["0-4", "10-14"], "year": 2000, "rate": 0.01}), "between 0 and 10"),
        (LONG.rename(columns={"rate": "value"}), "Say which column"),
        (LONG.pivot(index=["sex", "age"], columns="year", values="rate"), "values="),
    ],
)
def test_bad_tables(frame, message):
    with pytest.raises(DataError, match=message):
        LifeTable.read(frame)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sex": "M"}, "'M'.*'female', 'male'"),
        ({"age": 22_000}, 'ages in years.*age_unit="days"'),
        ({"year": 85}, "years such as"),
    ],
)
def test_subjects_that_cannot_be_matched(changes, message):
    with pytest.raises(DataError, match=message):
        matched().paths(MAN.assign(**changes))


def test_two_strata():
    both = pd.concat([LONG.assign(region=1), LONG[:4].assign(region=2, rate=0.09)])
    population = LifeTable.read(both).match(age=60, year=2000, sex="sex", region="area", time_unit="years")
    frame = pd.DataFrame({"sex": ["male", "female", "male"], "area": [2, 1, 1]})
    assert population.paths(frame).rate([0, 0, 0]).tolist() == [0.09, 0.005, 0.01]
    with pytest.raises(DataError, match="combination"):
        population.paths(frame.assign(area=2))


def test_the_saved_form_is_stable():
    table = {"ages": [0.0, 5.0, None], "years": [None, None], "strata": ["sex"], "groups": [["male"]]}
    saved = {"format": 1, "table": table | {"rates": [[[0.01], [0.02]]]}, "age": "age", "year": 2000.0}
    saved |= {"time_unit": "days", "strata": {"sex": ["s", {"1": "male"}]}, "date_order": None}
    assert json.loads(json.dumps(Population.from_dict(saved).to_dict(), allow_nan=False)) == saved
    assert Population.from_dict(matched().to_dict()) == matched()
    with pytest.raises(DataError, match="saved life table"):
        Population.from_dict(saved | {"table": table | {"rates": [1]}})


def test_specs(tmp_path):
    spec = {"table": "us", "age": "age", "sex": "sex", "year": 1985, "time_unit": "days"}
    population = Population.from_spec(spec, tmp_path)
    assert (population.to_dict()["table"], population.columns) == ({"bundled": "us"}, ("age", "sex"))
    LONG.rename(columns={"rate": "h"}).to_csv(tmp_path / "own.csv", index=False)
    assert Population.from_spec(spec | {"table": "own.csv", "read": {"rate": "h"}}, tmp_path).table == matched().table
    for changes, message in [
        ({"time_units": "days"}, "Did you mean 'time_unit'"),
        ({"time_unit": "day"}, "Did you mean 'days'"),
        ({"read": {"rates": "h"}}, "Did you mean 'rate'"),
        ({"year": 85}, "year must"),
    ]:
        with pytest.raises(ModelError, match=message):
            Population.from_spec(spec | changes, tmp_path)
    with pytest.raises(ModelError, match="differs by sex"):
        LifeTable.us().match(age="age", year=1985, time_unit="days")


US = pd.read_csv(BUNDLED / "us_life_table.csv.gz").query("year == 2000").drop(columns="year")
DAILY = {"age": [60, 70, 80], "rate": [3.5e-5, 9e-5, 2.4e-4]}


@pytest.mark.parametrize(
    ("factor", "options", "remedy"),
    [
        (1 / 365.25, {}, 'too low.*rate_unit="days"'),
        (1 / 52, {}, 'too low.*rate_unit="weeks"'),
        (1 / 12, {}, 'too low.*rate_unit="months"'),
        (100, {}, r"too high.*per=100\."),
        (1000, {}, r"too high.*per=1000\."),
        (100_000, {}, r"too high.*per=100000\."),
        (1, {"per": 1000}, r"too low.*per=1\."),
        (1, {"rate_unit": "days"}, 'too high.*rate_unit="years"'),
        (1, {"rate_unit": "months"}, 'too high.*rate_unit="years"'),
        (1, {"age_unit": "months"}, 'age_unit="years"'),
        (1, {"age_unit": "days"}, 'age_unit="years"'),
    ],
)
def test_a_wrong_unit_is_named(factor, options, remedy):
    with pytest.warns(JfbayesWarning, match=remedy):
        table = LifeTable.read(US.assign(rate=US["rate"] * factor), year=None, **options)
    assert LifeTable.from_dict(json.loads(json.dumps(table.to_dict()))).cautions == table.cautions != ()


@pytest.mark.parametrize(("factor", "extra"), [(0.3, 0), (2.5, 0.02)], ids=["long-lived", "before sanitation"])
@pytest.mark.parametrize("ages", ["age >= 0", "age < 20", "age >= 85"])
def test_extreme_human_populations_pass(factor, extra, ages):
    assert not LifeTable.read(US.assign(rate=US["rate"] * factor + extra).query(ages), year=None).cautions


def test_rates_and_ages_in_days():
    with pytest.warns(JfbayesWarning, match='rate_unit="days"'):
        LifeTable.read(DAILY, year=None)
    frame = pd.DataFrame(DAILY).assign(age=[21915, 25568, 29220])
    table = LifeTable.read(frame, year=None, rate_unit="days", age_unit="days")
    assert table.ages.tolist() == [60, 70, 80, 90]
    population = table.match(age="days", age_unit="days", time_unit="days")
    for own in (population, Population.from_dict(json.loads(json.dumps(population.to_dict())))):
        paths = own.paths(pd.DataFrame({"days": [70 * 365.25 - 100]}))
        assert paths.cumulative([300])[0] == pytest.approx(100 * 3.5e-5 + 200 * 9e-5)
        assert (own.table.rate_unit, own.table.age_unit) == ("days", "days")


def screened(times, dead=1, unit=None, **match):
    data = read_events(pd.DataFrame({"t": times, "d": dead, "sex": "male"}), stop="t", terminal="d", time_unit=unit)
    population = LifeTable.us().match(**{"age": 70, "year": 1950, "sex": "sex", "time_unit": "years"} | match)
    with warnings.catch_warnings(action="ignore"):  # That follow-up passes the table's edge.
        return " ".join(expected.cautions(population, population.paths(data.frame), data, data.died))


def test_wrong_units_of_the_study_are_named():
    assert screened([1, 8]) == screened([5, 30], unit="days", time_unit="days") == ""
    assert 'time_unit="days"' in screened([365, 2900])
    assert 'time_unit="months"' in screened([12, 96])
    assert 'time_unit="years"' in screened([1, 8], time_unit="days")
    assert 'age_unit="years"' in screened([1, 8], age_unit="days")
    assert "outlives" in screened([10, 10, 10], dead=[1, 0, 0])


def test_a_gap_among_the_oldest_is_bridged():
    rows = "Year Age Female Male Total\n" + "".join(
        f"2000 {age} {female} {male} 0.7\n"
        for age, female, male in [(107, 0.6, 0.7), (108, ".", "."), (109, 0.9, "0.000000"), ("110+", ".", ".")]
    )
    with pytest.warns(JfbayesWarning, match="carried on"):
        assert LifeTable.read(StringIO(rows)).rates[:2, :, 0].tolist() == [[0.6, 0.6, 0.9, 0.9], [0.7] * 4]


@pytest.mark.parametrize(
    ("years", "kinds"),
    [
        (classed(np.array([10957.0, 11323]), "Date"), {"type": np.array([2.0, 1, 3])}),
        (classed(np.array([14610.0, 14976]), "date"), {"type": np.array([2.0, 1, 3])}),
        (np.array([14610.0, 14976]), {"factor": np.array([0.0, 1, 0])}),
    ],
)
def test_rate_tables_of_r(tmp_path, years, kinds):
    levels = {"age": np.array(["60", "61"]), "sex": np.array(["male", "female"]), "year": np.array(["2000", "2001"])}
    rates = LONG.sort_values(["year", "sex", "age"], ascending=[True, False, True])["rate"].to_numpy() / 365.25
    cuts = [np.array([60, 61]) * 365.241, None, years]
    saved = classed(rates, "ratetable", dim=np.array([2, 2, 2], np.int32), dimnames=levels, cutpoints=cuts, **kinds)
    table = LifeTable.read(write_r(tmp_path / "a.rda", {"rates": saved, "other": np.array([1.0])}))
    assert (table.ages.tolist(), table.years.tolist()) == ([60, 61, np.inf], [2000, 2001, 2002])
    assert table.groups == matched().table.groups
    np.testing.assert_allclose(table.rates, matched().table.rates)
    with pytest.raises(DataError, match=r"LifeTable\.read"):
        read_events(tmp_path / "a.rda", stop="t", terminal="d")


@needs_shared
def test_the_slovenian_registry_against_a_sum_over_days():
    parser, path = pytest.importorskip("rdata.parser"), SHARED / "data/peers/slopop.rda"
    frame = pd.read_csv(SHARED / "data/peers/colrec.csv")[::60]
    sexes = ("sex", {1: "male", 2: "female"})
    population = LifeTable.read(path).match(age="age", age_unit="days", year="diag", sex=sexes, time_unit="days")
    daily = parser.parse_file(path).object.value[0].value.reshape((104, 45, 2), order="F")
    sums = []
    for row in frame.itertuples():
        ages = np.minimum((row.age + np.arange(row.time) + 0.5) // 365.241, 103).astype(int)
        years = np.minimum(pd.date_range(row.diag, periods=row.time).year, 2020) - 1982 + 6
        sums.append(daily[ages, years, row.sex - 1].sum())
    # A birthday may be a day off, and changes the rate by about a tenth.
    np.testing.assert_allclose(population.paths(frame).cumulative(frame["time"]), sums, rtol=1e-3, atol=1e-4)

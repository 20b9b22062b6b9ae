"""Signs that a life table, an age or the study's time is in another unit than was said, for the cautions."""

import numpy as np

from jfbayes.data.life_tables.grid import RateGrid
from jfbayes.data.life_tables.paths import Paths
from jfbayes.tables.dates import DAYS

OLDEST = 125
_SHORTEST_STUDY = 0.5  # In years. Within less, the population's mortality hardly matters.


def in_years(unit: str) -> float:
    return DAYS[unit] / DAYS["years"]


def likely_age_unit(oldest: float, most: float = OLDEST) -> str | None:
    """The longest unit in which this is a human age."""
    return next((unit for unit in reversed(DAYS) if oldest * in_years(unit) <= most), None)


def table_cautions(table: RateGrid, rate_unit: str, age_unit: str, per: float) -> tuple[str, ...]:
    """A wrong unit of age makes the rates look wrong too, so it is looked for first."""
    given, by_age = table.ages[-2] / in_years(age_unit), table.rates.mean(axis=(0, 2))
    if age_unit != "years" and given <= 150 and by_age[-1] > 3 * by_age.min() > 0:
        return (
            f"With age_unit={age_unit!r}, the life table ends at {table.ages[-2]:.2g} years of age, but its rates rise "
            f'as in old age. Its ages, which reach {given:.0f}, look like years: read it with age_unit="years".',
        )
    return _rate_cautions(table, rate_unit, per)


def _rate_cautions(table: RateGrid, unit: str, per: float) -> tuple[str, ...]:
    """Whether most of a stratum's rates are beyond those of any human population.

    The yardstick is a Gompertz curve near that of a rich country today. The longest-lived populations have about
    a third of it, and those before sanitation a few times it, on top of a few per cent a year at every age.
    """
    ages = table.ages[:-1] + np.minimum(np.diff(table.ages), 10) / 2
    adult = (ages >= 30) & (ages < 100)
    chosen = adult if adult.any() else np.ones_like(adult)
    ages = ages[chosen, None]
    usual = 1e-4 + 3e-5 * np.exp(0.095 * np.minimum(ages, 103)) + 0.003 * np.exp(-2 * ages)
    least, most = 0.15 * usual, 0.06 + 4 * usual + np.exp(-ages)
    for group, rates in zip(table.groups, table.rates[:, chosen], strict=True):
        known = rates > 0
        for side, beyond in (("low", rates < least), ("high", rates > most)):
            if 2 * (beyond & known).sum() > known.sum():
                row, column = (places := np.argwhere(beyond & known))[len(places) // 2]
                whose = f" for {'/'.join(group)}" if group else ""
                return (
                    f"The life table's rates are too {side} for any human population: at age "
                    f"{table.ages[:-1][chosen][row]:g}{whose}, they mean {rates[row, column]:.2g} deaths a "
                    f"person-year, where about {usual[row, 0]:.1g} is usual. "
                    + _likely_rate_unit(float(np.median((rates / usual)[known])), unit, per),
                )
    return ()


def _likely_rate_unit(ratio: float, unit: str, per: float) -> str:
    guesses = {
        f'per {other[:-1]}: read the table with rate_unit="{other}"': DAYS[unit] / DAYS[other]
        for other in DAYS
        if other != unit
    }
    for people in {1, 100, 1000, 10_000, 100_000} - {per}:
        noun = "person" if people == 1 else "people"
        guesses[f"per {people:,} {noun}: read the table with per={people}"] = per / people
    return f"They may be {min(guesses, key=lambda guess: abs(np.log(ratio * guesses[guess])))}."


def age_cautions(years: np.ndarray, unit: str) -> list[str]:
    given = years / in_years(unit)
    if unit == "years" or given.max() > 110 or np.median(given) < 18:
        return []
    return [
        f"With age_unit={unit!r}, nobody is older than {years.max():.2g} years at time 0, but the ages, which reach "
        f'{given.max():g}, look like years. If they are, match the life table with age_unit="years".'
    ]


def time_cautions(paths: Paths, stop: np.ndarray, unit: str, stated: bool) -> list[str]:
    """`stated` is whether the data have the same unit of their own."""
    oldest = {other: float((paths.age + stop * in_years(other)).max()) for other in DAYS}
    if oldest[unit] > OLDEST:
        likely = next((other for other in reversed(DAYS) if oldest[other] <= OLDEST - 15), None)
        remedy = f'If the times are in {likely}, match the life table with time_unit="{likely}".' if likely else ""
        return [
            f"With time_unit={unit!r}, a subject is followed to the age of {oldest[unit]:,.0f}. {remedy} "
            "If the clock is age itself, give age=0 and the date of birth."
        ]
    if stated or unit == "years" or stop.max() * in_years(unit) >= _SHORTEST_STUDY:
        return []
    if not (longer := [other for other in reversed(DAYS) if DAYS[other] > DAYS[unit] and oldest[other] <= OLDEST]):
        return []
    return [
        f"With time_unit={unit!r}, all follow-up ends within {stop.max():.3g} {unit}, so the population's mortality "
        f'hardly counts. If the times are in {longer[0]}, match the life table with time_unit="{longer[0]}". If they '
        f'are in {unit}, say so by reading the data with time_unit="{unit}" too.'
    ]

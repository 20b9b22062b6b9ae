"""`Withheld`, which takes the place of the data in a fit that was saved without its records."""

from dataclasses import dataclass
from typing import Any, NoReturn

from jfbayes.data.records import SubjectData
from jfbayes.errors import ModelError


def refuse(what: str = "This") -> NoReturn:
    raise ModelError(
        f"{what} needs the subjects' records, and this fit was saved with records=False. Run it on the whole fit, "
        "where the data are kept. Without them, give a curve newdata=, contrasts newdata= and a horizon, and a "
        "forecast new subjects."
    )


@dataclass(frozen=True, eq=False)
class Withheld:
    """What is known of a cohort as a whole. Asked for anything else that data have, it refuses."""

    empty: SubjectData  # The table with no rows, which says how to read new subjects.
    sizes: dict[str, float]
    _last_time: float
    at_risk: list[int]  # In equal steps from the origin to the last time.
    levels: dict[str, list[Any]]  # Of the covariates that could be arms.
    shapes: dict[str, dict[str, dict[str, Any]]]  # By hazard and curved column, where its shape is drawn.
    state_cautions: list[str]

    def counts(self) -> dict[str, float]:
        return self.sizes

    @property
    def n_subjects(self) -> int:
        return int(self.sizes["subjects"])

    @property
    def roles(self) -> dict[str, str]:
        return self.empty.roles

    @property
    def time_unit(self) -> str | None:
        return self.empty.time_unit

    @property
    def _gap_start(self) -> str:
        return self.empty._gap_start

    def __getattr__(self, name: str) -> NoReturn:
        """So that nothing, written now or later, can take a table of no rows for the cohort."""
        if name.startswith("__"):
            raise AttributeError(name)
        refuse()


def with_records(data: Any, what: str = "This") -> Any:
    """The data, unless they were withheld."""
    return refuse(what) if isinstance(data, Withheld) else data

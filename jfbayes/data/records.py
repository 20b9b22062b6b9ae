"""`SubjectData`: what event tables and marker tables have in common, as models and analyses take them."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from jfbayes import display
from jfbayes.data import description
from jfbayes.data.flags import describe_codes
from jfbayes.data.labels import Labels
from jfbayes.data.spans import repeats
from jfbayes.errors import DataError, counted, listing

# The names of an event type, a cause and a reason for leaving that were given none.
RECURRENT, TERMINAL, DROPOUT = "recurrent", "terminal", "dropout"


def read_only(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view


def run_starts(codes: np.ndarray) -> np.ndarray:
    """The first row of each run of equal codes."""
    return np.flatnonzero(np.diff(codes, prepend=-1))


def evenly_spaced(count: int, most: int) -> np.ndarray:
    """Up to `most` increasing indices, spread over range(count)."""
    return np.arange(count) if count <= most else np.unique(np.linspace(0, count - 1, most).astype(int))


def in_copies(subject: np.ndarray, subjects: int, copies: int) -> np.ndarray:
    """The same subjects' places in each copy of a repeated cohort."""
    return (subject + subjects * np.arange(copies)[:, None]).ravel()


def rows_of(subject: np.ndarray, people: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows of these people in a table that is sorted by subject, each with its owner's place among them."""
    first, after = (np.searchsorted(subject, people, side) for side in ("left", "right"))
    owner, number = repeats(after - first)
    return owner, first[owner] + number


def outcomes(events: int | None, deaths: int | None) -> str:
    """Words that count recurrences and deaths. None stands for a kind that the data do not record."""
    numbers = {"recurrence": events, "death": deaths}
    return " and ".join(counted(number, noun) for noun, number in numbers.items() if number is not None)


def ids_by_row(data: "SubjectData") -> Callable[[np.ndarray], np.ndarray]:
    """Names the subjects of some rows, only if a message needs them."""
    return lambda rows: data.ids[data.subject[rows]]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SubjectData:
    """Validated data, as the readers give them. They are immutable.

    Attributes:
        ids: The subjects' names. `subject` gives each row's place among them.
        entry: Each subject's time of entry.
        exit: Each subject's time of death or censoring. For a death between contacts, the later of them.
        notes: What the reader did that may change a result.
    """

    frame: pd.DataFrame
    subject: np.ndarray
    ids: np.ndarray
    entry: np.ndarray
    exit: np.ndarray
    causes: tuple[str, ...]  # The kinds of terminal event: (TERMINAL,) if there is one with no name.
    cause: np.ndarray  # Which of them ended each subject's follow-up, or -1.
    reasons: tuple[str, ...] = ()  # The kinds of drop-out: (DROPOUT,) if there is one with no name.
    reason: np.ndarray | None = None  # For which of them each subject left, or -1.
    last_alive: np.ndarray | None = None  # Before `exit` for a death that lies between the two. None if none does.
    weights: np.ndarray | None = None
    roles: dict[str, str]
    time_unit: str | None = None
    notes: tuple[str, ...] = ()
    reading: dict[str, Any] | None = None  # Plain values: the "reader", its "arguments", and each flag's "codes".

    _ROW_ARRAYS: ClassVar[tuple[str, ...]] = ()
    _SUBJECT_ARRAYS: ClassVar[tuple[str, ...]] = ("ids", "entry", "exit", "cause", "reason", "last_alive", "weights")

    def __post_init__(self) -> None:
        # A saved fit brings back lists for tuples, and fixed-width text for objects.
        object.__setattr__(self, "notes", tuple(self.notes))
        object.__setattr__(self, "ids", np.asarray(self.ids, dtype=object))
        for item in fields(self):
            if isinstance(value := getattr(self, item.name), np.ndarray):
                object.__setattr__(self, item.name, read_only(value))

    @property
    def n_subjects(self) -> int:
        """How many subjects there are."""
        return len(self.ids)

    @cached_property
    def died(self) -> np.ndarray:
        """Which subjects had a terminal event."""
        return read_only(self.cause >= 0)

    @property
    def _seen_until(self) -> np.ndarray:
        """When each subject was last known to be alive."""
        return self.exit if self.last_alive is None else self.last_alive

    @property
    def _last_time(self) -> float:
        return float(self.exit.max())

    @property
    def first_rows(self) -> np.ndarray:
        """The index of each subject's first row."""
        return run_starts(self.subject)

    def subset(self, keep: Any, note: str | None = None) -> Self:
        """Some of the subjects, with all their rows.

        Args:
            keep: A mask over the subjects, or their increasing indices.
            note: A sentence to add to `notes`.

        Returns:
            Data of the same kind.

        Example:
            >>> data.subset(data.exit > 12)
        """
        keep = np.asarray(keep)
        if keep.dtype != bool and keep.ndim == 1 and (keep.dtype.kind in "iu" or not keep.size):
            chosen = keep.astype(np.int64)
            if (np.diff(chosen, prepend=-1, append=self.n_subjects) > 0).all():
                keep = np.bincount(chosen, minlength=self.n_subjects) > 0
        if keep.dtype != bool or keep.shape != (self.n_subjects,):
            raise DataError(f"keep must be a mask over the {self.n_subjects:,} subjects, or their increasing indices.")
        rows = np.flatnonzero(keep[self.subject])
        return replace(
            self,
            frame=self.frame.take(rows).reset_index(drop=True),
            subject=(np.cumsum(keep) - 1)[self.subject[rows]],
            notes=(*self.notes, note) if note else self.notes,
            **self._taken(self._SUBJECT_ARRAYS, keep),
            **self._taken(self._ROW_ARRAYS, rows),
        )

    def _of_rows(self, rows: np.ndarray) -> Self:
        """These rows, which are in order and leave out no subject."""
        frame = self.frame.take(rows).reset_index(drop=True)
        return replace(self, frame=frame, **self._taken(("subject", *self._ROW_ARRAYS), rows))

    def _of_subjects(self, people: np.ndarray) -> Self:
        """Any subjects, in any order and as often as they are named."""
        subject, rows = rows_of(self.subject, people)
        return replace(self._of_rows(rows), subject=subject, **self._taken(self._SUBJECT_ARRAYS, people))

    def _repeated(self, copies: int) -> Self:
        """The whole cohort several times over, one copy after another."""
        return self._of_subjects(np.tile(np.arange(self.n_subjects), copies))

    def _taken(self, names: tuple[str, ...], which: np.ndarray) -> dict[str, Any]:
        return {name: array[which] for name in names if (array := getattr(self, name)) is not None}

    def to_frame(self) -> pd.DataFrame:
        """A copy of the table, with times as numbers, that can be saved and read again.

        Returns:
            A pandas DataFrame.

        Example:
            >>> data.to_frame().to_csv("events.csv", index=False)
        """
        return self.frame.copy()

    def counts(self) -> dict[str, float]:
        """The sizes that describe the data.

        Returns:
            A dict of them, by label.

        Example:
            >>> data.counts()["subjects"]
            116
        """
        raise NotImplementedError

    def describe(self, by: str | None = None, *, columns: Any = None, labels: Any = None) -> pd.DataFrame:
        """A paper's first table: subjects, covariates, missing values, follow-up, events and deaths.

        Each subject counts once, at their first row, and with no weight. A level's percentage is of the known values.

        Args:
            by: A column of groups, such as a trial's arms. Each has a column of the table, after "All".
            columns: The covariates to describe. By default, all that the reader did not use.
            labels: As for `Fit.report`.

        Returns:
            A table of text, indexed by variable and level.

        Example:
            >>> data.describe(by="treatment", labels={"number": "Tumours at entry"})
        """
        return description.table(self, by, columns, Labels(labels, self))

    def _exits(self) -> dict[str, float]:
        def by_kind(noun: str, unnamed: str, names: tuple[str, ...], codes: np.ndarray) -> dict[str, float]:
            each = {f"{noun} ({name})": int((codes == i).sum()) for i, name in enumerate(names)}
            return {noun: int((codes >= 0).sum()), **({} if names == (unnamed,) else each)}

        left = {} if self.reason is None else by_kind("drop-outs", DROPOUT, self.reasons, self.reason)
        alive = self.last_alive
        between = {} if alive is None else {"deaths between contacts": int((alive < self.exit).sum())}
        return by_kind("deaths", TERMINAL, self.causes, self.cause) | between | left

    def holding(self, chosen: np.ndarray) -> str:
        """Words that count the recurrences and deaths of the subjects in a mask."""
        return outcomes(self._recurrences(chosen), int(self.died[chosen].sum()) if self.causes else None)

    def _recurrences(self, chosen: np.ndarray) -> int | None:
        return None

    def _late_entries(self) -> int:
        return int((self.entry > 0).sum())

    def _lines(self) -> dict[str, str]:
        lines = {
            name: f"{number:,}" if isinstance(number, int) else f"{number:,.{0 if number >= 1000 else 2}f}"
            for name, number in self.counts().items()
        }
        if self.time_unit:
            lines["time at risk"] += f" {self.time_unit}"
        reading = self.reading or {}
        given = reading.get("columns", self.roles)  # They differ from the roles where rows were built from a subject.
        lines["columns"] = ", ".join(f"{role}={name!r}" for role, name in given.items())
        lines |= {f"codes of {name!r}": describe_codes(codes) for name, codes in reading.get("codes", {}).items()}
        used = {*given.values(), *self.roles.values()}
        if others := [name for name in self.frame.columns if name not in used]:
            lines["covariates"] = listing(others, 12)
        return lines

    @property
    def _gap_start(self) -> str:
        """Words for the time at which the gap clock starts."""
        return "the last recurrence"

    def _tables(self) -> display.Sections:
        return {}

    def __repr__(self) -> str:
        notes = [f"Note: {note}" for note in self.notes]
        title = "\n".join([type(self).__name__, *display.text_body(self._lines()), *display.text_body(notes)])
        return display.text(title, self._tables())

    def _repr_html_(self) -> str:
        notes: display.Sections = {"Notes": list(self.notes)} if self.notes else {}
        return display.html(type(self).__name__, {"Contents": self._lines(), **self._tables(), **notes})

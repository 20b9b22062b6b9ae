"""A table on its way to validation, and the checks and notes that every reader shares."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jfbayes.data.flags import kind_of, type_names
from jfbayes.data.records import DROPOUT, TERMINAL, outcomes
from jfbayes.errors import DataError, subjects, warn
from jfbayes.tables.cells import plain
from jfbayes.tables.columns import where

_NOISE = 2 * float(np.finfo(np.float32).eps)  # Relative. Stata, for one, keeps times as 32-bit floats.
_ARITHMETIC = 1e-12  # A start computed as stop minus gap misses the previous stop by about this at most.


@dataclass
class Sheet:
    """`values` has a row array for each role but the id. `codes` says what each flag's values were taken for."""

    frame: pd.DataFrame
    roles: dict[str, str]
    subject: np.ndarray
    ids: np.ndarray
    values: dict[str, np.ndarray] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    codes: dict[str, dict[str, list[str]]] = field(default_factory=dict)
    date_order: str | None = None
    time_unit: str | None = None

    def ids_of(self, rows: np.ndarray) -> np.ndarray:
        return self.ids[self.subject[rows]]

    def named(self, role: str) -> str:
        return f"{self.roles[role]!r} ({role})"

    def refuse(self, bad: np.ndarray, problem: str, remedy: str) -> None:
        if bad.any():
            raise DataError(f"{problem} in {where(bad, self.ids_of)}. {remedy}")

    def refuse_subjects(self, bad: np.ndarray, problem: str, remedy: str) -> None:
        if bad.any():
            raise DataError(f"Column {problem} for {subjects(self.ids[bad])}. {remedy}")

    def report(self, message: str) -> None:
        warn(message)
        self.notes.append(message)

    def reading(self, reader: str, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """How the table was read, as plain values."""
        given = {**arguments, "date_order": self.date_order, "time_unit": self.time_unit}
        kept = {name: plain(value) for name, value in given.items() if value is not None and name != "source"}
        return {"reader": reader, "arguments": kept, "codes": self.codes}

    def subject_fields(self, reader: str, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """The fields of a `SubjectData` that every reader fills in the same way."""
        fields = {name: getattr(self, name) for name in ("frame", "subject", "ids", "roles", "time_unit")}
        fields["causes"] = type_names(arguments.get("terminal"), TERMINAL)
        fields["reasons"] = type_names(arguments.get("dropout"), DROPOUT)
        return fields | {"weights": self.weights(), "notes": self.notes, "reading": self.reading(reader, arguments)}

    def holding(self, rows: np.ndarray) -> str:
        """Words that count the recurrences and deaths in the rows of a mask."""
        people = self.values.get("frequency", np.ones(len(rows)))
        tallies = [self.values[role] * people for role in self.roles if kind_of(role) in ("event", "count")]
        events = [np.nansum(tally[rows]) for tally in tallies]
        ends = [self.values[role] & rows for role in self.roles if kind_of(role) == "terminal"]
        deaths = int(self.latest(np.any(ends, axis=0) * people).clip(0).sum()) if ends else None
        return outcomes(int(sum(events)) if events else None, deaths)

    def tied(self, role: str, target: np.ndarray, what: str, among: Any = True) -> np.ndarray:
        """A role's times, made equal to `target` in the rows where the two differ only by rounding."""
        times = self.values[role]
        gap, size = np.abs(times - target), np.abs(target)
        whole = (times == np.floor(times)) & (target == np.floor(target))  # A second in thirty years is no noise.
        near = among & (gap <= _NOISE * size) & ~whole
        if (noticed := near & (gap > _ARITHMETIC * size)).any():
            row, held = noticed.argmax(), self.holding(noticed)
            self.notes.append(
                f"Column {self.named(role)} misses {what} only by rounding, as {times[row]:.12g} does "
                f"{target[row]:.12g}, in {where(noticed, self.ids_of)}{held and f', with {held}'}. The two are taken "
                "as tied, and nothing is dropped. To avoid this, round all times alike."
            )
        self.values[role] = np.where(near, target, times)
        return self.values[role]

    def latest(self, times: np.ndarray) -> np.ndarray:
        """Each subject's largest value that is not missing, or minus infinity."""
        largest = np.full(len(self.ids), -np.inf)
        np.fmax.at(largest, self.subject, times)
        return largest

    def time_by_subject(self, role: str, remedy: str) -> np.ndarray:
        times = self.tied(role, self.latest(self.values[role])[self.subject], "the subject's other rows")
        return self.by_subject(times, self.named(role), remedy)

    def by_subject(self, values: np.ndarray, name: str, remedy: str) -> np.ndarray:
        """The one value that each subject has on all its rows."""
        single = np.empty(len(self.ids), dtype=values.dtype)
        single[self.subject] = values
        if (varies := single[self.subject] != values).any():
            raise DataError(f"Column {name} varies within {subjects(self.ids_of(np.flatnonzero(varies)))}. {remedy}")
        return single

    def entries(self, exit: np.ndarray) -> np.ndarray:
        self.tied("entry", exit[self.subject], "the end of follow-up")
        entry = self.time_by_subject("entry", "Repeat one time of entry on every row.")
        if (late := entry > exit).any():
            raise DataError(
                f"Column {self.named('entry')} is after the last {self.named('stop')} for {subjects(self.ids[late])}. "
                "Put both on the same clock: stop is the time since the origin, and not since entry. Only someone "
                "whose follow-up truly ended before entry does not belong in the table."
            )
        return entry

    def exits_by_row(self, causes: Collection[str], reasons: Collection[str]) -> tuple[np.ndarray, np.ndarray]:
        """Which of these flags of death each row has, or -1; and which of these of drop-out."""
        cause, seen = np.full(len(self.subject), -1), np.full(len(self.ids), -1)
        names = [*causes, *reasons]
        for index, role in enumerate(names):
            owners = self.subject[self.values[role]]
            if len(twice := owners[seen[owners] >= 0]):
                both = "two causes of death" if role in causes else "two ends to follow-up"
                raise DataError(
                    f"Columns {self.named(names[seen[twice[0]]])} and {self.named(role)} give {both} "
                    f"for {subjects(self.ids[twice])}. Keep the one that ended follow-up."
                )
            cause[self.values[role]], seen[owners] = index, index
        return np.where(cause < len(causes), cause, -1), np.maximum(cause - len(causes), -1)

    def weights(self) -> np.ndarray | None:
        if "weights" not in self.roles:
            return None
        values, name = self.values["weights"], self.named("weights")
        self.refuse(values < 0, f"Column {name} is negative", "A weight is the inverse of a chance of being sampled.")
        if not values.any():
            raise DataError(f"Column {name} is 0 for everyone. Check that it is the right column.")
        return self.by_subject(values, name, "A weight is for a whole subject: repeat it on every row.")

    def sort(self, *keys: np.ndarray) -> None:
        """Sort by subject, then by the keys, and then by content, so that the input's order never matters."""
        keys = (self.subject, *keys)
        order = np.lexsort(keys[::-1])
        same = np.ones(len(order) - 1, dtype=bool)
        for key in keys:
            ordered = key[order]
            same &= ordered[1:] == ordered[:-1]
        if same.any():
            tied = np.flatnonzero(np.r_[same, False] | np.r_[False, same])
            group = np.cumsum(np.r_[True, ~same])[tied]
            rows = self.frame.take(order[tied])
            # Ids and times are left out so that renaming subjects or changing the unit keeps the order.
            names = sorted(set(rows.columns) - set(self.roles.values()), key=str.casefold)
            content = [_ranks(rows[name]) for name in names]
            order[tied] = order[tied][np.lexsort([*content[::-1], group])]
        self.keep(order)

    def keep(self, rows: np.ndarray) -> None:
        self.frame = self.frame.take(rows).reset_index(drop=True)
        self.subject = self.subject[rows]
        self.values = {role: values[rows] for role, values in self.values.items()}

    def without_follow_up(self, empty: np.ndarray) -> str | None:
        """Warn about subjects that are about to be dropped, and return the note."""
        if empty.all():
            raise DataError(
                f"No subject has any follow-up time. Check that {self.named('stop')} is the right column. For patients "
                "at their first visit, give the table itself to fit.forecast."
            )
        if not empty.any():
            return None
        rows = empty[self.subject]
        note = f"Dropped {subjects(self.ids[empty])} with no follow-up time, and with them {self.holding(rows)}."
        if any(self.values[role][rows].any() for role in self.roles if kind_of(role) in ("event", "terminal")):
            note += " Leaving these out understates the early risk."
        note += f" To keep them, add a little to their {self.named('stop')}, such as half the unit of recording."
        warn(note)
        return note


def _ranks(column: pd.Series) -> np.ndarray:
    return pd.factorize(column if column.dtype.kind in "iufbmM" else column.astype(str), sort=True)[0]

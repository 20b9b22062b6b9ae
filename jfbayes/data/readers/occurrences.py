"""Events' times, checked against the follow-up of the subjects who had them, for `read_subjects`."""

from dataclasses import dataclass

import numpy as np

from jfbayes.data.readers.histories import Spells
from jfbayes.data.sheets.sheet import Sheet
from jfbayes.errors import KEEP_SUBJECTS, DataError, counted, subjects


@dataclass(frozen=True)
class FollowUpReader:
    people: Sheet
    entry: np.ndarray
    exit: np.ndarray
    after_exit: str

    def in_columns(self, roles: dict[str, str | None]) -> Spells:
        """The events in these columns of times, each given with the role of its flag, if it has one."""
        people, parts = self.people, []
        for role, flag in roles.items():
            time = self.tied(people, role)
            if flag is None:
                _require_times(people, role)
            else:
                self._check_flagged(role, flag)
            happened = ~np.isnan(time) if flag is None else people.values[flag]
            parts.append(self._by_exit(Spells(people.subject, time, time).select(happened), people.named(role)))
        series = np.column_stack([people.values[role] for role, flag in roles.items() if not flag] or [self.exit])
        if (falls := (np.diff(series, axis=1) < 0).sum(axis=1) > 0).any():
            people.notes.append(
                f"The columns of event times are not in order for {subjects(people.ids_of(falls))}. They are read as "
                "times since the origin: if they are gaps between events, add them up first."
            )
        spells = Spells(*map(np.concatenate, zip(*parts, strict=True)))
        return self._from_entry(spells, ", ".join(repr(people.roles[role]) for role in roles))

    def in_table(self, table: Sheet, rows: np.ndarray) -> Spells:
        """The episodes in some rows of their table."""
        time, name = self.tied(table, "time"), table.named("time")
        table.refuse(
            np.isnan(time),
            f"Column {name} is missing",
            "Fill it in. A subject with no event needs no row in this table, but leaving out a real event understates "
            "the rate.",
        )
        if "until" not in table.roles:
            return self._from_entry(self._by_exit(Spells(table.subject, time, time).select(rows), name), name)
        self.tied(table, "until")
        until = table.tied("until", time, name)
        table.refuse(
            until < time,
            f"Column {table.named('until')} is before {name}",
            "Both are times since the origin: until is not the length of the episode.",
        )
        spells = self._by_exit(Spells(table.subject, time, self._open_ended(table, rows)).select(rows), name)
        spells, absorbed = spells.merged()
        if len(absorbed):
            self.people.notes.append(
                f"Merged {counted(len(absorbed), 'episode')} of {subjects(table.ids[absorbed])} into the one that "
                f"was still going on, which leaves {counted(len(absorbed), 'recurrence')} fewer and every death as "
                "it was. To count each on its own, end the earlier one before it, or leave until= out."
            )
        return self._from_entry(spells, name)

    def tied(self, table: Sheet, role: str) -> np.ndarray:
        table.tied(role, self.entry[table.subject], "entry")
        return table.tied(role, self.exit[table.subject], "the end of follow-up")

    def _check_flagged(self, role: str, flag: str) -> None:
        people = self.people
        time, happened = people.values[role], people.values[flag]
        people.refuse(
            happened & np.isnan(time),
            f"Column {people.roles[flag]!r} flags an event, but its time in {people.roles[role]!r} is missing,",
            "Fill it in. If the event is only known to lie between two times, give those as jf.Between. "
            + KEEP_SUBJECTS,
        )
        if (early := ~happened & (time > self.entry[people.subject]) & (time < self.exit[people.subject])).any():
            people.report(
                f"Column {people.roles[role]!r} is censored before {people.named('stop')} for "
                f"{subjects(people.ids_of(early))}, who are taken to be free of that event until the end. If it was "
                "no longer looked for, end their follow-up earlier, or give read_events the rows that were at risk."
            )

    def _open_ended(self, table: Sheet, rows: np.ndarray) -> np.ndarray:
        """The episodes' ends. One that has none, and is the subject's last, goes on until exit."""
        time, until = table.values["time"], table.values["until"]
        if not (ongoing := rows & np.isnan(until)).any():
            return until
        table.refuse(
            ongoing & (time < table.latest(np.where(rows, time, np.nan))[table.subject]),
            f"Column {table.named('until')} is missing, though a later episode follows,",
            f"Fill it in, with the value of {table.named('time')} for an event that takes no time.",
        )
        self.people.report(
            f"Column {table.named('until')} is missing for {counted(int(ongoing.sum()), 'episode')} of "
            f"{subjects(table.ids_of(ongoing))}. Each is taken to last until the end of follow-up, and no recurrence "
            "or death is dropped. If it ended before that, fill it in."
        )
        return np.where(ongoing, np.maximum(time, self.exit[table.subject]), until)

    def _by_exit(self, spells: Spells, name: str) -> Spells:
        if not (late := spells.time > self.exit[spells.subject]).any():
            return spells
        found = f"{counted(int(late.sum()), 'recurrence')} of {subjects(self.people.ids[spells.subject[late]])}"
        stop = self.people.named("stop")
        if self.after_exit != "drop":
            raise DataError(
                f"Column {name} has {found} after {stop}. Put both on the same clock, empty any cell that holds a "
                'code for "none", or pass after_exit="drop" to leave out what happened after follow-up.'
            )
        self.people.report(f"Dropped {found} in {name} after {stop}, but no death. To count them, extend follow-up.")
        return spells.select(~late)

    def _from_entry(self, spells: Spells, name: str) -> Spells:
        """Say which events came too early to count. What remains of their episodes is still out of risk."""
        if (early := spells.time <= self.entry[spells.subject]).any():
            self.people.report(
                f"Not counted: {counted(int(early.sum()), 'recurrence')} of "
                f"{subjects(self.people.ids[spells.subject[early]])} in {name}, at or before entry. No death is "
                "dropped. If they came after entry, move them later, as by half the unit of recording."
            )
        return spells


def _require_times(people: Sheet, role: str) -> None:
    """A pair written as a list, as TOML must write it, is two columns of times."""
    if np.array_equal(np.unique(people.values[role]), [0, 1]):
        name = people.roles[role]
        raise DataError(
            f"Column {name!r} is listed in events= as times, but holds only 0 and 1. If it says whether another "
            f'column is an event\'s time, give the two as a pair within the list: [["time", "{name}"]].'
        )

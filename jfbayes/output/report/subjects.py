"""The report's section on who was studied."""

import numpy as np

from jfbayes import display
from jfbayes.analysis.groups import nested
from jfbayes.data import description
from jfbayes.errors import counted, quoted
from jfbayes.formulas import reading
from jfbayes.interface.methods_text import series
from jfbayes.output.report.document import Block, Heading, Table, grouped, note
from jfbayes.output.report.source import Source
from jfbayes.tables.columns import fold


def finding(source: Source) -> str:
    data, labels = source.data, source.labels
    outcomes = [
        counted(count, "recurrence") if words == "recurrence" else f"{counted(count, 'event')} ({words})"
        for kind, words in enumerate(map(labels.process, getattr(data, "types", ())))
        for count in [int(data.tally[:, kind].sum())]
    ]
    if data.causes:
        outcomes.append(counted(int(data.died.sum()), "death"))
    outcomes += [] if data.reason is None else [counted(int((data.reason >= 0).sum()), "drop-out")]
    median = f"{display.number(np.median(data.exit - data.entry))} {labels.unit or 'units of time'}"
    people = counted(data.n_subjects, "subject")
    return f"The study followed {people} for a median of {median}, and saw {series(outcomes)}."


def section(source: Source, arm: str | None) -> list[Block]:
    """The table has the columns that the model uses."""
    data, study = source.data, source.study
    used = [
        *study.terms.columns(markers=True),
        *study.terms.dropout_columns(),
        *study.terms.optional_columns(),
        *study.imputed,
    ]
    regressions = source.methods.regressions
    used += [column for regression in regressions for column in regression.design.columns]
    clock = {fold(name) for role, name in data.roles.items() if role == "time"}
    names = {fold(name): name for name in data.frame.columns}
    columns = [names[key] for key in map(fold, used) if key in names and key not in clock and names[key] != arm]
    ambiguous = nested(study)  # Their names may repeat in other groups.
    columns = [name for name in columns if name not in ambiguous]
    factors = [
        f
        for regression in regressions
        for name in regression.design.names
        for f in reading.factors(regression.design, name)
    ]
    coded = [names.get(fold(factor.column), "") for factor in factors if factor.level is not None]
    table = description.table(data, arm, columns, source.labels, coded)
    header = [source.labels.group(arm, name) if place else name for place, name in enumerate(table.columns)]
    rows = grouped([(name, level, list(cells)) for (name, level), *cells in table.itertuples()])
    notes = ["Counts are shown with their percentages, which for a level are of those whose value is known."]
    if data.weights is not None:
        notes.append("The figures are not weighted.")
    notes += map(source.relabelled, [*map(quoted, study.notes()), *study.findings(source.fit._draws.typical())])
    return [Heading("Who was studied"), Table(["", *header], rows), *map(note, notes)]

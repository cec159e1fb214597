"""Warning of tables and rows that were taken as one population, though their words differ."""

import numpy as np

from xmort.errors import DataWarning, warn
from xmort.io.options import option_text
from xmort.io.reading.layout.labels import Values, indicator_of
from xmort.io.reading.records import Records, combined
from xmort.io.reading.vocabulary.titles import subject_of
from xmort.kernels.arrays import Bools

_MOST_LABELS = 10


def warn_if_joined(values: Values, records: Records, used: Bools) -> None:
    """Warn if the ``records`` of the ``used`` values join years with different titles or labels."""
    if problem := _unlike_titles(values, records, used) or _unlike_labels(values, records, used):
        warn(f"{records.origin}: {problem}", DataWarning)


def _unlike_titles(values: Values, records: Records, used: Bools) -> str:
    subjects = [subject_of(title.rest or "") for title in values.titles]
    if len(set(subjects) - {""}) < 2:
        return ""
    population = np.full(len(subjects), -1)
    population[values.group[used]] = records.population
    seen: dict[object, str] = {}
    for subject, code, heading, title in zip(
        subjects, population, values.headings, values.titles, strict=True
    ):
        kind = (code, heading.quantity or title.quantity)
        if subject and code >= 0 and seen.setdefault(kind, subject) != subject:
            return (
                f"the tables headed {seen[kind]!r} and {subject!r} were taken as one population. "
                "If they are not, put each in a sheet or a file of its own."
            )
    return ""


def _unlike_labels(values: Values, records: Records, used: Bools) -> str:
    """A message about a column whose label changes with the years and not the ages, or none."""
    columns = values.columns
    for column in columns["text"]:
        labels, by_line = columns.labels(column)
        if len(labels) > _MOST_LABELS or len(set(map(subject_of, labels)) - {""}) < 2:
            continue
        codes, series = by_line[values.line[used]], combined([records.population, records.sex])
        if column == indicator_of(values) or combined([series, codes]).max() == series.max():
            continue
        if combined([curves := records.curves(), codes]).max() == curves.max():
            heading = columns.heading(column)
            return (
                f"the rows of {labels[0]!r} and {labels[1]!r} were taken as years of one "
                f"population. If they are not, pass {option_text('select', {heading: labels[0]})}."
            )
    return ""

"""What a table's years, ages and population mean, as far as the words around it say."""

import re
from pathlib import PurePath

import numpy as np

from xmort.errors import DataWarning, warn
from xmort.io.options import option_text
from xmort.io.reading.layout.labels import Values
from xmort.io.reading.vocabulary.causes import covers_all_diseases
from xmort.io.reading.vocabulary.words import basis_in, fold, is_total, words_for
from xmort.io.reading.vocabulary.years import JANUARY, YEAR_ENDS, year_end_in
from xmort.kernels.arrays import Bools

_BORN_IN = re.compile(r"\b(?:born in|nee?s en|nacid[oa]s en|geboren(?: in)?|born) \d{4}\b")
_CAUTIONS = {
    r"age atteint|age (?:reached|attained) (?:during|in|at the end)|alder vid arets slut"
    r"|age at (?:the )?end of (?:the )?year|leeftijd op 31 december": (
        "counts the age reached during the year, and xmort takes it for an exact age, which is "
        "on average half a year off"
    ),
    r"age next birthday": (
        "counts the age next birthday, and xmort takes it for an exact age, which is on average "
        "half a year off or more"
    ),
}
_PEOPLE = words_for("exposure")
_COUNTED_ON = {
    end: re.compile(rf"{_PEOPLE}\w*? ?(?:\w+ ){{0,6}}{day}|{day}\w*? ?{_PEOPLE}")
    for end, day in YEAR_ENDS.items()
}
_MEAN = re.compile(words_for("mean"))


def is_cohort(values: Values, *, in_folder: bool) -> bool:
    """Whether the years are years of birth. Where the words leave a doubt, warn."""
    columns, table = values.columns, values.columns.table
    sheet = table.scan.sheet
    if columns["births"]:
        return False
    if columns["cohort"]:
        return not columns["year"]
    if (basis := basis_in(sheet.name)) in ("cohort", "period"):
        return basis == "cohort"
    above = table.blocks[0][0][-3:]
    corner = [text for row in above for text in table.scan.texts(sheet.codes[row])]
    said = {basis_in(line) for line in values.title_lines}
    said |= {basis_in(text) for text in corner} - {"period"}
    path = PurePath(sheet.file)
    if not said - {None}:
        said = {basis_in(re.sub(r"\bcoh\b", "cohort", fold(path.name)))}
    doubt = ""
    if "both" in said or {"cohort", "period"} <= said:
        doubt = "both periods and cohorts"
    elif not said - {None}:
        notes = [
            line
            for line in table.footer[:30]
            if re.search("tab|taf|tav|表|basis|rates|figures", fold(line))
        ]
        if "cohort" in map(basis_in, [*notes, path.parent.name if in_folder else ""]):
            doubt = "cohorts in a note or in its folder's name"
        elif any(_BORN_IN.search(fold(text)) for text in [sheet.name, *values.title_lines]):
            doubt = "a year of birth"
    if doubt:
        warn(
            f"{sheet.file} mentions {doubt}. Its years were taken as calendar years; if they are "
            "years of birth, the results are wrong.",
            DataWarning,
        )
    return "cohort" in said and not doubt


def cohorts_among_periods(values: Values) -> Bools:
    """The values of rows marked "cohort", in a column that marks the others "period"."""
    for column in values.columns["text"]:
        labels, by_line = values.columns.labels(column)
        if len(labels) == 2 and set(bases := list(map(basis_in, labels))) == {"cohort", "period"}:
            label = values.columns.table.scan.sheet.label
            warn(f"Cohort tables were left out: some rows of {label}.", DataWarning)
            return by_line[values.line] == bases.index("cohort")
    return np.zeros(len(values.line), dtype=bool)


def warn_of_ages(values: Values) -> None:
    """Warn of ages that are not counted as a life table counts them."""
    words = " ".join(_words_above(values))
    for pattern, caution in _CAUTIONS.items():
        if re.search(pattern, words):
            warn(f"{values.columns.table.scan.sheet.file} {caution}.", DataWarning)


def warn_of_one_cause(values: Values) -> None:
    """Warn of a table of a single cause of death, which would pass for one of all deaths."""
    for column in values.columns["cause"]:
        cause, *others = values.columns.labels(column)[0]
        if not (others or is_total(cause) or covers_all_diseases(cause)):
            warn(
                f"{values.columns.table.scan.sheet.label} has only the cause {cause!r}, and the "
                "life table is of that alone. To say so, pass "
                f"{option_text('select', {values.columns.heading(column): cause})}.",
                DataWarning,
            )


def counted_on(values: Values) -> int:
    """``JANUARY`` or ``DECEMBER`` if the population is said to be counted then, or else 0."""
    columns = values.columns
    stated = {h.quantity or t.quantity for h, t in zip(values.headings, values.titles, strict=True)}
    if "exposure" not in stated and None not in stated:
        return 0
    texts, dates = _words_above(values), []
    if not any(map(_MEAN.search, texts)):
        texts += map(fold, columns.table.footer[:30])
        # In a file of nothing but the population, any such day is that of the count, unless it
        # comes with a year outside the table, as the date of a download does.
        if stated == {"exposure"}:
            dates = [columns.labels(c)[0][0] for c in columns["year"] + columns["unheaded year"]]
            dates.append(columns.heading(int(values.column[0])))
            dates += [t for t in texts if not re.search(r"\d{4}", t) and not _MEAN.search(t)]
    texts = [text for text in texts if not _MEAN.search(text)]
    if any(re.search(r"\bpjan\b", text) for text in texts):
        return JANUARY
    said = [end for end, words in _COUNTED_ON.items() if any(map(words.search, texts))]
    return next(filter(None, [*said, *map(year_end_in, dates)]), 0)


def _words_above(values: Values) -> list[str]:
    table = values.columns.table
    sheet = table.scan.sheet
    above = table.scan.texts(np.unique(sheet.codes[table.blocks[0][0]]))
    return list(
        map(fold, [PurePath(sheet.file).name, sheet.name, *above, *values.title_lines[:20]])
    )

"""A table's numbers in plain units: rates per person, and counts in ones."""

import re
from pathlib import PurePath

import numpy as np

from xmort.errors import ReadError
from xmort.io.life_tables.locate import Codes
from xmort.io.life_tables.options import Settings
from xmort.io.life_tables.records import UNNAMED, Records
from xmort.io.life_tables.shapes import level_of
from xmort.io.life_tables.value_cells import Values
from xmort.io.options import option_text
from xmort.io.sheets import Sheet
from xmort.io.values import AMBIGUOUS, decimal_mark, has_mark, parse_number
from xmort.io.vocabulary.words import COUNTS, IMPROVEMENT, RATES, per_in, quantity_in, unit_in
from xmort.kernels.arrays import Bools, Floats, Ints

# Even over five years of age, and in the worst of times, the young die at lower rates.
_HIGH_WHEN_YOUNG = 0.2
# Nor do adults die at fifty times the usual rates.
_HIGH_LEVEL = 1.7
_DASHES = ("-", "\u2013", "\u2014", "\uff0d")
# The UN's World Population Prospects count in thousands, and their CSV files do not say so.
_UN_HEADINGS = {"LocID", "Location", "Time"}


def in_plain_units(
    values: Values,
    labels: Records,
    which: Bools,
    numbers: Floats,
    quantity: str,
    settings: Settings,
) -> Floats:
    """``which`` of the numbers, all of one quantity, without the scale that the sheet states."""
    sheet = values.table.sheet
    cells, numbers = sheet.codes[values.row[which], values.column[which]], numbers[which]
    if quantity not in RATES and not settings.decimal:
        _check_one_mark(sheet, cells, numbers, labels, which)
    if quantity in COUNTS:
        unit = _stated_beside(values, "unit")[which]
        default = _unit_in_titles(values, numbers, quantity, settings)
        numbers = np.where(np.isnan(unit), default, unit) * numbers
        if quantity == "deaths" and (nil := _nil(numbers, sheet, cells, labels.year[which])).any():
            settings.ledger.assume(sheet.label, "dashes were read as no deaths")
            numbers[nil] = 0
        return numbers
    if quantity not in (*RATES, UNNAMED, IMPROVEMENT):
        return numbers
    worded = np.unique(cells[np.isnan(sheet.plain[cells])])
    is_signed = np.isin(cells, [c for c in worded if re.search("[%‰]", str(sheet.cells[c]))])
    if settings.scale is not None:  # It is applied later, and a cell's own % has been already.
        return numbers * np.where(is_signed, settings.scale, 1)
    per, ages = _stated_beside(values, "per")[which], labels.age[which]
    # A title's "per 100,000" may be about the survivors, so it counts only where it is needed.
    level = level_of(ages, numbers)
    if _is_too_high(numbers, ages, quantity) or (quantity in ("qx", "mx") and level > _HIGH_LEVEL):
        per = np.where(np.isnan(per), _per_in_titles(values, level)[which], per)
        per = np.where(np.isnan(per), _stated_beside(values, "unit")[which], per)  # "qx (in 1000)"
    per = np.where(np.isnan(per) | is_signed, 1, per)
    if quantity == "qx" and per.min() > 1 and _is_per_person(numbers, ages):
        settings.ledger.assume(
            sheet.label,
            f"it says that qx is per {per[0]:,.0f}, but its values are those of one person",
            f"They were taken so. If not, pass {option_text('scale', int(per[0]))}.",
        )
        return numbers
    if scales := " and ".join(f"{scale:,.0f}" for scale in np.unique(per[per != 1])):
        settings.notes.append(f"{sheet.label}: {quantity} is given per {scales}.")
    return numbers / per


def _stated_beside(values: Values, kind: str) -> Floats:
    """The ``per`` or the ``unit`` that each value's own row or column gives, or NaN."""
    columns, parse = values.columns, per_in if kind == "per" else unit_in
    scales = values.spread([getattr(heading, kind) or np.nan for heading in values.headings])
    for column in columns["text"] + columns["multiplier"]:
        labels, by_line = columns.labels(column)
        # SDMX gives a multiplier as its power of ten.
        is_power = kind == "unit" and column in columns["multiplier"]
        powers = {str(n): 10**n for n in range(1, 10) if is_power}
        stated = [powers.get(text) or parse(text) for text in labels] if len(labels) < 200 else []
        if any(stated):
            beside = np.array(stated, dtype=float)[by_line[values.line]]
            scales = np.where(np.isnan(scales), beside, scales)
    return scales


def _check_one_mark(
    sheet: Sheet, cells: Codes, numbers: Floats, labels: Records, which: Bools
) -> None:
    """Refuse counts like ``99.827`` and ``987`` in a file whose other decimals have a point."""
    codes, firsts = np.unique(cells, return_index=True)
    written = [sheet.cells[code] for code in codes.tolist()]
    marked = next((i for i, cell in enumerate(written) if has_mark(cell)), None)
    if marked is None or (mark := decimal_mark(written, ";")) is None:
        return
    if parse_number(written[marked], mark) not in (None, numbers[firsts[marked]]):
        place = labels.place(np.flatnonzero(which)[firsts[marked]])
        raise ReadError(f"{place}: {written[marked]!r} {AMBIGUOUS}")


def _per_in_titles(values: Values, level: float) -> Floats:
    """Each value's scale. Of several in the titles and notes, the one that suits its ``level``."""
    table, titled = values.table, [title.per for title in values.titles]
    lines = [*values.title_lines, *table.footer, *table.remarks]
    scales = list(filter(None, [*titled[:1], *map(per_in, lines)]))
    nearest = min(scales, key=lambda per: abs(np.log10(per) - level), default=np.nan)
    # Stacked tables may each state their own.
    are_several = len(set(titled) - {None}) > 1
    return values.spread([per if per and are_several else nearest for per in titled])


def _is_per_person(qx: Floats, ages: Ints) -> bool:
    """Whether probabilities have lost their stated scale, as percent-formatted cells do."""
    is_usual = np.nanmax(qx, initial=0) <= 1 and abs(level_of(ages, qx)) < 0.8
    return bool(is_usual and (qx[ages >= 75] > 0.02).any())


def _is_too_high(rates: Floats, ages: Ints, quantity: str) -> bool:
    """Whether a column as a whole cannot be per person. One odd age does not make it so."""
    ages_above = np.unique(ages[rates > (1 if quantity in ("qx", "px") else 2)])
    young = rates[(ages >= 5) & (ages < 45) & (rates > 0)]
    is_high_when_young = quantity != "px" and young.size and np.median(young) > _HIGH_WHEN_YOUNG
    return len(ages_above) > 1 or bool(is_high_when_young)


def _unit_in_titles(values: Values, counts: Floats, quantity: str, settings: Settings) -> float:
    """A title's or a note's "in thousands" counts if it is about this quantity."""
    title, table = values.titles[0], values.table
    label = table.sheet.label
    if any(heading.unit for heading in values.headings):
        return 1
    if title.unit and title.quantity == quantity:
        return title.unit
    is_alone = set(values.nearest("quantity")) <= {quantity, None}
    around = [*values.title_lines, *table.footer, table.sheet.name]
    for line in [*around, *table.remarks, PurePath(table.sheet.file).name]:
        if (unit := unit_in(line)) and not re.search("round|nearest", line):
            subject = quantity_in(line) or (quantity if is_alone and line in around else None)
            if subject == quantity:
                name = f"{unit:,.0f}s" if unit > 1 else "parts of a year"
                settings.notes.append(f"{label}: {quantity} is given in {name}.")
                return unit
            if not subject and line in around and (counts % 1 > 0).any():
                settings.ledger.assume(
                    label,
                    f"the counts were taken to be in ones, though it says {line[:80]!r}",
                    "If not, put the unit in each column's heading, as in 'Deaths (thousands)'.",
                )
    if table.top and set(table.scan.line(table.top[-1])) >= _UN_HEADINGS and (counts % 1 > 0).any():
        settings.ledger.assume(label, "counts in the UN's layout were taken to be in thousands")
        return 1000
    return 1


def _nil(deaths: Floats, sheet: Sheet, cells: Codes, years: Ints) -> Bools:
    """Dashes among deaths that hold no zeros. A year of nothing but dashes stays missing."""
    dashes = [code for code in np.unique(cells[np.isnan(deaths)]) if sheet.cells[code] in _DASHES]
    is_dash = np.isin(cells, dashes) & ~(deaths == 0).any()
    return is_dash & np.isin(years, years[deaths > 0]) if dashes else is_dash

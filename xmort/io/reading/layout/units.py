"""A table's values as numbers: per person, and counted in ones."""

import re

import numpy as np

from xmort.errors import DataWarning, ReadError, warn
from xmort.io.life_tables.options import Settings
from xmort.io.options import option_text
from xmort.io.reading.layout.labels import Values
from xmort.io.reading.layout.scan import Codes
from xmort.io.reading.records import UNNAMED
from xmort.io.reading.vocabulary.quantities import RATES, quantity_in
from xmort.io.reading.vocabulary.shapes import level_of
from xmort.io.reading.vocabulary.words import per_in, unit_in
from xmort.io.sheets import Sheet
from xmort.io.values import CellValue, decimal_mark, parse_number
from xmort.kernels.arrays import Bools, Floats, Ints

# Even over five years of age, and in the worst of times, the young die at lower rates.
_HIGH_WHEN_YOUNG = 0.2
_AMBIGUOUS = (
    "may have decimals or thousands. Say which mark is the decimal one with decimal='.' or "
    "decimal=',' (--decimal)."
)


def numbers_of(values: Values, cells: Codes, settings: Settings) -> Floats:
    """The number in each of ``cells``. One that is unreadable is named."""
    numbers, is_read = np.full(len(cells), np.nan), cells > 0
    sheet = values.columns.table.scan.sheet
    numbers[is_read] = sheet.values(values.row[is_read], values.column[is_read], settings.decimal)
    return numbers


def check_one_mark(values: Values, cells: Codes, numbers: Floats, ours: Bools) -> None:
    """Refuse counts like ``99.827`` and ``987`` in a file whose other decimals have a point."""
    sheet = values.columns.table.scan.sheet
    codes, firsts = np.unique(cells[ours], return_index=True)
    written = [sheet.cells[code] for code in codes.tolist()]
    if not any(map(_has_mark, written)) or (mark := decimal_mark(written, ";")) is None:
        return
    for cell, first in zip(written, np.flatnonzero(ours)[firsts], strict=True):
        if _has_mark(cell):
            if parse_number(cell, mark) not in (None, numbers[first]):
                place = sheet.place(values.row[first], values.column[first])
                raise ReadError(f"{place}: {cell!r} {_AMBIGUOUS}")
            return


def _has_mark(cell: CellValue) -> bool:
    return isinstance(cell, str) and not cell.isdigit() and bool(re.search("[0-9][.,][0-9]", cell))


def in_plain_units(
    numbers: Floats,
    ages: Ints,
    ours: Bools,
    quantity: str,
    values: Values,
    units: tuple[Floats, Floats],
    settings: Settings,
) -> Floats:
    """``ours`` of the numbers, which are all of ``quantity``, without their stated scale."""
    numbers, per, unit = numbers[ours], units[0][ours], units[1][ours]
    if quantity in ("deaths", "exposure"):
        return np.where(np.isnan(unit), _unit_in_titles(values, quantity, settings), unit) * numbers
    if quantity not in (*RATES, UNNAMED) or settings.scale is not None:
        return numbers
    table = values.columns.table
    cells = table.scan.codes[values.row[ours], values.column[ours]]
    written = np.unique(cells[np.isnan(table.scan.sheet.plain[cells])])
    has_sign = [code for code in written if re.search("[%‰]", str(table.scan.sheet.cells[code]))]
    # A title's "per 100,000" may be about the survivors, so it counts only where it is needed.
    if _is_too_high(numbers, ages[ours], quantity):
        stated = _scale_in_titles(values, level_of(ages[ours], numbers))[ours]
        per = np.where(np.isnan(per), stated, per)
        per = np.where(np.isnan(per), unit, per)  # "qx (in 1000)"
    per = np.where(np.isnan(per) | np.isin(cells, has_sign), 1, per)
    if quantity == "qx" and per.min() > 1 and _is_per_person(numbers, ages[ours]):
        warn(
            f"{table.scan.sheet.label} says that qx is per {per[0]:,.0f}, but its values are those "
            f"of one person, and were taken so. If not, pass {option_text('scale', int(per[0]))}.",
            DataWarning,
        )
        return numbers
    if scales := sorted(set(np.unique(per)) - {1}):
        listed = " and ".join(f"{scale:,.0f}" for scale in scales)
        settings.notes.append(f"{table.scan.sheet.label}: {quantity} is given per {listed}.")
    return numbers / per


def _scale_in_titles(values: Values, level: float) -> Floats:
    """Each value's scale. Of several in the titles and notes, the one that suits its ``level``."""
    table = values.columns.table
    lines = [*values.title_lines, *table.footer, *table.remarks, *table.scan.sheet.notes]
    own = [title.per for title in values.titles]
    scales = list(filter(None, [*own[:1], *map(per_in, lines)]))
    nearest = min(scales, key=lambda per: abs(np.log10(per) - level), default=np.nan)
    # Stacked tables may each state their own.
    return values.spread([per if per and len(set(own) - {None}) > 1 else nearest for per in own])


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


def _unit_in_titles(values: Values, quantity: str, settings: Settings) -> float:
    """A title's or a note's "in thousands" counts if it is about this quantity."""
    title, table = values.titles[0], values.columns.table
    if any(heading.unit for heading in values.headings):
        return 1
    if title.unit and title.quantity == quantity:
        return title.unit
    is_alone = {heading.quantity or title.quantity for heading in values.headings} <= {
        quantity,
        None,
    }
    own = [*values.title_lines, *table.footer]
    for line in [*own, *table.remarks, *table.scan.sheet.notes]:
        is_ours = quantity_in(line) == quantity or (
            is_alone and not quantity_in(line) and line in own
        )
        if (unit := unit_in(line)) and is_ours and not re.search("round|nearest", line):
            settings.notes.append(f"{table.scan.sheet.label}: {quantity} is given in {unit:,.0f}s.")
            return unit
    return 1


def count_dashes_as_zero(deaths: Floats, sheet: Sheet, cells: Codes, years: Ints) -> None:
    """Read dashes among deaths as 0, in place. A year of nothing but dashes stays missing."""
    missing = np.unique(cells[np.isnan(deaths)])
    dashes = [code for code in missing if sheet.cells[code] in ("-", "\u2013", "\u2014", "\uff0d")]
    nil = np.isin(cells, dashes) & np.isin(years, years[deaths > 0])
    if nil.any() and not (deaths == 0).any():
        deaths[nil] = 0
        warn(f"{sheet.label}: {nil.sum()} dashes were read as no deaths.", DataWarning)

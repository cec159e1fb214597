"""From the caller's sources to the records that were asked for."""

import os
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from xmort.core.labels import shortlist
from xmort.errors import DataWarning, OptionError, ReadError, XmortError, warn
from xmort.io.life_tables.formats import Source, parts_of
from xmort.io.life_tables.options import Settings
from xmort.io.reading.dataset.age_groups import with_ages_mended, with_open_groups_placed
from xmort.io.reading.dataset.filter import apply_options, no_population, no_years
from xmort.io.reading.layout.advice import advice_for_no_table
from xmort.io.reading.layout.to_records import read_sheet
from xmort.io.reading.records import Records
from xmort.io.reading.vocabulary.quantities import is_bound
from xmort.io.sheets import Sheet

_NO_TABLE = "no table with ages and mortality was found"


def records_in(sources: Sequence[Source], settings: Settings) -> list[Records]:
    """Read every source, then label and select as the options say."""
    if not sources:
        raise OptionError("Give at least one file to read.")
    found: list[Records] = []
    skipped: list[Sheet] = []
    for index, source in enumerate(sources):
        tableless: list[Sheet] = []
        ours = list(_records_of(source, index, settings, tableless))
        if tableless and not ours:
            settings.check_applied()
            name = source if isinstance(source, str | os.PathLike) else type(source).__name__
            for sheet in tableless:
                sheet.check_calculated()
            largest = max(tableless, key=lambda sheet: len(sheet.cells))
            raise ReadError(f"{name}: {_NO_TABLE}. {advice_for_no_table(largest)}")
        found, skipped = found + ours, skipped + tableless
    if not settings.streamed_past or found:
        settings.check_applied()
    for sheet in skipped:
        is_aside = sheet.name == "About" or is_bound(sheet.name)  # As `export` writes them.
        if sheet.holds_numbers() and not is_aside:
            message = f"{sheet.label} holds numbers but was skipped: {_NO_TABLE}."
            warn(f"{message} {advice_for_no_table(sheet)}", DataWarning)
        else:
            settings.notes.append(f"{sheet.label} holds no table.")
    settings.report_encodings(name for records in found for name in records.names)
    settings.ledger.close()
    found = [kept for r in found if len(kept := with_open_groups_placed(with_ages_mended(r)))]
    if not found:
        raise _nothing_kept(sources, settings)
    for records in found:
        _check_complete(records)
    return apply_options(_periods_first(found), settings, len(sources))


def _nothing_kept(sources: Sequence[Source], settings: Settings) -> XmortError:
    """Why no row is left: a long file may have none of those that were asked for."""
    if settings.streamed_years:
        return no_years(settings.streamed_years)
    if settings.streamed_past:
        return no_population(settings.populations[0], settings.streamed_past)
    return ReadError(f"{sources[0]}: {_NO_TABLE}.")


def _records_of(
    source: Source, index: int, settings: Settings, tableless: list[Sheet]
) -> Iterator[Records]:
    for origin, part in parts_of(source, index, settings):
        if isinstance(part, Records):
            yield part
            continue
        settings.ledger.account(part).use(...)
        if found := read_sheet(part, origin, settings):
            yield from found
        else:
            tableless.append(part)


def _periods_first(found: list[Records]) -> list[Records]:
    """Leave out cohort tables, with a warning, if there are period tables too."""
    periods = [records for records in found if not records.is_cohort]
    if 0 < len(periods) < len(found):
        cohorts = dict.fromkeys(str(records.origin) for records in found if records.is_cohort)
        warn(f"Cohort tables were left out: {shortlist(cohorts)}.", DataWarning)
    return periods or found


def _check_complete(records: Records) -> None:
    """Refuse a file whose last year stops at a younger age than all its others reach."""
    age, sex, year = records.age, records.sex, records.year
    if records.is_cohort or np.isinf(records.width[-1]) or age[-1] == age.max():
        return
    peers = records.population == records.population[-1]
    last_row = records.row == records.row[-1]
    curve = year * 4 + sex
    cut = peers & np.isin(curve, curve[last_row])
    if age[-1] >= 80:
        peers &= np.isin(sex, sex[last_row])
    others = pd.Series(age[peers & ~cut]).groupby(curve[peers & ~cut]).max()
    if len(others) and age[cut].max() == age[-1] < others.min():
        raise ReadError(
            f"{records.origin} is truncated: it stops on row {records.row[-1] + 1} at age "
            f"{age[-1]}, but its earlier tables go on to age {others.min()}."
        )

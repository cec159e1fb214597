"""The public readers, and the steps from their sources to records and to a Dataset of columns."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Unpack

import xarray as xr

from xmort.core.labels import shortlist
from xmort.errors import ReadError, TableError, XmortError, no_warnings
from xmort.io.life_tables.advice import advice_for_no_table
from xmort.io.life_tables.assemble import (
    assemble,
    by_birth_year,
    check_complete,
    from_first_age,
    is_by_cohort,
    with_ages_mended,
    with_open_groups_placed,
)
from xmort.io.life_tables.checks import advice_on_scale, suggested_scale
from xmort.io.life_tables.convert import check_usable, counts_in, life_table_of
from xmort.io.life_tables.formats import Source, flattened, parts_of
from xmort.io.life_tables.keys import single_causes
from xmort.io.life_tables.options import Purpose, ReadOptions, Settings, checked
from xmort.io.life_tables.records import Advice, Records, UnstatedError, nonempty
from xmort.io.life_tables.selection import apply_options, no_population, no_years
from xmort.io.life_tables.sheet_records import COHORTS, read_sheet
from xmort.io.life_tables.soa import with_select_labels
from xmort.io.sheets import Sheet
from xmort.io.vocabulary.words import COUNTS, MAKE_A_TABLE, QUANTITIES, is_bound

Sources = Sequence[Source | Sequence[Source]]

_NEEDED = {"table": (*MAKE_A_TABLE, "ex"), "counts": (*COUNTS, "mx"), "columns": QUANTITIES}
_NO_TABLE = "no table with ages and mortality was found"
_TO_SEE_WHY = "To see what it lacks, read it alone."
_MOST_TRIALS = 4


def read(*sources: Source | Sequence[Source], **options: Unpack[ReadOptions]) -> xr.DataArray:
    """Read life tables as their publisher gives them, or as saved from a spreadsheet.

    Deaths are rebuilt from ``qx`` where a file has it; otherwise from deaths with exposures,
    ``mx``, ``lx`` or ``dx``. The options are needed only for what a file does not say.

    Parameters
    ----------
    *sources
        Text files, workbooks, XTbML, NetCDF, Stata, Parquet or R data files, compressed files,
        zip archives, folders, pandas DataFrames or xarray objects. Together they may hold several
        sexes, years and populations.
    sex : str or list of str, optional
        ``"female"``, ``"male"`` or ``"total"``. Selects from a file that holds several, and
        labels one that names none. A list with an item for each source labels them in turn.
    population : str or list of str, optional
        Selects or labels populations in the same way.
    quantity : str or list of str, optional
        Selects or labels the values in the same way: ``"qx"``, ``"mx"``, ``"lx"``, ``"dx"``,
        ``"deaths"`` or ``"exposure"``.
    columns : dict or list, optional
        The heading that has each role, as in ``{"age": "Ikä", "qx": "Vaara"}``. The roles are
        ``year``, ``age``, ``sex``, ``population``, ``value``, the sexes and the quantities. For
        a file with no headings, a list with the role of every column. ``{"age": "Dra*"}`` names
        ages that stand where the star does, as in the headings Dra0, Dra1 and so on.
    sheet : str, int or list, optional
        The sheets of a workbook to read, by name or by position from 0. By default, all that
        are visible and hold a table.
    select : dict, optional
        The label, or a list of labels, to keep of each further key, as in ``{"race": "Asian"}``.
    sum_over : str or list of str, optional
        Further keys over which to add up the counts. A key's own total is used if it has one.
    table : str or int, optional
        Which table to read from a file that holds several, as XTbML and R data can. Of the
        Society of Actuaries' select tables, ``"select"`` reads the select rates with the ultimate
        ones, along ``select_year``.
    scale : float, optional
        What the rates are given per, such as 1000. It replaces whatever the file says.
    decimal : {".", ","}, optional
        The decimal mark, for a file in which ``1,234`` could be read either way.
    encoding : str, optional
        That of a text file, such as ``"cp1250"``. By default it is detected.
    years : tuple of int, optional
        The first and the last year to keep. Either may be None.

    Returns
    -------
    xarray.DataArray
        Shares of deaths that sum to 1 over age, with dimensions ``(sex, year, age)``, and
        ``population`` first if there are several. A period of several years goes by its middle
        year, rounded down. Years that a population lacks are NaN. Where the files name no sex,
        or no year, there is no such dimension. A further key, such as race, is a dimension after
        ``population``. A cohort table has ``birth_year`` in place of ``year``.

    Raises
    ------
    ReadError
        If a file is damaged, ambiguous, or holds no mortality.
    TableError
        If its values cannot be those of a life table.
    TooLargeError
        If it is beyond a size limit.

    Examples
    --------
    >>> frame = pd.DataFrame({"age": [80, 81, 82], "qx": [0.5, 0.5, 1.0]})
    >>> xmort.read(frame).values.tolist()
    [0.5, 0.25, 0.25]
    """
    return Reading.of(sources, options, "table").life_table()[0]


def read_counts(*sources: Source | Sequence[Source], **options: Unpack[ReadOptions]) -> xr.Dataset:
    """Read deaths and exposures, which the models that weigh each age by its deaths need.

    Parameters
    ----------
    *sources, **options
        As for :func:`xmort.read`. Beside death rates, either the deaths or the exposures will do.

    Returns
    -------
    xarray.Dataset
        ``deaths`` and ``exposure``, with the dimensions that :func:`xmort.read` gives. Nothing
        is smoothed. A year that has only one of the two, or too few ages to make a life table, is
        NaN, with a warning. Causes of death are a dimension; where one lacks a row that others
        have, its deaths are 0, with a warning. A population on 1 January is averaged with the
        next year's.

    Examples
    --------
    >>> frame = pd.DataFrame({"age": [60, 61], "deaths": [8, 9], "exposure": [1000, 990]})
    >>> xmort.read_counts(frame).deaths.values.tolist()
    [8.0, 9.0]
    """
    return Reading.of(sources, options, "counts").counts()


def read_table(*sources: Source | Sequence[Source], **options: Unpack[ReadOptions]) -> xr.Dataset:
    """Read a file's own columns, without making a life table of them.

    Parameters
    ----------
    *sources, **options
        As for :func:`xmort.read`.

    Returns
    -------
    xarray.Dataset
        Whichever of ``qx``, ``mx``, ``px``, ``ax``, ``lx``, ``dx``, ``Lx``, ``Tx``, ``ex``,
        ``deaths`` and ``exposure`` the files hold. Nothing is filled or smoothed, but rates given
        per 1,000 are per person and counts given in thousands are in ones. In a cohort table,
        ``year`` is the year of birth and each variable's ``basis`` attribute is ``"cohort"``.

    Examples
    --------
    >>> frame = pd.DataFrame({"age": [60, 61], "qx per 1000": [8.0, 9.0]})
    >>> xmort.read_table(frame).qx.values.tolist()
    [0.008, 0.009]
    """
    return Reading.of(sources, options, "columns").columns


class Reading:
    """The records in some sources, and their columns as a Dataset."""

    def __init__(self, sources: list[Source], settings: Settings, needed: Sequence[str]) -> None:
        self.settings, self.records = settings, _records_in(sources, settings)
        self.files = list(dict.fromkeys(records.origin.file for records in self.records))
        self.name = shortlist(self.files, 2)
        self.advice = next((records.advice for records in self.records if records.advice), None)
        held = {name for records in self.records for name in records.values}
        if "ex" in needed and "ex" not in held and "Lx" not in needed:
            needed = (*needed, "Lx", "Tx", "ax")  # These too give the open group's rate.
        # Without any needed quantity, the others are kept so that the error can name them.
        needed = QUANTITIES if held.isdisjoint(needed) else needed
        self.columns = with_select_labels(assemble(self.records, settings, needed), settings)
        if settings.purpose != "columns":
            self.columns = from_first_age(self.columns, self.name, settings.ledger)
        if settings.purpose == "counts":
            # Without its label, one cause's deaths would pass for all deaths.
            self.columns = self.columns.assign_coords(single_causes(self.records))
        named = (labels for r in self.records for labels in (r.names, *r.keys.values()))
        settings.report_encodings(label for labels in named for label in labels)
        settings.ledger.close()

    @classmethod
    def of(
        cls, sources: Sources, options: ReadOptions, purpose: Purpose, needed: Sequence[str] = ()
    ) -> Reading:
        """Read the sources. A refusal that options can settle names all that are needed."""
        settings, flat = checked(options, purpose), flattened(sources)
        with settings.naming_encodings():
            try:
                return cls(flat, settings, needed or _NEEDED[purpose])
            except UnstatedError as refusal:
                advice = _completed(refusal.advice, flat, options, purpose)
                raise ReadError(f"{refusal.cause} {advice}") from None

    def life_table(self) -> tuple[xr.DataArray, list[str]]:
        """The life table, and the quantities that it was made from."""
        check_usable(self.columns, self.name, self.advice)
        with self._naming_files():
            table, used = life_table_of(self.columns, self.name, self.settings)
        credit = "; ".join(dict.fromkeys(filter(None, self.settings.credits)))
        deaths = replace(table, source=credit or None).to_xarray()
        return by_birth_year(deaths) if is_by_cohort(self.columns) else deaths, used

    def counts(self) -> xr.Dataset:
        """The deaths and exposures."""
        with self._naming_files():
            return counts_in(self.columns, self.name, self.advice)

    @contextmanager
    def _naming_files(self) -> Iterator[None]:
        try:
            yield
        except TableError as error:
            advice = advice_on_scale(self.columns, self.settings.scale or 1)
            raise TableError(f"{self.name}: {error}{advice}") from error


def _completed(advice: Advice, sources: list[Source], options: Any, purpose: Purpose) -> Advice:
    """Follow ``advice``, and add to it whatever the reader would ask for next."""
    advice = _joined(Advice(advice.headings), advice, options)
    for _ in range(_MOST_TRIALS if advice.options else 0):
        try:
            with no_warnings():
                settings = checked(options | advice.options, purpose)
                reading = Reading(sources, settings, _NEEDED[purpose])
        except UnstatedError as refusal:
            earlier, advice = advice, _joined(advice, refusal.advice, options)
            if advice.options != earlier.options:
                continue
        except XmortError:
            pass  # Another fault, which no option settles.
        else:
            per = suggested_scale(reading.columns) if {"qx", "mx"} & set(reading.columns) else 1
            if per > 1 and settings.scale is None:
                advice = replace(advice, options=advice.options | {"scale": int(per)})
        break
    return advice


def _joined(first: Advice, second: Advice, stated: dict[str, Any]) -> Advice:
    """Both pieces of advice. Their ``columns=`` keeps the roles that were ``stated`` already."""
    options = first.options | second.options
    earlier = first.options.get("columns") or checked({"columns": stated.get("columns")}).roles
    if isinstance(earlier, dict) and isinstance(options.get("columns"), dict):
        options["columns"] = earlier | options["columns"]
    remark = " ".join(dict.fromkeys([first.remark, second.remark])).strip()
    return Advice(first.headings or second.headings, options, remark)


def _records_in(sources: list[Source], settings: Settings) -> list[Records]:
    """Read every source, then label and select as the options say."""
    ledger = settings.ledger
    parts = [
        r for index, source in enumerate(sources) for r in _records_of(source, index, settings)
    ]
    if parts or not settings.streamed_past:
        settings.check_applied()
    if not (parts := nonempty(with_open_groups_placed(with_ages_mended(r), ledger) for r in parts)):
        # A long file may have none of the rows that were asked for.
        if settings.streamed_years:
            raise no_years(settings.streamed_years)
        if settings.streamed_past:
            raise no_population(settings.populations[0], settings.streamed_past)
        raise ReadError(f"{sources[0]}: {_NO_TABLE}.")
    for records in parts:
        check_complete(records)
    if not all(records.is_cohort for records in parts):
        parts = nonempty(records.without(records.is_cohort, COHORTS, ledger) for records in parts)
    return apply_options(parts, settings, len(sources))


def _records_of(source: Source, index: int, settings: Settings) -> list[Records]:
    parts: list[Records] = []
    skipped: list[Sheet] = []
    for origin, part in parts_of(source, index, settings):
        if isinstance(part, Records):
            parts.append(part)
        elif in_sheet := read_sheet(part, origin, settings):
            parts += in_sheet
        elif is_bound(part.name):
            settings.ledger.account(part).pass_over(..., "the ends of intervals were not needed")
        else:
            skipped.append(part)
            settings.ledger.pass_over_sheet(part, f"skipped, since {_NO_TABLE}", _TO_SEE_WHY)
    if skipped and not parts:
        settings.check_applied()
        for sheet in skipped:
            sheet.check_calculated()
        name = source if isinstance(source, str | os.PathLike) else type(source).__name__
        largest = max(skipped, key=lambda sheet: len(sheet.cells))
        raise UnstatedError(f"{name}: {_NO_TABLE}.", advice_for_no_table(largest))
    return parts

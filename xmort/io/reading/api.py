"""The public readers."""

from collections.abc import Sequence
from typing import Unpack

import xarray as xr

from xmort.io.life_tables.options import ReadOptions, checked
from xmort.io.reading.pipeline import Reading
from xmort.io.reading.sources import Source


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
        a file with no headings, a list with the role of every column.
    sheet : str, int or list, optional
        The sheets of a workbook to read, by name or by position from 0. By default, all that
        are visible and hold a table.
    select : dict, optional
        The label, or a list of labels, to keep of each further key, as in ``{"race": "Asian"}``.
    sum_over : str or list of str, optional
        Further keys over which to add up the counts. A key's own total is used if it has one.
    table : str or int, optional
        Which table to read from a file that holds several, as XTbML and R data can.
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
    """
    return Reading(sources, checked(options, "table")).life_table()[0]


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
        is filled or smoothed. A year that has only one of the two, or too few ages to make a
        life table, is NaN, with a warning. Causes of death are a dimension, and a population on
        1 January is averaged with the next year's.
    """
    return Reading(sources, checked(options, "counts")).counts()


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
    """
    return Reading(sources, checked(options)).columns

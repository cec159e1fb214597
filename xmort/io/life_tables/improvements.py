"""Reading a scale of mortality improvements."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Unpack

import numpy as np
import xarray as xr

from xmort.core.labels import IMPROVEMENT, LARGEST_TYPICAL, label_scale, shortlist
from xmort.errors import ReadError, warn
from xmort.io.life_tables.assemble import assemble
from xmort.io.life_tables.formats import Source, flattened, parts_of
from xmort.io.life_tables.options import ReadOptions, Settings, checked
from xmort.io.life_tables.records import Origin, Records
from xmort.io.life_tables.selection import apply_options
from xmort.io.life_tables.sheet_records import read_sheet
from xmort.io.options import PANDAS
from xmort.io.sheets import Sheet
from xmort.io.vocabulary.words import LONG_NAMES
from xmort.kernels.arrays import Ints

_IN_PERCENT = re.compile(r"(?<![0-9])(?<![0-9] )(?:%|per ?cent)", re.IGNORECASE)
_LEAST_PLAUSIBLE = 5e-4
_UP_TO = re.compile(r"^(?:≤|<=) ?(?=[0-9]+$)")


def read_improvements(
    *files: Source | Sequence[Source], **options: Unpack[ReadOptions]
) -> xr.DataArray:
    """Read a scale of yearly falls in ``q``, for :func:`project`.

    Parameters
    ----------
    *files
        Scales from the Society of Actuaries' library, as XTbML or as its CSV export; or tables
        by age in any format that :func:`xmort.read` takes, with any sexes and years.
    **options
        As for :func:`xmort.read`. ``scale=100`` says that the values are percentages.

    Returns
    -------
    xarray.DataArray
        Fractions, positive where mortality falls, by ``(sex, year, age)`` or those of them that
        the files have. Where one sex has fewer years or ages, its last year and end ages continue.
        The years before its first are NaN.

    Raises
    ------
    ReadError
        If a file is damaged, holds something else, or lacks a value.

    Examples
    --------
    >>> frame = pd.DataFrame({"Age": [60, 61, 62], "Improvement (%)": [1.5, 1.25, 1.0]})
    >>> xmort.read_improvements(frame).values.tolist()
    [0.015, 0.0125, 0.01]
    """
    settings, sources = checked(options, "scale"), flattened(files)
    with settings.naming_encodings():
        parts = [r for at, source in enumerate(sources) for r in _records_in(source, at, settings)]
    settings.check_applied()
    name = shortlist(dict.fromkeys(records.origin.file for records in parts), 2)
    parts = apply_options(list(map(_by_single_age, parts)), settings, len(sources))
    scale = assemble(parts, settings, [IMPROVEMENT])[IMPROVEMENT].reset_coords(drop=True)
    settings.report_encodings(label for records in parts for label in records.names)
    settings.ledger.close()
    if scale.sizes.get("year") == 1:
        # It would continue anyway, and is more often the year in a scale's name.
        scale = scale.squeeze("year", drop=True)
    scale = label_scale(_with_ends_continued(scale, name))
    _check_values(scale, name)
    credit = "; ".join(filter(None, settings.credits))
    return scale.assign_attrs(source=credit) if credit else scale


def _records_in(source: Source, index: int, settings: Settings) -> list[Records]:
    parts: list[Records] = []
    for origin, part in parts_of(source, index, settings):
        parts += [part] if isinstance(part, Records) else _sheet_records(part, origin, settings)
    if not parts:
        settings.check_applied()
        name = source if isinstance(source, str | os.PathLike) else type(source).__name__
        raise ReadError(
            f"{name}: no improvements by age were found. Head the columns `age` and `improvement`, "
            f"with `sex` and `year` if it has them, or name them with columns=. {PANDAS}"
        )
    return parts


def _sheet_records(sheet: Sheet, origin: Origin, settings: Settings) -> Iterator[Records]:
    says_percent = any(_IN_PERCENT.search(cell) for cell in sheet.cells if isinstance(cell, str))
    cells = [_UP_TO.sub("", cell) if isinstance(cell, str) else cell for cell in sheet.cells]
    parts = read_sheet(replace(sheet, cells=cells, notes=()), origin, settings)
    if not parts:
        if sheet.holds_data():
            sheet.check_calculated()
        settings.ledger.pass_over_sheet(sheet, "skipped, since it holds no scale by age")
    scales = [records for records in parts if IMPROVEMENT in records.values]
    for records in scales or parts:
        if (rates := records.values.get(IMPROVEMENT)) is None:
            held = " and ".join(LONG_NAMES[quantity] for quantity in records.values)
            raise ReadError(
                f"{origin} seems to hold {held}. If it has rates of improvement, head them "
                "`improvement`, or name their heading as `value`, or as a sex, with columns=."
            )
        if records.is_cohort:
            raise ReadError(f"{origin} is by year of birth, and a scale is by calendar year.")
        # A heading's unit has been applied. A title's may be about something else.
        is_large = (abs(rates) > LARGEST_TYPICAL).mean() > 0.1
        in_percent = says_percent and is_large and settings.scale is None
        yield replace(records, values={IMPROVEMENT: rates / 100 if in_percent else rates})


def _by_single_age(records: Records) -> Records:
    """A rate for a band such as 60-64 holds at each of its ages."""
    widths = np.where(np.isfinite(records.width), np.maximum(records.width, 1), 1).astype(np.int64)
    bands = np.repeat(np.arange(len(records)), widths)
    records = records.holding({IMPROVEMENT: records.values[IMPROVEMENT][bands]}, bands)
    within = np.arange(len(bands)) - np.searchsorted(bands, bands)
    return replace(records, age=records.age + within, width=np.full(len(bands), np.nan))


def _with_ends_continued(scale: xr.DataArray, name: str) -> xr.DataArray:
    """Fill the ages and late years that a sex lacks; refuse any gap after its first year."""
    was_missing = scale.isnull()
    for dim, other in (("age", "year"), ("year", "age")):
        if dim in scale.dims and scale.isnull().any():
            held = scale.notnull().any(other) if other in scale.dims else scale.notnull()
            position = xr.DataArray(np.arange(scale.sizes[dim]), dims=dim)
            known = position.where(held)
            first = known.min(dim).fillna(0) if dim == "age" else 0
            nearest = position.clip(first, known.max(dim).fillna(0)).astype(np.int64)
            at = nearest.variable.set_dims(scale.sizes).transpose(*scale.dims).values
            scale = scale.copy(data=np.take_along_axis(scale.values, at, scale.get_axis_num(dim)))
    is_missing = ~(abs(scale) < np.inf)
    if "year" in scale.dims:
        has_started = scale.notnull().any("age").cumsum("year") > 0
        is_missing &= has_started | ~has_started.any("year")
    if (missing := np.argwhere(is_missing.values)).size:
        raise ReadError(f"{name} has no improvement for {_place(scale, missing[0])}.")
    if (continued := np.argwhere((was_missing & scale.notnull()).values)).size:
        warn(
            f"{name} lacks {len(continued):,} improvements, the first for "
            f"{_place(scale, continued[0])}. Those of the nearest age or of the last year were "
            "continued. Is it complete?"
        )
    return scale


def _place(scale: xr.DataArray, position: Ints) -> str:
    cell = scale[tuple(position)]
    return ", ".join(f"{dim} {cell[dim].item()}" for dim in scale.dims)


def _check_values(scale: xr.DataArray, name: str) -> None:
    typical, lowest, highest = float(abs(scale).median()), float(scale.min()), float(scale.max())
    if typical > LARGEST_TYPICAL or highest >= 1:
        raise ReadError(
            f"{name} has values from {lowest:g} to {highest:g}, too large for yearly improvements. "
            "If they are percentages, pass scale=100. If they are factors on q, they are no scale."
        )
    if 0 < max(highest, -lowest) < _LEAST_PLAUSIBLE:
        warn(
            f"{name} has no improvement beyond {_LEAST_PLAUSIBLE:.2%} a year. If its heading says "
            "% and its values are fractions, pass scale=1."
        )
    if (highest <= 0 and lowest < 0) or (scale < 0).mean() > 0.75:
        warn(
            f"{name} has few or no rates above 0, which means that mortality rises. If it gives "
            "the change in q and not its fall, project with the negative of this scale."
        )

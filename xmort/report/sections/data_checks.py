"""The report's account of the data."""

import numpy as np
import xarray as xr

from xmort import plot
from xmort.core.labels import spans, year_step
from xmort.io.reading.inspection import Inspection
from xmort.report.html import Block, HtmlCell, HtmlTable, KeyValues, SideBySide, Text, render_panel
from xmort.report.places import Places
from xmort.schema.counts import counts_of

_COUNTS = {"n_zeros": "Zeros replaced", "n_repaired": "Forecast years repaired"}


def data_blocks(
    table: xr.DataArray, forecast: xr.Dataset | None, places: Places, inspection: Inspection | None
) -> list[Block]:
    """What was read, and what had to be done to it."""
    years, ages, step = table["year"].values, table["age"].values, year_step(table)
    facts = {
        "Years": spans(years, step) + (f", in steps of {step}" if step > 1 else ""),
        "Ages": f"{ages[0]} to {ages[-1]}+, "
        + ("by single years" if (np.diff(ages) == 1).all() else f"in {len(ages)} groups"),
    }
    if inspection is not None:
        modelled = facts["Ages"]
        facts = {heading: "\n".join(lines) for heading, lines in inspection.summary().items()}
        facts["Ages modelled"] = modelled
    if forecast is not None:
        counted = counts_of(forecast) is not None
        facts["Model's input"] = "deaths and exposures" if counted else "life tables"
    return [
        KeyValues(facts),
        Text(
            "Every year's deaths were checked to be finite, not negative and complete over the "
            "ages, with no age group lost or repeated."
        ),
        _by_series(table, forecast, places),
    ]


def observed_blocks(table: xr.DataArray, places: Places) -> list[Block]:
    """What can be shown of a table that cannot be forecast."""
    if not places.fully_pictured:
        fans = [(p.titled("Life expectancy"), plot.fan, p.of(table)) for p in places.populations]
        return [SideBySide([render_panel(*fan) for fan in fans])]
    return [
        SideBySide(
            [
                render_panel(place.titled("Life expectancy"), plot.fan, place.of(table)),
                render_panel(place.titled("Deaths in each year"), plot.rainbow, place.of(table)),
            ]
        )
        for place in places.series
    ]


def _by_series(table: xr.DataArray, forecast: xr.Dataset | None, places: Places) -> HtmlTable:
    step, rows = year_step(table), []
    for place in places.series:
        known = table["year"].values[place.of(table).notnull().all("age").values]
        gaps = {*range(known[0], known[-1], step)} - {*known.tolist()} if known.size else set()
        row = [place.name or "All", f"{known[0]}-{known[-1]}" if known.size else "none"]
        row.append(spans(gaps, step) or "none")
        if forecast is not None:
            one = place.of(forecast)
            lighter = one["training_year"].values[one["year_weight"].values < 1]
            row += [spans(lighter, step) or "none", *(str(int(one[name])) for name in _COUNTS)]
        rows.append([HtmlCell(text) for text in row])
    headings = ["Series", "Years", "Missing years"]
    if forecast is not None:
        headings += ["Years down-weighted", *_COUNTS.values()]
    return HtmlTable("What each series has, and what was done to it", headings, rows, n_labels=4)

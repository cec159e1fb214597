"""A forecast's life expectancy as text: by year, and as a league table of populations."""

import math

import xarray as xr

import xmort
from xmort.cli.printing.tables import as_frame, print_table, seed_note
from xmort.core.labels import usual_ages
from xmort.schema.results import settings_of, training_of

_ROWS_OF_YEARS = 3
_MOST_POPULATIONS_BY_YEAR = 4


def life_expectancies(result: xr.Dataset) -> xr.Dataset:
    """At birth and at 65, in a few of the forecast years; lazy if the forecast is."""
    last = result.sizes["year"]
    rows = sorted({0, *(max(last * i // _ROWS_OF_YEARS - 1, 0) for i in range(_ROWS_OF_YEARS + 1))})
    shown, attrs = result.isel(year=rows), {}
    if "paths" in shown:
        shown = shown.isel(level=-1)
        attrs["level"] = shown["level"].item()
    columns = {}
    for age in usual_ages(result["age"].values):
        expectancy = xmort.life_expectancy(shown, age=age).reset_coords(drop=True)
        for part, values in expectancy.items():
            columns[f"e{age}" if part == "point" else f"e{age} {part}"] = values
    return xr.Dataset(columns, attrs=attrs)


def print_life_expectancy(
    result: xr.Dataset, expectancies: xr.Dataset, total: xr.Dataset | None = None
) -> None:
    """``total`` is that of all the populations together."""
    basis = f"model {settings_of(result)['model']}, from {int(result['origin'])}"
    if "level" in expectancies.attrs:
        basis += f", with {expectancies.attrs['level']:g}% intervals"
    basis += seed_note(result)
    n_populations = math.prod(n for d, n in expectancies.sizes.items() if d not in ("sex", "year"))
    if n_populations <= _MOST_POPULATIONS_BY_YEAR:
        print_table(as_frame(expectancies, "year"), f"Life expectancy: {basis}", decimals=2)
    if total is not None:
        print_table(as_frame(total, "year"), f"All populations together: {basis}", decimals=2)
    if n_populations > 1:
        _print_league(result, expectancies.isel(year=-1), basis)


def _print_league(result: xr.Dataset, ahead: xr.Dataset, basis: str) -> None:
    """Within each sex, the populations from the longest lived in the last forecast year."""
    origin, year = int(result["origin"]), int(ahead["year"])
    observed = training_of(result).sel(year=origin)
    columns = {}
    for age in usual_ages(result["age"].values):
        columns[f"e{age} {origin}"] = xmort.life_expectancy(observed, age).reset_coords(drop=True)
        for name in map(str, ahead.data_vars):
            if name.split()[0] == f"e{age}":
                columns[f"{name} {year}" if name == f"e{age}" else name] = ahead[name]
    frame = as_frame(xr.Dataset(columns))
    ranked_by = frame.columns[1]
    frame = frame.sort_values(ranked_by, ascending=False, kind="stable").reset_index()
    for sex, league in frame.groupby("sex") if "sex" in frame else [("", frame)]:
        league = league.drop(columns="sex", errors="ignore")
        league.insert(0, "rank", range(1, len(league) + 1))
        title = ", ".join(filter(None, [f"League table of life expectancy in {year}", str(sex)]))
        print_table(league, f"{title}: {basis}", decimals=2)

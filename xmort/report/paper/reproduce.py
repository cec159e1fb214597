"""``reproduce``."""

import os
from pathlib import Path

import pandas as pd
import xarray as xr

from xmort.errors import ArchiveError, DataWarning, OptionError, warn
from xmort.forecasting.diagnostics import diagnose
from xmort.io.spreadsheets import write_tables
from xmort.report.html import (
    Block,
    Caution,
    HtmlCell,
    HtmlTable,
    KeyValues,
    Section,
    Text,
    number,
    write_file,
    write_page,
)
from xmort.report.paper.figures import figures
from xmort.report.paper.study import FIRST_AGE, TABLES, ErrorTable, Study
from xmort.schema.labels import spans, year_step

_PAPER = (
    "H. L. Shang and S. Haberman, Forecasting age distribution of deaths: cumulative distribution "
    "function transformation"
)
_METRICS = (
    "kld and jsd are the paper's two divergences between forecast and observed deaths. ex rmsfe "
    "and ex mafe are errors of life expectancy over all ages, in years. The interval score adds a "
    "penalty for misses to an interval's width, and cpd is the distance of coverage from its "
    "level. Lower is better, and the lowest in each row is in bold. The intervals come from the "
    "paper's bootstrap with each horizon's errors kept apart; the published ones do that only for "
    "mlfts."
)
_LABELS = ("components", "sex", "horizon", "age", "purchase_year")


def reproduce(
    table: xr.DataArray,
    folder: str | os.PathLike[str],
    *,
    n_years: int | None = 48,
    n_draws: int = 1000,
    seed: int = 1,
) -> dict[str, pd.DataFrame]:
    """Run the study of Shang and Haberman on a pair of life tables.

    It writes the paper's nine tables as CSV, its seven figures as PNG, and ``index.html``. It tests
    on the last 16 years, or on fewer if there are under 43 in all. As in the paper, every row
    of the annuity tables follows the cohort that is 60 in the first forecast year.

    Parameters
    ----------
    table
        A life table of one population, with both sexes.
    folder
        Where to write. It is made if need be, and files of the same names are replaced.
    n_years
        How many of the table's last years to use. None is all.
    n_draws, seed
        For the bootstrap intervals.

    Returns
    -------
    dict of pandas.DataFrame
        The tables, by the names of their files.
    """
    folder = Path(folder).expanduser()
    if folder.exists() and not folder.is_dir():
        raise ArchiveError(f"Cannot write to {folder}: it is a file, not a folder.")
    study = Study.run(table, n_years, n_draws, seed)
    frames: dict[str, pd.DataFrame] = {}
    errors: list[Block] = [Text(_METRICS)]
    prices: list[Block] = [Caution(_cohort_note(study)), *map(Caution, diagnose(study.long))]
    for position, design in enumerate(TABLES, start=1):
        name, caption = f"table_{position}_{design.name}.csv", f"Table {position}. {design.caption}"
        if isinstance(design, ErrorTable):
            frames[name] = study.error_table(design)
            errors.append(_shown(frames[name], caption, name, design.metrics))
            continue
        try:
            frames[name] = study.price_table(design)
            prices.append(_shown(frames[name], caption, name, ()))
        except OptionError as error:
            warn(f"Table {position} is left out. {error}", DataWarning)
            prices.append(Caution(f"Table {position} is left out. {error}"))
    pictures = list(figures(study))
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ArchiveError(f"Cannot make the folder {folder}: {error.strerror}.") from error
    for name, frame in frames.items():
        write_tables(folder / name, {name: frame}, key="table")
    for picture in pictures:
        write_file(folder / picture.link, picture.png)
    sections = [
        Section("Design", [_design(study, n_draws, seed)]),
        Section("Figures", [*pictures]),
        Section("Forecast errors", errors),
        Section("Annuities", prices),
    ]
    write_page(folder / "index.html", "The study, run again", f"After {_PAPER}", sections)
    return frames


def _design(study: Study, n_draws: int, seed: int) -> KeyValues:
    years, step = study.table["year"].values, year_step(study.table)
    facts = (
        {"Population": str(study.table["population"].item())}
        if "population" in study.table.coords
        else {}
    )
    return KeyValues(
        facts
        | {
            "Data": f"Female and male life tables, {years[0]} to {years[-1]}",
            "Backtest": f"Trained from {years[0]} to each of {spans(study.origins, step)}, and "
            f"forecast up to {int(study.errors['horizon'][-1])} years ahead",
            "Intervals": f"{n_draws} bootstrap draws, seed {seed}",
            "Input digest": study.long.attrs["input_digest"],
        }
    )


def _cohort_note(study: Study) -> str:
    first = int(study.long["year"][0])
    return (
        f"As in the paper, every row follows the cohort aged {FIRST_AGE} in {first}: the annuity "
        f"at age 80 is bought in {first + 80 - FIRST_AGE}. These are not prices for people of "
        "those ages now, which xmort annuity gives. They are for 1 a year in arrears, from mlfts."
    )


def _shown(frame: pd.DataFrame, caption: str, link: str, metrics: tuple[str, ...]) -> HtmlTable:
    labels = [name for name in frame if name in _LABELS and frame[name].nunique() > 1]
    values = frame.drop(columns=list(_LABELS), errors="ignore")
    best = pd.DataFrame(False, values.index, values.columns)
    for metric in metrics:
        rivals = values.filter(like=metric)
        best[rivals.columns] = rivals.eq(rivals.min(axis=1), axis=0)
    spec = ".4f" if metrics else ".3f"
    rows = [
        [HtmlCell(str(label)) for label in frame.loc[row, labels]]
        + [HtmlCell(number(values.at[row, c], spec), strong=best.at[row, c]) for c in values]
        for row in frame.index
    ]
    headings = [name.replace("_", " ") for name in (*labels, *values.columns)]
    return HtmlTable(caption, headings, rows, len(labels), link)

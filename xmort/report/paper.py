"""Shang and Haberman's study as a folder of tables, figures and a page."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from xmort import plot
from xmort.core.labels import spans, year_step
from xmort.errors import ArchiveError, DataWarning, OptionError, warn
from xmort.io.spreadsheets import write_tables
from xmort.lifetable.summaries import gini_concentration
from xmort.report import published
from xmort.report.page import (
    Block,
    Bullets,
    Caution,
    HtmlCell,
    HtmlTable,
    KeyValues,
    Picture,
    Section,
    Text,
    as_png,
    new_panels,
    number,
    write_file,
    write_page,
)
from xmort.report.study import FIRST_AGE, PAPER_YEARS, TABLES, ErrorTable, Study

_PAPER = (
    "H. L. Shang and S. Haberman, Forecasting age distribution of deaths: cumulative distribution "
    "function transformation"
)
_METRICS = (
    "kld and jsd are the paper's two divergences between forecast and observed deaths. ex rmsfe "
    "and ex mafe are the root mean square and the mean absolute error of life expectancy over all "
    "ages, in years. The interval score is an interval's width plus a penalty for misses, and cpd "
    "is the distance of its coverage from its level. Lower is better, and the lowest in each row "
    "is in bold. The intervals come from the paper's bootstrap, with each horizon's errors kept "
    "apart."
)
_LABELS = ("components", "sex", "model", "horizon", "age", "purchase_year")
_PUBLISHED = "_published"


def reproduce(
    table: xr.DataArray,
    folder: str | os.PathLike[str],
    *,
    n_years: int | None = PAPER_YEARS,
    n_draws: int = 1000,
    seed: int = 1,
) -> dict[str, pd.DataFrame]:
    """Run the study of Shang and Haberman on a pair of life tables.

    It writes the paper's nine tables as CSV, its seven figures as PNG, and ``index.html``. It tests
    on the last 16 years, or on fewer if there are under 43 in all. As in the paper, every row
    of the annuity tables follows the cohort that is 60 in the first forecast year. If the
    data are Japan's, each published figure stands beside ours: on the page, and in a column
    whose name ends in ``_published``.

    Parameters
    ----------
    table
        A life table or counts of one population, with both sexes.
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

    Examples
    --------
    >>> tables = xmort.reproduce(xmort.datasets.usa(), "study", n_years=14, n_draws=20)
    >>> next(iter(tables))
    'table_1_point_errors_k6.csv'
    """
    folder = checked_folder(folder)
    return write_study(Study.run(table, n_years, n_draws, seed), folder)


def checked_folder(folder: str | os.PathLike[str]) -> Path:
    folder = Path(folder).expanduser()
    if folder.exists() and not folder.is_dir():
        raise ArchiveError(f"Cannot write to {folder}: it is a file, not a folder.")
    return folder


def write_study(study: Study, folder: Path) -> dict[str, pd.DataFrame]:
    """Write the tables, the figures and the page, and return the tables."""
    japan = published.is_japan(study.table)
    frames: dict[str, pd.DataFrame] = {}
    errors: list[Block] = [Text(_METRICS)]
    prices: list[Block] = [Caution(_cohort_note(study)), *map(Caution, study.cautions)]
    for position, design in enumerate(TABLES, start=1):
        name, caption = f"table_{position}_{design.name}.csv", f"Table {position}. {design.caption}"
        if isinstance(design, ErrorTable):
            theirs = published.errors_by_horizon() if japan else None
            frames[name] = _with_published(study.error_table(design), theirs)
            errors.append(_shown(frames[name], caption, name, design.metrics))
            continue
        try:
            theirs = published.prices(design.force) if japan else None
            frames[name] = _with_published(study.price_table(design), theirs)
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
        Section("Design", [_design(study)]),
        *([Section("Beside the paper", _beside_the_paper(study, frames))] if japan else []),
        Section("Figures", [*pictures]),
        Section("Forecast errors", errors),
        Section("Annuities", prices),
    ]
    write_page(folder / "index.html", "The study, run again", f"After {_PAPER}", sections)
    return frames


def _design(study: Study) -> KeyValues:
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
            "Implausible": f"{int(study.implausible.sum())} of the backtest's "
            f"{study.implausible.size} forecasts; they are scored like the rest",
            "Intervals": f"{study.n_draws} bootstrap draws, seed {study.seed}",
            "Input digest": study.long.attrs["input_digest"],
        }
    )


def _beside_the_paper(study: Study, frames: dict[str, pd.DataFrame]) -> list[Block]:
    blocks: list[Block] = [
        Text(
            "These data are Japan's. The published figure stands in brackets under ours, here and "
            "in every table, and beside ours in the CSV files. The paper used the "
            "life tables of the Japanese Mortality Database, and small differences at the oldest "
            f"ages move these errors a good deal. {published.ON_INTERVALS}"
        )
    ]
    if reason := published.why_not_comparable(study.table):
        blocks.append(Caution(reason))
    ours = study.mean_errors()[published.POINT_METRICS + published.INTERVAL_METRICS].reset_index()
    means = _with_published(ours, published.mean_errors())
    return [
        *blocks,
        _shown(means, "Means over the horizons", "", ()),
        Text(_gaps_in_this_run(means, [frame for frame in frames.values() if "age" in frame])),
        Text(
            f"{published.ON_SOURCES} The list below is not worked out from this run. It gives what "
            "still differs on the deaths and exposures of the Japanese Mortality Database, from "
            "1975 to 2022. Given the same life tables, xmort and the authors' scripts have the "
            "same divergences, so the likely cause is that the paper's tables differ from ours."
        ),
        Bullets(published.DIFFERENCES),
    ]


def _gaps_in_this_run(means: pd.DataFrame, prices: list[pd.DataFrame]) -> str:
    ratios = means["kld_x100"] / means["kld_x100" + _PUBLISHED]
    text = (
        f"In this run, the mean divergences (kld) are {ratios.min():.2f} to {ratios.max():.2f} "
        "times the published ones."
    )
    if not prices:
        return text
    both = pd.concat(prices)
    terms = [name for name in both if name + _PUBLISHED in both]
    largest = pd.Series([abs(both[name] / both[name + _PUBLISHED] - 1).max() for name in terms])
    return f"{text} The largest gap in a price is {largest.max():.1%}."


def _with_published(ours: pd.DataFrame, theirs: pd.DataFrame | None) -> pd.DataFrame:
    """Each column of figures, followed by the published one. ``theirs`` is indexed by labels."""
    if theirs is None:
        return ours
    both = ours.join(theirs.add_suffix(_PUBLISHED), on=theirs.index.names)
    return both.filter([name + ending for name in ours for ending in ("", _PUBLISHED)])


def _cohort_note(study: Study) -> str:
    first = int(study.long["year"][0])
    return (
        f"As in the paper, every row follows the cohort aged {FIRST_AGE} in {first}: the annuity "
        f"at age 80 is bought in {first + 80 - FIRST_AGE}. These are not prices for people of "
        "those ages now, which xmort annuity gives. They are for 1 a year in arrears, from mlfts."
    )


def _shown(
    frame: pd.DataFrame, caption: str, link: str, rival_metrics: tuple[str, ...]
) -> HtmlTable:
    """The lowest of each row's ``rival_metrics`` is bold. A published figure stands under ours."""
    labels = [name for name in frame if name in _LABELS and frame[name].nunique() > 1]
    values = frame[
        [name for name in frame if name not in _LABELS and not name.endswith(_PUBLISHED)]
    ]
    spec = ".3f" if "age" in frame else ".4f"
    best = pd.DataFrame(False, values.index, values.columns)
    for metric in rival_metrics:
        rivals = values.filter(like=metric)
        best[rivals.columns] = rivals.eq(rivals.min(axis=1), axis=0)
    theirs = frame.reindex(columns=values.columns + _PUBLISHED).set_axis(values.columns, axis=1)
    details = theirs.map(lambda value: "" if pd.isna(value) else f"({value:{spec}})")
    rows = [
        [HtmlCell(str(label)) for label in frame.loc[row, labels]]
        + [
            HtmlCell(number(values.at[row, c], spec), details.at[row, c], strong=best.at[row, c])
            for c in values
        ]
        for row in frame.index
    ]
    headings = [name.replace("_", " ") for name in (*labels, *values.columns)]
    return HtmlTable(caption, headings, rows, len(labels), link)


def figures(study: Study) -> Iterator[Picture]:
    """In the paper's order, each linked to the name of its file."""

    def rainbow(data: Any, **options: Any) -> bytes:
        figure, axes = new_panels(2)
        plot.rainbow(data, ax=axes, **options)
        return as_png(figure)

    gini, (ax,) = new_panels()
    gini.set_figwidth(2 * gini.get_figwidth())
    plot.fan(study.table, gini_concentration, ax=ax)
    ax.set_ylabel("Gini coefficient of deaths")
    short, long = (f"to {int(one['year'][-1])}" for one in (study.short, study.long))
    drawn = {
        "deaths": ("Observed deaths by age", rainbow(study.table)),
        "gini": ("How concentrated deaths are among the ages", as_png(gini)),
        "cdf": ("Observed distribution functions", rainbow(study.table, cumulative=True)),
        "logit_cdf": ("Their logits", rainbow(study.table, transform="cdf")),
        "cdf_forecast": (
            f"Distribution functions, forecast by ufts {short}",
            rainbow(study.short, cumulative=True),
        ),
        "deaths_forecast": (f"Deaths, forecast by ufts {short}", rainbow(study.short)),
        "deaths_long_forecast": (f"Deaths, forecast by mlfts {long}", rainbow(study.long)),
    }
    for position, (name, (caption, png)) in enumerate(drawn.items(), start=1):
        yield Picture(png, f"Figure {position}. {caption}", f"figure_{position}_{name}.png")

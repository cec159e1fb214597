import re
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr
from matplotlib.image import imread
from numpy.testing import assert_allclose

import xmort
from xmort.report import published

KEYS = ["model", "components", "sex", "horizon", "metric"]
MANUAL = Path(__file__).resolve().parents[2] / "docs" / "japan.md"


@pytest.fixture(scope="module")
def folder(shared, tmp_path_factory):
    folder = tmp_path_factory.mktemp("study") / "japan"
    files = [shared / f"data/jmd/{name}_1x1.txt" for name in ("Deaths", "Exposures")]
    xmort.reproduce(xmort.read(*files, years=(1975, 2022)), folder)
    return folder


def read_table(path, theirs):
    """The labels, and our figures or the published ones."""
    table = pd.read_csv(path, dtype={"components": str})
    papers = table.filter(like="_published").rename(columns=lambda c: c.removesuffix("_published"))
    ours = table.drop(columns=papers.columns + "_published")
    return ours.assign(**papers) if theirs else ours


def tidy_errors(folder, theirs=False):
    frames = [read_table(path, theirs) for path in folder.glob("*.csv")]
    errors = pd.concat(f.melt(KEYS[1:4]) for f in frames if "horizon" in f)
    errors[["model", "metric"]] = errors["variable"].str.split("_", n=1, expand=True)
    return errors.set_index(KEYS)["value"]


def reference_errors(path):
    return pd.read_csv(path, dtype=dict.fromkeys(KEYS, str)).set_index(KEYS)["value"]


def tidy_prices(folder, theirs=False):
    tables = {0.0025: "table_4_annuities_0.25_percent", 0.03: "table_9_annuities_3_percent"}
    frames = {force: read_table(folder / f"{name}.csv", theirs) for force, name in tables.items()}
    wide = pd.concat(frames, names=["force_of_interest"]).reset_index(0)
    index = ["force_of_interest", "sex", "age"]
    return pd.wide_to_long(wide, "term_", index, "term")["term_"].dropna()


def published_prices(shared):
    return pd.read_csv(shared / "reference/published_annuities.csv", index_col=[0, 1, 2, 3])[
        "price"
    ]


def mean_errors(path):
    return reference_errors(path).groupby(["model", "components", "sex", "metric"]).mean()


def test_the_published_figures_are_the_papers(shared):
    expected = mean_errors(shared / "reference/published_errors.csv")
    found = published.mean_errors().stack().reorder_levels([2, 0, 1, 3])
    # The paper took its means before rounding to four decimals.
    assert_allclose(found[expected.index], expected, rtol=0, atol=1e-4)
    prices = published_prices(shared)
    for force in (0.0025, 0.03):
        for (sex, age, term), price in published.prices(force).stack().dropna().items():
            assert price == prices[force, sex, age, int(term.removeprefix("term_"))]


def test_only_japan_is_taken_for_japan(japan):
    assert published.is_japan(japan)
    assert not published.is_japan(xmort.datasets.usa().sel(year=slice(1975, None)))
    assert published.why_not_comparable(japan) is None
    assert "--years 1975:2022" in published.why_not_comparable(japan.sel(year=slice(1980, None)))


def test_the_page_has_the_published_figure_under_ours(folder, read_page):
    tables = read_page(folder / "index.html").tables
    assert tables["Means over the horizons"][1][3] == ["1.2195", "(1.1799)"]
    prices = next(rows for caption, rows in tables.items() if caption.startswith("Table 9"))
    assert prices[1][3:5] == [["4.531", "(4.532)"], ["8.351", "(8.352)"]]
    errors = next(rows for caption, rows in tables.items() if caption.startswith("Table 1"))
    assert errors[1][2][1] == "(0.0762)"


def test_the_files_have_every_published_figure(folder, shared):
    errors = reference_errors(shared / "reference/published_errors.csv")
    assert tidy_errors(folder, theirs=True)[errors.index].eq(errors).all()
    assert tidy_prices(folder, theirs=True).to_dict() == published_prices(shared).to_dict()


def test_the_page_and_the_manual_have_the_same_note(folder, read_page):
    manual = " ".join(MANUAL.read_text().replace("`", "").split())
    page = read_page(folder / "index.html").text
    notes = [published.ON_INTERVALS, published.ON_SOURCES, *published.DIFFERENCES]
    assert [note for note in notes if note not in manual or note not in page] == []


def test_the_page_measures_the_gaps_of_its_own_data(japan, shared, tmp_path, read_page):
    with pytest.warns(xmort.ForecastWarning, match="second peak.*annuity prices") as caught:
        xmort.reproduce(japan, tmp_path, n_draws=20)
    page = read_page(tmp_path / "index.html").text
    # The study's models are fixed.
    assert "another model" not in page + "".join(str(warning.message) for warning in caught)
    by_r, paper = (
        mean_errors(shared / f"reference/{name}_errors.csv").xs("kld_x100", level="metric")
        for name in ("japan", "published")
    )
    assert f"{(by_r / paper).min():.2f} to {(by_r / paper).max():.2f} times" in page
    assert f"{abs(tidy_prices(tmp_path) / published_prices(shared) - 1).max():.1%}" in page


def test_the_manual_has_the_effect_of_losing_the_trend_after_the_earthquake(shared):
    files = [shared / f"data/jmd/{name}_1x1.txt" for name in ("Deaths", "Exposures")]
    men = xmort.read(*files, years=(1975, 2022)).sel(sex="male")
    tested = xmort.backtest(men, "clr", origins=range(2006, 2022), horizon=16, levels=()).compute()

    def without_trend(*origins):
        point = tested["point"].copy()
        for origin in origins:
            rates = xmort.fit(men.sel(year=slice(origin)), "clr")["fitted_mx"].isel(year=-1)
            point.loc[{"origin": origin}] *= 0
            point.loc[{"origin": origin}] += xmort.from_mx(rates).values
        return 100 * xmort.evaluate(tested.assign(point=point))["kld"].values.ravel()

    for name, kld in {
        "Published": published.errors().loc["6", "male", "clr", "kld_x100"].to_numpy()[:16],
        "Ours": without_trend(),
        "No trend from 2011": without_trend(2011),
        "No trend from 2011 to 2013": without_trend(2011, 2012, 2013),
        "No trend from 2014 to 2016": without_trend(2014, 2015, 2016),
    }.items():
        figures = [*kld[[8, 10, 11]], kld[:11].mean(), kld[11:].mean(), kld.mean()]
        row = " | ".join([name, *(f"{figure:.3f}" for figure in figures)])
        assert f"| {row} |" in MANUAL.read_text().splitlines()


def test_every_published_cell_has_its_counterpart(folder, shared):
    found = tidy_errors(folder).drop("mean", level="horizon")
    assert set(found.index) == set(
        reference_errors(shared / "reference/published_errors.csv").index
    )
    assert found.notna().all()


def test_the_annuities_follow_the_papers_cohort(folder, shared):
    found, theirs = tidy_prices(folder), published_prices(shared)
    assert set(found.index) == set(theirs.index)
    worst = abs(found / theirs - 1).groupby("age").max()
    assert worst.loc[:80].max() < 0.007
    assert worst.max() < 0.02


def test_the_manual_quotes_these_results(folder, shared):
    cells = [re.split(r"\s*\|\s*", line)[1:-1] for line in MANUAL.read_text().splitlines()]
    means = published.mean_errors().stack().reorder_levels([2, 0, 1, 3])
    on_hmd = mean_errors(shared / "reference/japan_errors.csv")
    ours = tidy_errors(folder).xs("mean", level="horizon")
    prices = [tidy_prices(folder), published_prices(shared)]
    checked = 0
    for row in cells:
        if row[:1] in (["Model"], ["Sex"]):
            headings = [heading.strip("`") for heading in row]
        for column, cell in enumerate(row):
            if not (pair := re.fullmatch(r"([\d.]+) \(([\d.]+)\)", cell)):
                continue
            if headings[0] == "Model":
                key = (row[0].strip("`"), row[1], row[2], headings[column])
                values = ours[key], means[key]
                if headings[column] == "kld_x100":
                    assert row[-1] == f"{on_hmd[key]:.3f}"
            else:
                key = (0.03, row[0], int(row[1]), int(headings[column].split()[0]))
                values = prices[0][key], prices[1][key]
            for text, value in zip(pair.groups(), values, strict=True):
                assert text == f"{value:.{len(text.partition('.')[2])}f}", key
            checked += 1
    assert checked == 16 * 2 + 4 * 4 + 8 * 3


def test_the_index_links_nine_tables_and_seven_figures(folder, read_page):
    page = read_page(folder / "index.html")
    links = {a["href"] for tag, a in page.tags if tag == "a" and a["href"][0] != "#"}
    assert links == {path.name for path in folder.iterdir()} - {"index.html"}
    assert sorted(Path(link).suffix for link in links) == [".csv"] * 9 + [".png"] * 7
    assert len({imread(path).tobytes() for path in folder.glob("*.png")}) == 7
    assert "cohort aged 60 in 2023: the annuity at age 80 is bought in 2043" in page.text
    assert "1975 to 2022" in page.text


def test_the_command_on_two_short_files_that_name_no_sex(run_cli, usa, tmp_path):
    table = usa.sel(year=slice(2002, None)).mort.close(100)
    files = [tmp_path / "first.csv", tmp_path / "second.csv"]
    for file, sex in zip(files, ["female", "male"], strict=True):
        xmort.export(table.sel(sex=sex, drop=True), file)
    done = run_cli("reproduce", *files, "--out", tmp_path / "study", "--n-draws", 20)
    assert done.status == 0
    tested = xmort.backtest(table, "clr", origins=[2015, 2016], horizon=2, levels=())
    expected = 100 * xmort.evaluate(tested)["kld"].sel(sex="male").mean().compute().item()
    found = tidy_errors(tmp_path / "study")["clr", "6", "male", "mean", "kld_x100"]
    assert found == pytest.approx(expected)
    assert re.search(rf"6 +male +clr +{expected:.4f}", done.out)


def test_five_year_periods_have_all_but_the_annuities(tmp_path):
    periods = xmort.datasets.usa().sel(year=slice(1950, None, 5))
    with pytest.warns(xmort.DataWarning, match="Table 4 is left out.*steps of 5 years"):
        tables = xmort.reproduce(periods, tmp_path, n_draws=20)
    assert len(tables) == 7
    assert set(tables["table_1_point_errors_k6.csv"]["horizon"]) == {"5", "mean"}


def test_unsuitable_data_are_refused_before_anything_is_written(usa, tmp_path):
    two = xr.concat([usa, usa], "population").assign_coords(population=["a", "b"])
    for table, message in [
        (usa.sel(sex="male"), "only male"),
        (two, "one population"),
        (usa.isel(year=slice(12)), "at least 13 years"),
    ]:
        with pytest.raises(xmort.XmortError, match=message):
            xmort.reproduce(table, tmp_path / "study")
    assert not list(tmp_path.iterdir())

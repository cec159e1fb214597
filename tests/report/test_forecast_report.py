import os
import shlex
import subprocess
import sys
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xmort

pytestmark = pytest.mark.filterwarnings("ignore::xmort.XmortWarning")
RANKING = "The models from best to worst, the forecast's in bold"
QUICK = {"n_draws": 20, "seed": 1}


@pytest.fixture(scope="module")
def table(usa):
    return usa.sel(year=slice(2002, None))


@pytest.fixture(scope="module")
def forecast(table):
    return xmort.forecast(table, "ufts", horizon=40, n_draws=60, seed=7)


@pytest.fixture(scope="module")
def backtest(table):
    return xmort.backtest(table, ["ufts", "naive"], horizon=5, quantities="e65", **QUICK).compute()


@pytest.fixture(scope="module")
def page(forecast, backtest, read_page, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    xmort.write_report(forecast, path, backtest=backtest, rate=0.04)
    return read_page(path)


@pytest.fixture
def report(tmp_path, read_page, blank_pictures):
    def write(data, **options):
        xmort.write_report(data, tmp_path / "report.html", **options)
        return read_page(tmp_path / "report.html")

    return write


def spelt(values, untested=False):
    point, lower, upper = (float(values[name]) for name in ("point", "lower", "upper"))
    return [f"{point:.2f}", *["\N{DAGGER}"] * untested, f"{lower:.2f}\N{EN DASH}{upper:.2f}"]


def test_the_page_needs_nothing_else(page):
    links = [a[name] for _, a in page.tags for name in ("src", "href") if name in a]
    assert all(link.startswith(("#", "data:image/png;base64,iVBOR")) for link in links)
    tags = [tag for tag, _ in page.tags]
    assert tags.count("img") == 10
    assert not {"script", "link"} & set(tags)


def test_life_expectancy_is_the_librarys_and_untested_years_are_marked(page, forecast):
    e65 = forecast.mort.life_expectancy(65).sel(sex="male", level=95)
    caption = "Life expectancy at 65, with 95% intervals"
    assert page.cell(caption, "2022", "male") == spelt(e65.sel(year=2022))
    assert page.cell(caption, "2027", "male") == spelt(e65.sel(year=2027), untested=True)
    assert "tested up to 5 years ahead. Horizons 6 to 40, the years 2023 to 2057" in page.text


def test_the_grid_has_every_price_that_the_horizon_allows(page, forecast):
    caption, female = "Prices, with 95% intervals: female", forecast.sel(sex="female", level=95)
    for age, term, column in [(65, 20, "20 years"), (70, None, "For life"), (85, 30, "30 years")]:
        price = female.mort.annuity(age, term, rate=0.04)
        assert page.cell(caption, str(age), column) == spelt(price, untested=True)
    assert page.cell(caption, "65", "For life") == ["\N{EN DASH}"]
    assert "A horizon of 50 years would fill the grid" in page.sections["Annuities"]


def test_the_ranking_has_the_backtests_errors_and_coverage(page, backtest):
    means = xmort.evaluate(backtest).mean(["sex", "horizon"])
    assert [row[0][0] for row in page.tables[RANKING][1:]] == list(means.sortby("kld")["model"])
    naive = means.sel(model="naive", level=80)
    assert page.cell(RANKING, "naive", "Error of e65 (years)") == [f"{naive['e65_mafe']:.2f}"]
    assert page.cell(RANKING, "naive", "80% coverage, deaths") == [f"{naive['coverage']:.0%}"]


def test_the_settings_repeat_the_forecast(page, forecast, table):
    assert forecast.attrs["input_digest"] in page.sections["Settings"]
    xr.testing.assert_identical(eval(page.code[-1], {"xmort": xmort, "table": table}), forecast)


def test_a_model_of_ones_own_is_tested_against_the_baselines(report, table):
    model = xmort.FunctionalModel(structure="univariate", n_components=2, max_age=100)
    page = report(table, model=model, year_weights={2010: 0}, **QUICK)
    ranked = {row[0][0] for row in page.tables[RANKING][1:]}
    assert ranked == {"FunctionalModel", "mlfts", "lee-carter", "naive"}
    assert "tested up to 8 years" in page.text
    assert "'n_components': 2" in page.code[-1]
    assert page.cell("Prices, with 95% intervals: male", "60", "For life")[0][0].isdigit()
    series = "What each series has, and what was done to it"
    assert page.cell(series, "male", "Years down-weighted") == ["2010"]


@dataclass(frozen=True)
class LastTable(xmort.Fitted):
    deaths: np.ndarray

    def predict(self, steps):
        return np.repeat(self.deaths[:, -1:], steps, axis=1)


@dataclass(frozen=True)
class CountedStandstill(xmort.Model):
    """It gives point forecasts only, needs counts, and its record cannot hold its function."""

    make: object = lambda training: LastTable(training.deaths)
    needs_counts = True

    def fit(self, training):
        return self.make(training)


def test_any_model_can_be_saved_and_reported(report, table, tmp_path):
    counts = xmort.datasets.simulate_counts(table.sel(sex="male", year=slice(2008, None)))
    model = CountedStandstill()
    xmort.save(xmort.forecast(counts, model, horizon=3, levels=()), tmp_path / "own.nc")
    saved = xmort.load(tmp_path / "own.nc")
    page = report(saved)
    assert "the model itself as `model`" in page.sections["Backtest"]
    assert page.code[-1].startswith("xmort.forecast(counts, your_model,")
    page = report(saved, model=model)
    error = "Error of e65 (years)"
    assert page.cell(RANKING, "CountedStandstill", error) == page.cell(RANKING, "naive", error)
    assert "nan" not in page.text.split()


def test_a_backtest_of_another_model_tests_nothing(report, forecast, backtest):
    page = report(forecast.sel(sex="male"), backtest=backtest.sel(model=["naive"]))
    assert "No horizon of this forecast has been tested" in page.sections["In brief"]
    assert "own model is not in the backtest" in page.sections["In brief"]


def test_a_backtest_of_other_data_is_refused(report, usa, forecast, backtest):
    other = usa.isel(year=slice(16)).assign_coords(year=np.arange(2002, 2018))
    for wrong in (xmort.backtest(other, "ufts", levels=()), backtest.sel(sex=["male"])):
        with pytest.raises(xmort.OptionError, match="not made from the forecast's life tables"):
            report(forecast, backtest=wrong)


def test_a_backtest_alone_is_forecast_with_its_first_model(report, backtest, table):
    page = report(backtest.sel(sex="male"))
    ahead = xmort.forecast(table.sel(sex="male"), "ufts", horizon=50, **QUICK).sel(level=95)
    expected = spelt(ahead.mort.life_expectancy().sel(year=2067), untested=True)
    assert page.cell("Life expectancy at birth, with 95% intervals", "2067", "male") == expected


def abridged(table):
    starts = [0, 1, *range(5, 90, 5)]
    sums = np.add.reduceat(table.values, starts, axis=-1)
    return xr.DataArray(sums, {"year": table["year"], "age": starts})


@pytest.mark.parametrize(
    ("change", "options", "section", "reason"),
    [
        (lambda t: t.isel(year=slice(7)), {}, "Backtest", "none is left to test on"),
        (lambda t: t.isel(year=slice(3)), {}, "In brief", "at least 7 training years"),
        (lambda t: t.sel(age=slice(90, None)), {}, "Annuities", "ages 60 to 85"),
        (lambda t: t, {"uncertainty": "bootstrap"}, "Life expectancy", "no simulated paths"),
        (lambda t: t, {"levels": (), "horizon": 1}, "Backtest", "coverage is unknown"),
        (lambda t: t, {"backtest": False}, "Backtest", "left out on request"),
    ],
)
def test_what_cannot_be_made_is_explained(report, table, change, options, section, reason):
    page = report(change(table.sel(sex="male", drop=True)), model="ufts", **QUICK, **options)
    assert reason in page.sections[section]
    assert "img" in [tag for tag, _ in page.tags]
    assert "nan" not in page.text.split()


def test_abridged_periods_are_interpolated_for_prices(report, usa):
    periods = abridged(usa.sel(sex="male", drop=True, year=slice(1982, None, 5)))
    ahead = xmort.forecast(periods, "naive", levels=())
    page = report(ahead, backtest=False)
    # The model holds the last table fixed, so the cohort's price is that table's.
    price = usa.sel(sex="male", year=2017).mort.annuity(65, 10, rate=0.03, basis="period")
    assert float(page.cell("Prices", "65", "10 years")[0]) == pytest.approx(price.item(), abs=0.01)
    assert "abridged and the forecast moves in steps of 5 years" in page.sections["Annuities"]


def test_many_populations_are_forecast_lazily_and_all_listed(report, usa, monkeypatch):
    names = ["<script>alert(1)</script>", r"$\oops$", "c", "d", "e"]
    male = usa.sel(sex="male", drop=True)
    parts = [male[n : n + 9].assign_coords(year=np.arange(2000, 2009)) for n in range(5)]
    regions = xr.concat(parts, "population").assign_coords(population=names)
    monkeypatch.setattr("xmort.forecasting.forecast._PATH_VALUES_IN_MEMORY", 0)
    monkeypatch.setattr("xmort.report.page._MOST_FULLY_PICTURED", 4)
    page = report(regions, model="ufts", title="<b>R&D</b>", backtest=False, **QUICK)
    eager = xmort.forecast(regions, "ufts", horizon=50, **QUICK)
    for name in names:
        price = eager.sel(population=name, level=95).mort.annuity(65, rate=0.03)
        caption = "Prices at age 65 in every population, with 95% intervals"
        assert page.cell(caption, name, "For life") == spelt(price, untested=True)
    assert eager.attrs["input_digest"] in page.text
    last = eager["point"].mort.life_expectancy().isel(year=-1).to_series()
    league = page.tables["Life expectancy in every population, with 95% intervals"]
    assert [row[0][0] for row in league[1:]] == last.sort_values(ascending=False).index.tolist()
    anchors = {a["id"] for tag, a in page.tags if tag == "section"}
    assert {a["href"][1:] for tag, a in page.tags if tag == "a"} == anchors
    price = eager.sel(population="e", level=95).mort.annuity(70, 10, rate=0.03)
    assert page.cell("Prices, with 95% intervals: e", "70", "10 years") == spelt(price, True)
    assert set(names) < set(page.sections)
    assert f"Life expectancy at birth in {eager['year'].values[-1]}" in [
        attributes["alt"] for tag, attributes in page.tags if tag == "img"
    ]
    assert "<b>R&D</b>" in page.text
    assert not {"script", "b"} & {tag for tag, _ in page.tags}


def test_bad_requests_leave_an_earlier_page_alone(forecast, table, tmp_path):
    path = tmp_path / "report.html"
    path.write_text("earlier")
    for data, options, message in [
        (forecast, {"horizon": 5}, "already made"),
        (forecast, {"rate": -2}, "rate"),
        (forecast.drop_vars("training"), {}, "lost `training`"),
        (xmort.fit(table), {}, "not this fit"),
    ]:
        with pytest.raises(xmort.OptionError, match=message):
            xmort.write_report(data, path, **options)
    assert path.read_text() == "earlier"
    with pytest.raises(xmort.ArchiveError, match="does not exist"):
        xmort.write_report(forecast, tmp_path / "absent" / "report.html")


def test_no_display_and_no_pyplot_are_needed(tmp_path):
    code = (
        "import sys, xmort; "
        "table = xmort.datasets.usa().sel(sex='male', year=slice(2009, None)); "
        "xmort.write_report(table, sys.argv[1], n_draws=10); "
        "sys.exit('matplotlib.pyplot' in sys.modules)"
    )
    environment = os.environ | {"MPLBACKEND": "tkagg", "DISPLAY": ""}
    subprocess.run([sys.executable, "-c", code, tmp_path / "r.html"], env=environment, check=True)
    assert (tmp_path / "r.html").stat().st_size > 100_000


def test_the_command_on_the_page_writes_the_same_page(run_cli, table, read_page, tmp_path):
    source, path = tmp_path / "it's &lt; mine.csv", tmp_path / "report.html"
    xmort.export(table.sel(sex=["male"], year=slice(2009, None)), source)
    assert run_cli("report", source, "--out", path, "--n-draws", 10).status == 0
    first, page = path.read_bytes(), read_page(path)
    assert source.name in page.sections["Data checks"]
    path.unlink()
    assert run_cli(*shlex.split(page.code[0])[1:]).status == 0
    assert path.read_bytes() == first


def test_the_command_takes_archives(run_cli, forecast, backtest, page, read_page, tmp_path):
    saved, tested, path = (tmp_path / name for name in ("fc.nc", "bt.nc", "report.html"))
    xmort.save(forecast, saved)
    xmort.save(backtest, tested)
    assert run_cli("report", saved, "--backtest", tested, "--rate", 0.04, "--out", path).status == 0
    assert read_page(path).tables == page.tables
    for arguments, message in [(["--seed", 1], "already made"), (["--out", saved], "be lost")]:
        refused = run_cli("report", saved, "--out", path, *arguments)
        assert refused.status == 2
        assert message in refused.err


EDITS = {
    "reversed": lambda fc: fc.isel(
        {dim: slice(None, None, -1) for dim in ("year", "age", "level")}
    ),
    "transposed": lambda fc: fc.transpose(*reversed([*fc.dims])),
    "chunked": lambda fc: fc.chunk(year=3),
    "where": lambda fc: fc.where(fc["year"] > 0),
    "float32": lambda fc: fc.astype("float32"),
    "drop_attrs": lambda fc: fc.drop_attrs(),
}


@pytest.fixture(scope="module")
def short_forecast(table):
    return xmort.forecast(table.sel(sex="male"), "ufts", horizon=10, **QUICK)


@pytest.mark.parametrize("edit", EDITS)
def test_harmless_edits_change_no_figure(report, short_forecast, backtest, edit):
    tested = backtest.sel(sex="male")
    page = report(EDITS[edit](short_forecast), backtest=tested)
    last = short_forecast.sel(level=95)
    expected = spelt(last.mort.life_expectancy(65).sel(year=2027), untested=True)
    assert page.cell("Life expectancy at 65, with 95% intervals", "2027", "male") == expected
    price = spelt(last.mort.annuity(65, 10, rate=0.03), untested=True)
    assert page.cell("Prices, with 95% intervals: male", "65", "10 years") == price
    assert ("lost its attributes" in page.sections["In brief"]) == (edit == "drop_attrs")
    assert ("tested up to 5 years" in page.text) == (edit != "drop_attrs")


def test_a_forecast_without_attributes_is_tested_once_its_model_is_named(report, short_forecast):
    assert "attribute `model`" in report(short_forecast.drop_attrs()).sections["Backtest"]
    assert "tested up to 8 years" in report(short_forecast.drop_attrs(), model="ufts").text


def test_a_projected_basis_is_reported(report, short_forecast, table):
    basis = table.sel(sex="male", year=2012).mort.project(short_forecast, to_year=2065)
    page = report(basis)
    assert "A basis of 2012, projected to 2065" in page.text
    price = spelt(basis.sel(level=95).mort.annuity(75, rate=0.03, year=2018), untested=True)
    assert page.cell("Prices, with 95% intervals: male", "75", "For life") == price
    assert "observed" not in page.sections["Life expectancy"]


def test_a_regional_total_is_backtested_with_the_wholes_model(report, table):
    male = table.sel(sex="male", drop=True, year=slice(2008, None))
    parts = [xmort.datasets.simulate_counts(male, seed=seed) for seed in (1, 2)]
    counts = xr.concat(parts, "population").assign_coords(population=["north", "south"])
    total = xmort.forecast(counts, "regional", horizon=3, **QUICK).mort.aggregate("population")
    page = report(total)
    tested = xmort.backtest(
        counts.mort.aggregate("population"), "auto", horizon=3, levels=(), quantities="e65"
    )
    error = xmort.evaluate(tested)["e65_mafe"].mean().compute().item()
    assert page.cell(RANKING, "regional", "Error of e65 (years)") == [f"{error:.2f}"]


def test_what_was_done_after_the_fit_is_stated(report, forecast, tmp_path):
    aligned = forecast.mort.align(88)
    page = report(aligned, backtest=False)
    assert "then changed by align" in page.text
    assert "the same forecast" not in page.text
    for result in (aligned.isel(year=[0]), aligned.mort.annuity(90, rate=0.03)):
        result.mort.export(tmp_path / "out.xlsx")
        about = pd.read_excel(tmp_path / "out.xlsx", "About", index_col=0, engine="openpyxl")
        assert about["value"]["changed_by"] == "align"


SHORT = {"horizon": 20, "levels": ()}
PLAIN = {"backtest": False, "annuities": False}


def test_a_stall_is_stated_with_a_slower_forecast_beside_the_default(report, usa):
    stalled = usa.sel(year=slice(1980, None))
    page = report(stalled.mort.forecast(**SHORT), **PLAIN)
    assert "under 1% a year (female 0.5%; male 0.7%)" in page.sections["In brief"]
    slower = stalled.mort.forecast(xmort.TrendModel(typical_rate=0.015), **SHORT)
    e65 = slower.point.mort.life_expectancy(65).sel(sex="male", year=2037).item()
    caption = "Life expectancy in 2037 at both typical rates"
    assert page.cell(caption, "male", "e65, at 0.015") == [f"{e65:.2f}"]
    assert "Life expectancy at 65, and at typical_rate=0.015" in page.text
    assert "nnuit" not in page.text
    for forecast in (slower, stalled.sel(year=slice(None, 2009)).mort.forecast(**SHORT)):
        assert "stall" not in report(forecast.sel(sex="male"), **PLAIN).text


def test_a_regional_report_gives_its_target_and_says_how_the_regions_count(report, table):
    male = table.sel(sex="male", drop=True)
    regions = xr.concat([male, male.mort.adjust(qx_factor=1.2)], "population")
    regions = regions.assign_coords(population=["north", "south"])
    aligned = regions.mort.forecast("regional", **SHORT).mort.align({2025: 77, 2050: 80.5})
    brief = report(aligned, **PLAIN).sections["In brief"]
    assert "regions count equally" in brief
    assert "at birth of all the regions together: 77.00 in 2025, 80.50 in 2050" in brief
    sized = xmort.RegionalModel(weights=[2, 1])
    assert "equally" not in report(regions.mort.forecast(sized, **SHORT), **PLAIN).text
    tied = xmort.RegionalModel(whole=male.mort.adjust(qx_factor=1.05))
    page = report(regions.mort.forecast(tied, **SHORT), **PLAIN)
    assert "as equally as the whole's own table allows" in page.text
    assert "If improvement stays slow" in page.sections
    assert len(page.sections["Settings"]) < 3000


def test_the_command_can_leave_out_annuities(run_cli, short_forecast, read_page, tmp_path):
    xmort.save(short_forecast, saved := tmp_path / "fc.nc")
    flags = ["--no-annuities", "--no-backtest", "--out", tmp_path / "report.html"]
    assert run_cli("report", saved, *flags).status == 0
    assert "Annuities" not in read_page(tmp_path / "report.html").sections


def test_a_basis_from_a_fixed_scale_is_shown_and_not_forecast(table, report):
    basis = table.sel(year=2017, sex="male").mort.project(0.01, to_year=2150)
    text = report(basis, annuities=False).text
    first, last = basis.sel(year=[2017, 2150]).mort.life_expectancy().values
    assert "A basis of 2017, projected to 2150" in text
    assert f"{first:.2f} to {last:.2f}" in text


def test_each_scenario_of_a_target_is_shown(forecast, report):
    target = xr.DataArray([[84.0], [86.5]], {"scenario": ["slow", "fast"], "year": [2057]})
    page = report(forecast.mort.align(target), annuities=False, backtest=False)
    assert "84.00" in page.sections["slow"]
    assert "86.50" in page.sections["fast"]


def test_one_region_is_not_backtested_with_the_model_of_the_whole(table, report):
    regions = xr.concat([table, table.mort.adjust(qx_factor=1.2)], "population")
    regions = regions.assign_coords(population=["east", "west"])
    one = regions.mort.forecast("regional", horizon=3, **QUICK).sel(population="west")
    assert "other regions" in report(one, annuities=False).sections["Backtest"]

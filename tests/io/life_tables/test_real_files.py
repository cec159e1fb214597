"""The publishers' own files."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xmort

pytestmark = pytest.mark.filterwarnings("ignore::xmort.XmortWarning")

FORECASTABLE = [
    "hmd-other/AUS_*",
    "hmd-other/JPN.Mx*",
    "hmd-other/JPN.bltper*",
    "hmd-other/JPN.?ltper_5x1*",
    "hmd-other/JPN.[DE]*",
    "hmd-other/*.zip",
    "jmd/Mx*",
    "jmd/[DE]*",
    "publishers/PerLifeTables_*.csv",
    "publishers/PerLifeTables_*.xlsx",
    "publishers/DeathProbsE_*",
    "publishers/national*",
    "publishers/timeseries*",
    "publishers/destatis*",
    "publishers/t1502.xml",
    "publishers/MAN*",
]


@pytest.fixture(scope="module")
def files(shared):
    return lambda pattern: sorted((shared / "data").glob(pattern))


def test_spot_values(shared):
    for name, spots in pd.read_csv(shared / "data/spot_values.csv").groupby("file"):
        table = xmort.read_table(shared / "data" / name)
        for spot in spots.itertuples():
            found = table[spot.variable].sel(sex=spot.sex, year=spot.year, age=spot.age)
            assert found.item() == spot.value, spot


@pytest.mark.parametrize("pattern", FORECASTABLE)
def test_files_read_with_no_options_and_forecast(files, pattern):
    table = xmort.read(files(pattern))
    np.testing.assert_allclose(table.sum("age", skipna=False), 1)
    point = table.mort.forecast(horizon=5, levels=()).point
    np.testing.assert_allclose(point.sum("age", skipna=False), 1)


def test_many_populations_are_ragged_and_belgium_keeps_its_gap(shared, read_hmd):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        table = xmort.read(shared / "data/hmd")
    assert table.dims == ("population", "sex", "year", "age")
    assert {"JPN", "NZL_NP"} < set(table.population.values)
    belgium = table.sel(population="BEL", sex="male", age=0, year=slice(1841, 2022))
    assert belgium.year[belgium.isnull()].values.tolist() == [1914, 1915, 1916, 1917, 1918]
    japan = table.sel(population="JPN", drop=True).dropna("year")
    xr.testing.assert_identical(japan, read_hmd("JPN"))


@pytest.mark.parametrize(
    "pattern", ["hmd/BEL.f*", "hmd-other/JPN.Mx*", "hmd-other/*.zip", "jmd/D*"]
)
def test_the_fast_path_for_hmd_agrees_with_the_general_reader(files, pattern, monkeypatch):
    fast = xmort.read_table(files(pattern))
    monkeypatch.setattr("xmort.io.life_tables.formats.read_hmd", lambda *_: None)
    xr.testing.assert_identical(xmort.read_table(files(pattern)), fast)


def test_ssa_commutation_columns_are_not_taken_for_the_life_table_s(files):
    table = xmort.read_table(files("publishers/PerLifeTables_F*.csv"))
    assert set(table) == {"qx", "lx", "dx", "Lx", "Tx", "ex"}
    assert table.dx.sel(year=1900, age=1).item() == 3184


def test_ons_age_100_is_not_open(files):
    table = xmort.read(files("publishers/national*"))
    assert table.dims == ("sex", "year", "age")
    top = table.sel(sex="male", year=2019, age=[100, 101]).values
    assert top[0] / top.sum() == pytest.approx(0.390506)
    nations = xmort.read(files("publishers/timeseries*"))
    assert nations.population.values.tolist() == ["Eng", "NI", "Sco", "UK", "Wal"]


def test_un_locations_and_periods(files):
    table = xmort.read(files("publishers/mxF.txt"))
    assert table.sizes == {"population": 249, "sex": 1, "year": 30, "age": 22}
    assert "Latin America and the Caribbean (904)" in table.population
    forecast = table.sel(population="Japan", year=slice(2017)).mort.forecast(horizon=10, levels=())
    assert forecast.year.values.tolist() == [2022, 2027]


def test_the_swiss_tables_agree_with_their_own_life_expectancy(files):
    paths = files("publishers/life_table_*")
    published = xmort.read_table(paths).ex.sel(age=0, drop=True)
    np.testing.assert_allclose(xmort.read(paths).mort.life_expectancy(age=0), published, atol=0.07)


def test_files_with_no_period_mortality_are_explained(files):
    assert xmort.read(files("hmd-other/*coh*")).dims == ("sex", "birth_year", "age")
    with pytest.raises(xmort.ReadError, match="only life expectancy"):
        xmort.read(files("publishers/demo_mlexpec.tsv"))
    expectancy = xmort.read_table(files("publishers/demo_mlexpec.tsv")).ex
    assert expectancy.sel(population="UK", sex="total", year=2018, age=0) == 81.3


@pytest.mark.parametrize(
    ("pattern", "tolerance"), [("hmd-other/JPN.[DE]*", 0.02), ("hmd-other/JPN.?ltper_5x1*", 0.1)]
)
@pytest.mark.parametrize("age", [0, 65])
def test_life_expectancy_agrees_with_hmd_s(files, pattern, tolerance, age):
    published = xmort.read_table(files("hmd/JPN.*"), years=(1975, 2022)).ex.sel(age=age)
    table = xmort.read(files(pattern), years=(1975, 2022), sex=["female", "male"]).mort.ungroup()
    np.testing.assert_allclose(
        table.mort.life_expectancy(age=age), published, rtol=0, atol=tolerance
    )


def test_old_age_smoothing_reproduces_hmd_s(files):
    published = xmort.read_table(files("hmd/JPN.*"), years=(1975, 2022)).qx
    table = xmort.read(files("hmd-other/JPN.[DE]*"), years=(1975, 2022), sex=["female", "male"])
    old = slice(80, None)
    np.testing.assert_allclose(
        table.mort.life_table().qx.sel(age=old), published.sel(age=old), atol=1e-4
    )

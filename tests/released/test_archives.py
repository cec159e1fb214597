"""An archive of each kind and format opens whole and can be used.

Never regenerate these files. They were made from the bundled US tables (Social Security
Administration), with simulated counts in format 2. tests/io/test_old_archives.py checks more of
their values.
"""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import xmort
from tests.released.record import HERE, small_results

KINDS = ("forecast", "backtest", "fit", "evaluation")
FILES = {kind: HERE.parent / f"io/format-1/{kind}.nc" for kind in KINDS}
FORMAT_2 = HERE.parent / "io/format-2"
each_file = pytest.mark.parametrize(
    "file",
    sorted(HERE.parent.glob("io/format-*/*.nc")),
    ids=lambda file: f"{file.parent.name}/{file.stem}",
)


def assert_holds(result, released, rtol=0):
    for name in released.variables:
        old, new = released[name].variable, result[name].variable
        assert new.dims == old.dims, name
        if old.dtype.kind == "f":
            np.testing.assert_allclose(new, old, rtol=rtol, atol=rtol * 1e-3, err_msg=name)
        else:
            np.testing.assert_array_equal(new, old, err_msg=name)


def test_todays_format_has_a_file_of_each_sort():
    results = small_results()
    folder = HERE.parent / f"io/format-{results['forecast'].format_version}"
    assert {file.stem for file in folder.iterdir()} >= set(results)


@each_file
def test_it_opens_whole_and_can_be_saved_again(file, tmp_path):
    stored, result = xr.load_dataset(file), xmort.load(file)
    assert result.attrs.items() >= stored.attrs.items()
    assert_holds(result, stored)
    with xmort.load(file, lazy=True) as lazy:
        lazy.mort.save(tmp_path / "again.nc")
    assert_holds(xmort.load(tmp_path / "again.nc"), stored)


@each_file
def test_it_can_be_drawn(file):
    plt.switch_backend("agg")
    xmort.load(file).mort.plot()
    assert plt.gcf().axes[0].has_data()
    plt.close("all")


def test_the_forecast_gives_the_same_prices_and_life_expectancies():
    forecast = xmort.load(FILES["forecast"])
    price = forecast.mort.annuity(65, term=2, rate=0.03)
    np.testing.assert_allclose(price["point"], [1.8844926290, 1.8674035102], rtol=1e-9)
    assert (price["lower"] < price["upper"]).all()
    expectancy = forecast["point"].sel(sex="female", year=2019).mort.life_expectancy([0, 100, 110])
    np.testing.assert_allclose(expectancy, [80.933728718, 2.443747552, 1.418377803], rtol=1e-9)


@pytest.mark.parametrize("folder", sorted(HERE.parent.glob("io/format-*")), ids=lambda f: f.name)
def test_the_backtest_gives_the_same_evaluation(folder):
    errors = xmort.load(folder / "backtest.nc").mort.evaluate()
    assert_holds(errors, xmort.load(folder / "evaluation.nc"), rtol=1e-9)


def test_a_published_method_gives_the_same_forecast_from_the_same_seed():
    released = xmort.load(FILES["forecast"])
    table = released["training"].drop_vars("origin").rename(training_year="year")
    assert_holds(table.mort.forecast("mlfts", horizon=2, n_draws=4, seed=1), released, rtol=1e-6)


def test_a_published_method_gives_the_same_fit():
    table = xmort.load(FILES["forecast"])["training"].drop_vars("origin")
    fit = table.rename(training_year="year").mort.fit(xmort.FunctionalModel(n_components=2))
    assert_holds(fit, xmort.load(FILES["fit"]), rtol=1e-6)


def test_the_regional_forecast_keeps_its_weights_and_adds_up_to_the_same_total():
    regions, total = (xmort.load(FORMAT_2 / name) for name in ("regional.nc", "total.nc"))
    tables = ["point", "lower", "upper", "paths"]
    assert_holds(regions.mort.aggregate(), total[tables], rtol=1e-9)


def test_the_aligned_forecast_still_meets_its_target():
    expectancy = xmort.load(FORMAT_2 / "aligned.nc").mort.life_expectancy(65).sel(year=2019)
    np.testing.assert_allclose(expectancy["point"], 21)
    assert (expectancy["lower"] < expectancy["upper"]).all()


@pytest.mark.parametrize("name", ["regional", "total", "aligned", "adjusted", "basis"])
def test_a_derived_forecast_is_priced_on_its_stored_tables(name):
    deaths = xr.load_dataset(FORMAT_2 / f"{name}.nc")["point"].sel(year=2018, age=slice(75, None))
    survival = 1 - deaths.sel(age=75, drop=True) / deaths.sum("age")
    price = xmort.load(FORMAT_2 / f"{name}.nc").mort.annuity(75, term=1, rate=0, year=2018)
    np.testing.assert_allclose(price["point"].transpose(*survival.dims), survival, rtol=1e-9)
    assert (price["lower"] < price["upper"]).all()

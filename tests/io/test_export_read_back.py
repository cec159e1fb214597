"""Tables, scales and curves that are exported are read back with no options."""

import pytest
import xarray as xr

import xmort

pytestmark = pytest.mark.filterwarnings("error::xmort.DataWarning")


@pytest.fixture(scope="module")
def forecast(usa):
    recent = usa.sel(year=slice(2008, None), age=slice(85, None))
    return recent.mort.forecast(horizon=30, n_draws=2, seed=1)


@pytest.fixture(params=["tidy.csv", "wide.csv", "tidy.xlsx", "wide.xlsx"])
def check(request, tmp_path):
    def read_back(data, read, expected=None):
        data.mort.export(path := tmp_path / request.param, layout=path.stem)
        expected = (data if expected is None else expected).reset_coords(drop=True)
        found = read(path).reset_coords(drop=True)
        xr.testing.assert_allclose(found.transpose(*expected.dims), expected, rtol=1e-12)
        return found

    return read_back


def test_a_forecasts_scale(forecast, check):
    check(forecast.mort.improvement_scale(), xmort.read_improvements)


def test_a_scale_of_populations_whose_data_start_in_different_years(forecast, check, usa):
    scale = forecast.mort.improvement_scale().sel(year=slice(2015))
    both = xr.concat([scale, scale.where(scale["year"] > 2011)], "population")
    found = check(both.assign_coords(population=["North", "South"]), xmort.read_improvements)
    base = usa.sel(year=2012)
    south = base.mort.project(found, to_year=2015).sel(population="South", drop=True)
    xr.testing.assert_allclose(south, base.mort.project(scale, to_year=2015))
    with pytest.raises(xmort.OptionError, match="start in 2012"):
        base.mort.project(found, base_year=2009)


def test_a_basis_and_its_paths(forecast, check, usa):
    basis = usa.sel(year=2012, age=slice(85, None)).mort.project(forecast, to_year=2020)
    check(basis, xmort.read, basis["point"])
    check(basis["paths"], xmort.read)


@pytest.mark.parametrize("name", ["mx", "lx"])
def test_one_column_of_a_life_table(forecast, check, name):
    column = forecast["point"].sel(year=[2018, 2019]).mort.life_table()[name]
    check(column, lambda path: xmort.read_table(path)[name])


def test_cohorts_stay_cohorts(forecast, check):
    check(forecast["point"].mort.cohort([1933, 1934]), xmort.read)


def test_a_yield_curve(check):
    curve = xr.DataArray([-0.003, 0.008, 0.014], {"maturity": [1.0, 10, 20]}, name="rate")
    check(curve, xmort.read_curve)

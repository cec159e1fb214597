import numpy as np
import pytest
import xarray as xr

import xmort
from xmort.models.transforms import TRANSFORMS


@pytest.mark.parametrize("transform", [*TRANSFORMS, xmort.AlphaTransform(0.1)])
def test_there_and_back_eager_and_lazy(usa, transform, no_compute):
    table = usa.mort.close(110).where(usa.year != 1990).expand_dims(region=["a", "b"])
    curves = table.mort.transform(transform)
    xr.testing.assert_allclose(curves.mort.inverse_transform(), table, rtol=1e-8, atol=1e-15)
    with no_compute():
        lazy = table.chunk(region=1, year=9, age=40).mort.transform(transform)
        back = lazy.mort.inverse_transform()
    xr.testing.assert_allclose(lazy, curves)
    xr.testing.assert_allclose(back, table, rtol=1e-8, atol=1e-15)


def test_one_year_of_an_abridged_table():
    table = xr.DataArray([0.1, 0.1, 0.3, 0.5], {"age": [0, 1, 5, 60]})
    curves = table.mort.transform("cdf")
    np.testing.assert_allclose(curves, np.log([1 / 9, 1 / 4, 1]), atol=1e-12)
    back = curves.mort.inverse_transform()
    assert back.age.values.tolist() == [0, 1, 5, 60]
    np.testing.assert_allclose(back, table)


def test_zeros_and_repairs_are_reported(usa):
    table = usa.mort.close(110)
    with pytest.warns(xmort.DataWarning, match="2 zeros were replaced"):
        curves = table.where((table.age > 0) | (table.year > 1980), 0).mort.transform("cdf")
    assert np.isfinite(curves).all()
    curves[0, 0, 50] = 5
    with pytest.warns(xmort.DataWarning, match="1 curves gave negative deaths"):
        assert curves.mort.inverse_transform().min() >= 0


@pytest.mark.parametrize("transform", ["cdf", "cloglog", "clr"])
def test_ages_with_no_deaths_in_any_year_come_back_as_zero(usa, transform):
    table = usa.where(usa.age < 105, 0)
    back = table.mort.transform(transform).mort.inverse_transform()
    np.testing.assert_allclose(back, table / table.sum("age"), rtol=1e-8)


def test_curves_that_lost_ages_are_refused(usa):
    with pytest.raises(xmort.TableError, match="lost ages"):
        usa.mort.close(100).mort.transform("clr").sel(age=slice(90)).mort.inverse_transform()


def test_curves_that_lost_young_ages_are_not_inverted(usa):
    table = usa.mort.close(110)
    with pytest.raises(xmort.TableError, match="lost ages 0 to 59"):
        table.mort.transform("cdf").sel(age=slice(60, None)).mort.inverse_transform()
    old = table.sel(age=slice(60, None))
    back = old.mort.transform("cdf").mort.inverse_transform()
    np.testing.assert_allclose(back, old / old.sum("age"))
    with pytest.raises(xmort.TableError, match="not a ndarray"):
        xmort.inverse_transform(table.values)


def test_counts_are_transformed_as_their_life_table(usa):
    counts = xmort.datasets.simulate_counts(usa.sel(year=slice(2010, None)))
    table = xmort.from_counts(counts["deaths"], counts["exposure"])
    xr.testing.assert_allclose(counts.mort.transform("clr"), xmort.transform(table, "clr"))

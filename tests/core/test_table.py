import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xmort
from xmort.core.labels import spans
from xmort.core.recipe import digest
from xmort.core.table import Table


def as_life_table(array):
    return Table.parse(array).to_xarray()


def bare(table):
    """The same numbers as a user would build them: no attributes, no ``age_width``."""
    return xr.DataArray(table.values, {dim: table[dim].values for dim in table.dims})


def changed(table, value, **place):
    table = table.copy(deep=True)
    table.loc[place] = value
    return table


def test_any_constant_radix_and_any_order_give_the_same_shares(usa):
    shuffled = (bare(usa) * 100_000).isel(year=slice(None, None, -1)).roll(age=7, roll_coords=True)
    found = as_life_table(shuffled.transpose("age", "year", "sex")).transpose(*usa.dims)
    xr.testing.assert_allclose(found, usa, rtol=1e-12)
    assert found.age_width[-1] == np.inf


def test_deaths_rounded_to_whole_numbers_are_accepted(usa):
    found = as_life_table((bare(usa) * 100_000).round())
    np.testing.assert_allclose(found, usa, atol=2e-5)


def test_dropping_young_ages_rescales(usa):
    older = as_life_table(usa.sel(age=slice(60, None)))
    survivors = usa.sel(age=slice(60, None)).sum("age")
    np.testing.assert_allclose(older.sel(age=70), usa.sel(age=70) / survivors)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (
            lambda t: changed(t, -1e-3, sex="male", year=1990, age=5),
            "negative at sex=male, year=1990, age=5",
        ),
        (
            lambda t: changed(t, np.inf, sex="female", year=2000, age=7),
            "infinite at sex=female, year=2000, age=7",
        ),
        (
            lambda t: changed(t, np.nan, sex="male", year=1985, age=9),
            "missing at sex=male, year=1985, age=9",
        ),
        (
            lambda t: changed(t, 0, sex="male", year=1985),
            "no deaths at any age at sex=male, year=1985",
        ),
        (lambda t: xr.concat([t, t.isel(year=[3])], "year"), r"Duplicate `year` labels: \[1983\]"),
        (lambda t: t.assign_coords(sex=["male", "male"]), "Duplicate `sex`"),
        (lambda t: t.assign_coords(sex=["F", "M"]), "must be 'female', 'male' or 'total'"),
        (lambda t: t.assign_coords(age=t.age + 0.5), "`age` labels must be integers"),
        (lambda t: t.sel(age=slice(0, 100)), r"lost its open age group.*mort.close\(age\)"),
        (lambda t: t.drop_sel(age=50), r"gap: the group at age 49.*mort.close\(age\)"),
        (lambda t: bare(t).sel(age=slice(0, 95)), r"yearly totals.*mort.close\(age\)"),
        (lambda t: bare(t.mort.life_table().qx), "yearly totals.*from_qx.*from_mx.*from_counts"),
        (lambda t: t.mort.life_table().qx, "from_qx"),
        (lambda t: t.mort.life_table().dx / t.mort.life_table().lx, "yearly totals.*from_qx"),
        (lambda t: t.mort.transform("cdf"), "holds transformed curves"),
        (lambda t: t.sel(year=slice(3000, None)), "`year` dimension is empty"),
        (lambda t: t.to_dataset(), "not a Dataset"),
    ],
)
def test_each_fault_has_its_own_message(usa, damage, message):
    with pytest.raises(xmort.TableError, match=message):
        as_life_table(damage(usa))


def test_a_single_year_that_looks_cut_short_warns(usa, recwarn):
    as_life_table(bare(usa.mort.close(90)).sel(year=2017))
    assert not recwarn
    with pytest.warns(xmort.DataWarning, match="too few for that"):
        as_life_table(bare(usa).sel(year=2017, age=slice(90)))


def test_the_source_follows_the_data_into_a_forecast(usa):
    assert "Social Security" in usa.mort.forecast("naive", levels=()).training.attrs["source"]


def test_chunked_values_are_checked_when_computed(usa, no_compute):
    damaged = changed(usa, -1.0, sex="male", year=2010, age=30).chunk(sex=1, year=10, age=50)
    with no_compute():
        lazy = as_life_table(damaged)
    with pytest.raises(xmort.TableError, match="sex=male, year=2010, age=30"):
        lazy.compute()


def test_the_digest_follows_the_values_and_not_their_order(usa):
    assert digest(usa) == digest(usa.transpose("age", ...).isel(sex=[1, 0]))
    assert digest(usa) != digest(changed(usa, 0.01, sex="male", year=2000, age=3))
    assert digest(usa) != digest(usa.assign_coords(year=usa.year + 1))


def test_spans():
    assert spans([1940, 1914, 1915, 1916]) == "1914-1916, 1940"
    assert spans([2027, 2032, 2042], step=5) == "2027-2032, 2042"


@pytest.mark.parametrize("chunks", [None, {"year": 5}])
def test_probabilities_worked_out_from_a_table_are_not_deaths(usa, chunks):
    table = usa.mort.close(100)
    table = table.chunk(chunks) if chunks else table
    survivors = table.isel(age=slice(None, None, -1)).cumsum("age").sortby("age")
    for values in (table / survivors, survivors, table.cumsum("age")):
        with pytest.raises(xmort.TableError, match=r"probabilities.*from_qx"):
            as_life_table(values).compute()


@pytest.mark.parametrize("factor", [0.9, 1.15])
@pytest.mark.parametrize("strip", [bare, xr.DataArray.drop_attrs])
def test_a_multiplied_table_is_not_quietly_rescaled(usa, strip, factor):
    with pytest.warns(xmort.DataWarning, match=f"add up to {factor}.*adjust"):
        as_life_table(strip(usa) * factor)


@pytest.mark.filterwarnings("ignore:The shares of deaths add up to 2")
@pytest.mark.parametrize("radix", [2, 10, 100])
def test_a_small_radix_is_not_taken_for_probabilities(usa, radix):
    xr.testing.assert_allclose(as_life_table(usa * radix), as_life_table(usa))


def test_categorical_and_nullable_labels_become_plain(usa, tmp_path):
    table = usa.assign_coords(
        sex=pd.CategoricalIndex(usa.sex.values, categories=["male", "female"]),
        year=pd.Index(usa.year.values, dtype="Int64"),
    )
    options = {"horizon": 2, "n_draws": 10, "seed": 1}
    table.mort.forecast("mfts", **options).mort.save(tmp_path / "fc.nc")
    xr.testing.assert_identical(
        xmort.load(tmp_path / "fc.nc"), usa.mort.forecast("mfts", **options)
    )


@pytest.mark.parametrize("labels", [[1, "a"], [None, "a"]])
def test_labels_that_cannot_be_ordered_are_refused(usa, labels):
    with pytest.raises(xmort.TableError, match="`region` labels must be all text or all numbers"):
        as_life_table(usa.expand_dims(region=np.array(labels, object)))

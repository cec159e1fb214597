import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import xmort

AGES = np.arange(111)
RATES = expit(-2.8 + 0.12 * (AGES + 0.5 - 80)) + 3e-4 * (AGES < 80)


def counts(sizes, seed=0):
    """Poisson deaths in a stationary population with ``sizes`` births of each sex."""
    lived = np.outer(sizes, np.exp(-np.cumsum(RATES)))[:, None].repeat(2, axis=1)
    coords = {"sex": ["female", "male"], "year": [2000, 2001], "age": AGES}
    exposure = xr.DataArray(np.round(lived, 1), coords=coords)
    return exposure.copy(data=np.random.default_rng(seed).poisson(exposure * RATES)), exposure


def test_a_large_population_gives_its_true_rates():
    exposure = counts([1e9, 1e9])[1]
    found = xmort.life_table(xmort.from_counts(exposure * RATES, exposure)).mx
    np.testing.assert_allclose(found[0, 0, :-1], RATES[:-1], rtol=1e-6)


@pytest.mark.parametrize(("sizes", "cap"), [([1e6, 1e6], 95), ([1e6, 4000], 94), ([500, 500], 80)])
def test_smoothing_starts_where_either_sex_has_few_deaths(sizes, cap):
    deaths, exposure = (array.sel(year=2000) for array in counts(sizes))
    few = (deaths <= 100).any("sex") & (deaths.age >= 80)
    start = min(int(few.idxmax()), 95) if few.any() else 95
    assert start <= cap
    women = xmort.life_table(xmort.from_counts(deaths, exposure)).mx.sel(sex="female")
    is_observed = np.isclose(women[:100], (deaths / exposure)[0, :100], rtol=1e-9, atol=0)
    assert is_observed.tolist() == (AGES[:100] < start).tolist()


@pytest.mark.filterwarnings("ignore::xmort.DataWarning", "error::RuntimeWarning")
@given(size=st.integers(10, 300), seed=st.integers(0, 999), top=st.integers(81, 111))
def test_tiny_populations_with_empty_ages_and_rates_above_one(size, seed, top):
    deaths, exposure = counts([size, size], seed)
    deaths.loc[{"age": 97}] = 3
    exposure = exposure.where(exposure.age < top, 0)
    table = xmort.from_counts(deaths, exposure).dropna("year")
    assert (table >= 0).all()
    np.testing.assert_allclose(table.sum("age"), 1)


def test_no_exposure_at_a_young_age_is_reported():
    deaths, exposure = counts([1e6, 1e6])
    exposure.loc[{"sex": "male", "year": 2001, "age": 40}] = 0
    with pytest.warns(xmort.DataWarning, match=r"interpolated.*male, year 2001, age 40"):
        xmort.from_counts(deaths, exposure)


def test_chunks_and_the_order_of_labels_change_nothing(no_compute):
    deaths, exposure = counts([1e6, 4000])
    with no_compute():
        lazy = xmort.from_counts(deaths.chunk(sex=1, year=1), exposure[::-1].transpose())
    xr.testing.assert_allclose(lazy.compute(), xmort.from_counts(deaths, exposure), rtol=1e-9)


def test_mistakes_are_refused():
    deaths, exposure = counts([1e5, 1e5])
    with pytest.raises(xmort.TableError, match="swapped"):
        xmort.from_counts(exposure, deaths)
    with pytest.raises(xmort.TableError, match=r"same `year` labels.*2001"):
        xmort.from_counts(deaths, exposure.sel(year=[2000]))
    with pytest.raises(xmort.TableError, match="negative"):
        xmort.from_counts(-deaths, exposure)

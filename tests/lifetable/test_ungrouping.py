import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xmort

STARTS = [0, 1, *range(5, 101, 5)]


def grouped(table, starts):
    totals = np.add.reduceat(table.values, np.searchsorted(table.age, starts), axis=-1)
    return table.sel(age=starts).drop_vars("age_width").copy(data=totals)


@pytest.mark.parametrize("starts", [STARTS, STARTS[:1] + STARTS[2:], STARTS[13:]])
def test_single_ages_come_close_to_the_table_that_was_grouped(usa, starts):
    truth = usa.sel(age=slice(starts[0], None)).mort.close(100)
    single = grouped(truth, starts).mort.ungroup()
    assert single.age_width.values.tolist() == truth.age_width.values.tolist()
    assert abs(single - truth).sum("age").max() < 0.02
    found, expected = (t.mort.life_expectancy(age=starts[0]) for t in (single, truth))
    np.testing.assert_allclose(found, expected, atol=0.02)


@pytest.mark.filterwarnings("error")
@given(
    groups=st.lists(
        st.tuples(st.integers(1, 10), st.just(0) | st.floats(1e-9, 1)), min_size=2, max_size=12
    ),
    first=st.sampled_from([0, 60]),
)
def test_each_group_keeps_its_total_and_nothing_is_negative(groups, first):
    widths, deaths = map(np.array, zip(*groups, strict=True))
    deaths = deaths + (deaths.sum() == 0)
    starts = (first + np.cumsum(widths) - widths).tolist()
    coords = {"age": starts, "age_width": ("age", [*widths[:-1], np.inf])}
    single = xmort.ungroup(xr.DataArray(deaths, dims="age", coords=coords))
    assert (single >= 0).all()
    np.testing.assert_allclose(grouped(single, starts), deaths / deaths.sum(), rtol=1e-12)


def test_chunked_input_stays_lazy_and_missing_years_missing(usa, no_compute):
    table = grouped(usa, STARTS).where(usa.year != 2000)
    with no_compute():
        lazy = xmort.ungroup(table.chunk(sex=1))
    xr.testing.assert_identical(lazy.compute(), xmort.ungroup(table))
    assert (lazy.isnull() == (lazy.year == 2000)).all()

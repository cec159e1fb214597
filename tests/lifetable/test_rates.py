import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import xmort


def by_age(values, ages=None):
    return xr.DataArray(np.array(values, dtype=float), coords={"age": ages or range(len(values))})


@pytest.fixture(scope="module")
def columns(usa):
    return xmort.life_table(usa.mort.close(100))


def test_deaths_are_rebuilt_from_qx():
    np.testing.assert_allclose(xmort.from_qx(by_age([0.1, 0.5, 1])), [0.1, 0.45, 0.45])


def test_an_open_group_is_added_for_the_survivors():
    table = xmort.from_qx(by_age([0.1, 0.5, 0.2, 0.5], [0, 1, 5, 10]))
    np.testing.assert_allclose(table, [0.1, 0.45, 0.09, 0.18, 0.18])
    assert table.age.values.tolist() == [0, 1, 5, 10, 15]
    assert table.age_width.values.tolist() == [1, 4, 5, 5, np.inf]


@pytest.mark.filterwarnings("error")
def test_values_after_qx_has_reached_one_do_not_matter():
    np.testing.assert_array_equal(
        xmort.from_qx(by_age([0.5, 1, np.nan, 0, 1])), [0.5, 0.5, 0, 0, 0]
    )


@pytest.mark.filterwarnings("ignore::xmort.DataWarning")
@given(st.lists(st.floats(0, 1), min_size=2, max_size=30))
def test_any_probabilities_give_shares(values):
    table = xmort.from_qx(by_age(values))
    assert (table >= 0).all()
    assert table.sum() == pytest.approx(1)


def test_a_death_rate_is_deaths_over_years_lived():
    table = xmort.from_mx(by_age([0.1, 0.2, 0.7], [60, 61, 62]))
    assert table[0] / (1 - table[0] / 2) == pytest.approx(0.1)
    assert table.sizes["age"] == 3


@pytest.mark.parametrize(("convert", "name"), [(xmort.from_qx, "qx"), (xmort.from_mx, "mx")])
class TestBoth:
    def test_round_trip_with_unsorted_labels(self, usa, columns, convert, name):
        rates = columns[name].isel(age=slice(None, None, -1)).transpose("age", ...)
        xr.testing.assert_allclose(convert(rates), usa.mort.close(100), rtol=1e-9)

    def test_a_slice_keeps_its_last_age_closed(self, usa, columns, convert, name):
        table = convert(columns[name].sel(age=slice(89)))
        np.testing.assert_allclose(table, usa.mort.close(90), rtol=1e-9)
        assert (table.open_factor == 1).all()

    def test_chunked_input_stays_lazy(self, columns, no_compute, convert, name):
        with no_compute():
            lazy = convert(columns[name].chunk(year=10, age=30))
        assert lazy.chunks
        xr.testing.assert_identical(lazy.compute(), convert(columns[name]))

    def test_missing_top_ages_are_extrapolated_with_a_warning(self, convert, name):
        hazard = by_age(expit(-2.8 + 0.12 * (np.arange(105) + 0.5 - 80)))
        rates = hazard if name == "mx" else 1 - np.exp(-hazard)
        with pytest.warns(xmort.DataWarning, match="Kannisto.*ages 92-10"):
            table = convert(rates.where(rates.age < 92).assign_coords(age_width=rates * 0 + 1))
        expected = convert(rates.assign_coords(age_width=rates * 0 + 1))
        np.testing.assert_allclose(table, expected, rtol=1e-5)

    def test_a_missing_year_stays_missing(self, columns, convert, name):
        table = convert(columns[name].where(columns.year != 2000))
        assert (table.isnull() == (table.year == 2000)).all()

    @pytest.mark.parametrize(
        ("value", "cause"),
        [(-1, "negative"), (np.inf, "infinite"), (30, "per 1,000"), (np.nan, "missing")],
    )
    def test_bad_values_are_named(self, columns, convert, name, value, cause):
        rates = columns[name].copy()
        rates.loc[{"sex": "male", "year": 1999, "age": 0}] = value
        with pytest.raises(xmort.TableError, match=cause) as error:
            convert(rates.chunk(year=5)).compute()
        assert "sex=male, year 1999, age 0" in str(error.value)

    def test_other_quantities_and_gaps_are_refused(self, usa, columns, convert, name):
        with pytest.raises(xmort.TableError, match=f"not {name}"):
            convert(usa)
        with pytest.raises(xmort.TableError, match="gap after age 49"):
            convert(columns[name].drop_sel(age=50))

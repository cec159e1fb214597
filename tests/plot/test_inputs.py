"""Whatever holds life tables goes into every picture of them."""

import numpy as np
import pytest

import xmort

PICTURES = ["__call__", "rainbow", "fan", "deaths", "improvement", "ranking"]


def drawn_values(data, picture):
    options = {"dim": "sex"} if picture == "ranking" else {}
    drawn = getattr(data.mort.plot, picture)(**options)
    first = drawn.artists[0] if isinstance(drawn, xmort.plot.Facets) else drawn
    if picture == "improvement":
        return np.asarray(first.get_array())
    return first[-1].get_xydata()


@pytest.mark.parametrize("picture", PICTURES)
def test_counts_are_drawn_as_their_life_table(table, picture):
    counts = xmort.datasets.simulate_counts(table.isel(year=[-2, -1]).mort.close(100))
    expected = drawn_values(xmort.from_counts(counts["deaths"], counts["exposure"]), picture)
    np.testing.assert_allclose(drawn_values(counts, picture), expected)


@pytest.mark.parametrize("picture", PICTURES)
def test_a_projected_basis_is_drawn_whatever_its_order_and_attributes(table, forecast, picture):
    basis = xmort.project(table.sel(year=2017), forecast)
    edited = basis.isel(age=slice(None, None, -1), year=slice(None, None, -1)).drop_attrs()
    np.testing.assert_allclose(drawn_values(edited, picture), drawn_values(basis, picture))


@pytest.fixture(scope="module")
def cohorts(table):
    forecast = xmort.forecast(table, horizon=50, n_draws=20, seed=1)
    return xmort.cohort(forecast, range(1955, 1925, -1), from_age=75)


@pytest.mark.parametrize("picture", ["__call__", "rainbow"])
def test_cohort_tables_get_a_curve_for_each_year_of_birth(cohorts, picture):
    drawn = getattr(cohorts["point"].mort.plot, picture)()
    lines = drawn.artists[0]
    assert [line.get_label() for line in lines] == [str(year) for year in range(1926, 1956)]
    expected = cohorts["point"].sel(sex="female", birth_year=1926)[:-1]
    np.testing.assert_allclose(lines[0].get_ydata(), expected)
    assert drawn.fig.axes[-1].get_ylabel() == "Year of birth"


@pytest.mark.parametrize("picture", ["__call__", "fan"])
def test_the_fan_of_cohorts_goes_by_year_of_birth(cohorts, picture):
    expectancy = xmort.life_expectancy(cohorts, 75).sortby("birth_year")
    women = expectancy["point"].sel(sex="female")
    for data in (cohorts, expectancy):
        np.testing.assert_allclose(drawn_values(data, picture).T, [women["birth_year"], women])
    with pytest.raises(xmort.OptionError, match="cohorts"):
        cohorts.mort.plot.fan(beside={"Other": cohorts})


def test_the_deaths_of_a_life_table_name_their_year(table):
    assert table.mort.plot.deaths().axs[0, 0].get_ylabel().endswith("2017")

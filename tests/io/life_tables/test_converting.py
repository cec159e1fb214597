"""Every quantity gives the same life table, and nothing is filled without a warning."""

import numpy as np
import pytest
import xarray as xr

import xmort

pytestmark = pytest.mark.filterwarnings("error::xmort.DataWarning")


@pytest.fixture(scope="module")
def expected(known):
    return xmort.from_qx(known.qx)


@pytest.mark.parametrize("quantity", ["qx", "mx", "lx", "dx"])
def test_each_column_of_a_life_table_reads_back(expected, quantity):
    frame = xmort.life_table(expected)[quantity].to_series().reset_index()
    xr.testing.assert_allclose(xmort.read(frame), expected, rtol=1e-9)


def test_sexes_given_by_different_quantities(expected):
    columns = xmort.life_table(expected)
    women, men = columns.qx.sel(sex=["female"]), columns.lx.sel(sex=["male"])
    frames = [array.to_series().reset_index() for array in (women, men)]
    xr.testing.assert_allclose(xmort.read(*frames), expected, rtol=1e-9)


def test_dx_that_stops_short_of_its_radix(expected):
    frame = (1e5 * expected.sel(age=slice(100))).to_series().reset_index()
    with pytest.warns(xmort.DataWarning, match="outlive the last age"):
        xr.testing.assert_allclose(xmort.read(frame), expected, rtol=1e-9)


def test_rates_whose_last_group_has_an_end_get_an_open_group(write):
    rows = [["age", "mx"], *([f"{age}-{age + 4}", 0.001 + age / 2000] for age in range(0, 100, 5))]
    assert xmort.read(write("closed.csv", rows)).age.values[-1] == 100
    rows[-1] = ["95+", 0.15]
    assert xmort.read(write("open.csv", rows)).age.values[-1] == 95


@pytest.mark.parametrize("cell", ["", ".", "NA", None])
def test_one_missing_rate_is_interpolated_with_a_warning(known, expected, write, cell):
    rows = known.long()
    rows[61:62] = [] if cell is None else [[*rows[61][:3], cell]]
    path = write("t.csv", rows)
    assert xmort.read_table(path).qx.isnull().sum() == 1
    with pytest.warns(xmort.DataWarning, match=r"interpolated.*female, year 2018, age 60"):
        np.testing.assert_allclose(xmort.read(path), expected, rtol=1e-3)


@pytest.mark.parametrize("age", [50, 99])
def test_an_age_that_no_year_has_does_not_widen_its_neighbour(known, expected, write, age):
    path = write("t.csv", [row for row in known.long() if row[2] != age])
    with pytest.warns(xmort.DataWarning, match=f"interpolated.*age {age}"):
        np.testing.assert_allclose(xmort.read(path), expected, rtol=0.01)


def test_a_year_with_many_gaps_is_left_missing(known, expected, write):
    rows = [row for row in known.long() if not (row[:2] == ["female", 2019] and 30 < row[2] < 50)]
    with pytest.warns(xmort.DataWarning, match=r"left missing.*female, year 2019, ages 31-49"):
        table = xmort.read(write("t.csv", rows))
    assert table.sel(sex="female", year=2019).isnull().all()
    xr.testing.assert_allclose(table.sel(sex="male"), expected.sel(sex="male"))


def test_subtotals_of_ages_are_left_out(known, write):
    extra = [["male", 2020, label, 0.3] for label in ("1-4", "85+", "Total")]
    known.check(xmort.read_table(write("t.csv", known.long() + extra)).qx)


def test_single_year_rates_at_every_fifth_age_look_implausible(known, write):
    path = write("t.csv", [row for row in known.long() if row[2] in ("age", *range(0, 101, 5))])
    with pytest.warns(xmort.DataWarning, match="implausible"):
        xmort.read(path)


def test_probabilities_that_are_called_death_rates(expected):
    frame = xmort.life_table(expected).qx.to_series().rename("Death rate").reset_index()
    with pytest.warns(xmort.DataWarning, match="pass quantity='qx'"):
        xmort.read(frame)
    with pytest.warns(xmort.DataWarning, match="read as qx"):
        xr.testing.assert_allclose(xmort.read(frame, quantity="qx"), expected, rtol=1e-9)


def test_a_single_table_whose_deaths_have_no_exposures(write):
    path = write("t.csv", [["age", "deaths", "exposure"], *([age, 5, "."] for age in range(90))])
    with pytest.warns(xmort.DataWarning, match="only deaths"), pytest.raises(xmort.ReadError):
        xmort.read(path)


def counts(known, quantity, years):
    rows = [["sex", "year", "age", quantity]]
    for sex, year, age, q in known.long()[1:]:
        if year in years:
            rows.append([sex, year, age, 5000 if quantity == "Ex" else round(5000 * q)])
    return rows


def test_counts_in_two_files_whose_years_differ(known, write):
    deaths = write("a.csv", counts(known, "Dx", known.years))
    with pytest.warns(xmort.DataWarning, match=r"only deaths or only exposures.*2020"):
        table = xmort.read(deaths, write("b.csv", counts(known, "Ex", (2018, 2019))))
    assert table.notnull().all(["sex", "age"]).values.tolist() == [True, True, False]


def test_deaths_alone_ask_for_exposures(known, write):
    with pytest.raises(xmort.ReadError, match=r"only deaths.*Pass both"):
        xmort.read(write("t.csv", counts(known, "deaths", known.years)))


def test_a_dash_among_counts_of_deaths_is_nil(known, write):
    rows = counts(known, "deaths", known.years)
    rows[10][3] = "-"
    with pytest.warns(xmort.DataWarning, match="read as no deaths"):
        assert xmort.read_table(write("t.csv", rows)).deaths[0, 0, 9] == 0


def test_a_file_s_own_columns_are_refused_as_life_tables(expected):
    columns = xmort.read_table(xmort.life_table(expected))
    for name in columns:
        with pytest.raises(xmort.TableError, match="not life-table deaths"):
            columns[name].rename("anything").mort.life_expectancy()

import numpy as np
import pytest
import xarray as xr

import xmort
from tests.lifetable.made_up import hmd_columns

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def columns(usa):
    return usa.mort.close(100).mort.life_table().reset_coords(drop=True).drop_attrs()


@pytest.mark.parametrize("first_age", [0, 60])
@pytest.mark.parametrize("mistake", [lambda q: q / 1000, lambda q: 1 - q])
def test_a_wrong_scale_or_quantity(columns, mistake, first_age):
    with pytest.warns(xmort.DataWarning, match="implausible|almost") as caught:
        xmort.from_qx(mistake(columns.qx.sel(age=slice(first_age, 99))))
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("age", "factor"), [(0, 10), (0, 0.1), (1, 10), (5, 10), (20, 10), (70, 10), (70, 0.1)]
)
@pytest.mark.parametrize(("convert", "name"), [(xmort.from_qx, "qx"), (xmort.from_mx, "mx")])
def test_one_mistyped_value(columns, convert, name, age, factor):
    rates, place = columns[name].copy(), {"sex": "male", "year": 2017, "age": age}
    rates.loc[place] *= factor
    with pytest.warns(xmort.DataWarning, match=f"at sex=male, year 2017, age {age}\\."):
        convert(rates)


def test_a_chunked_table_is_checked_when_it_is_computed(columns):
    lazy = xmort.from_mx((columns.mx / 1000).where(columns.age < 100).chunk(sex=1))
    with pytest.warns(xmort.DataWarning, match="implausible"):
        lazy.compute(scheduler="sync")


@pytest.mark.parametrize("births", [300, 3000, 30_000])
def test_chance_in_a_small_population_is_no_mistake(columns, births):
    exposure = (columns.Lx * births / 1e5).expand_dims(district=10)
    deaths = exposure.copy(data=np.random.default_rng(1).poisson(exposure * columns.mx))
    xmort.from_counts(deaths, exposure)


def test_deaths_and_exposures_of_different_sexes(columns):
    deaths, exposure = columns.dx.sel(sex="female"), columns.Lx.sel(sex="male")
    deaths, exposure = deaths.rename("deaths"), exposure.rename("exposure")
    with pytest.raises(xmort.TableError, match="sex=female, but exposures for male"):
        xmort.from_counts(deaths, exposure)
    with pytest.warns(xmort.DataWarning, match="exposures of the other"):
        xmort.from_counts(deaths.drop_vars("sex"), exposure.drop_vars("sex"))


@pytest.mark.parametrize("name", ["ISL.fltper", "ISL.mltper", "FRATNP.mltper"])
def test_small_populations_and_wars_stay_quiet(shared, name):
    xmort.from_qx(hmd_columns(shared / f"data/hmd/{name}_1x1.txt")["qx"])


def test_a_table_with_a_few_ages_is_left_alone():
    xmort.from_qx(xr.DataArray([0.1, 0.5, 1], {"age": [0, 1, 2]}))

"""Select tables: read, priced, adjusted, projected and saved, and refused everywhere else."""

import numpy as np
import pytest
import xarray as xr

import xmort
from tests.test_matrix import CONSUMERS

pytestmark = pytest.mark.filterwarnings("error::xmort.DataWarning")
TAKE_SELECT_TABLES = {"annuity", "insurance", "endowment", "premium", "reserve", "adjust"}


def rate(age, years=0, period=3):
    """For a life that was selected at ``age``, so many ``years`` later."""
    ultimate = min(5e-4 * 1.08 ** (age + years - 20), 1)
    return ultimate * (0.8 ** max(period - years, 0) if ultimate < 1 else 1)


def written(folder, sex="Male", period=3, ages=range(18, 91)):
    """In the library's CSV form, with ultimate rates from a later age than the select ones."""
    select = [[age, *(rate(age, k, period) for k in range(period))] for age in ages]
    ultimate = [[age, rate(age, 0, 0)] for age in range(18 + period, 121)]
    rows = [["Table Name:", f"Insured {sex}"], ["Content Type:", "Insured Lives Mortality"]]
    rows += [["Table #", 1], ["id:", "Age", "Duration"], ["Row\\Column", *range(1, period + 1)]]
    rows += [*select, ["Table #", 2], ["id:", "Age"], ["Row\\Column", 1], *ultimate]
    path = folder / f"{sex}.csv"
    path.write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    return path


@pytest.fixture(scope="module")
def select(tmp_path_factory):
    folder = tmp_path_factory.mktemp("select")
    return xmort.read(written(folder), written(folder, "Female", 2), table="select")


def term_insurance(qx):
    alive = np.cumprod([1, *(1 - np.array(qx))])
    return pytest.approx((-np.diff(alive) * 1.04 ** -np.arange(1, len(alive))).sum(), rel=1e-10)


def test_the_2001_cso_table(shared):
    path, terms = shared / "data/actuarial/t1136.csv", {"rate": 0.04, "basis": "period"}
    select, ultimate = (xmort.read(path, table=name) for name in ("select", "ultimate"))
    assert select.mort.insurance(45, 10, **terms).item() == pytest.approx(0.0203, abs=5e-5)
    for table in (ultimate, select.sel(select_year=np.inf)):
        assert table.mort.insurance(45, 10, **terms).item() == pytest.approx(0.0298, abs=5e-5)
    assert select.mort.insurance(0, 1, rate=0).item() == pytest.approx(0.00097)


def test_a_default_read_says_that_select_rates_exist(tmp_path):
    with pytest.warns(xmort.DataWarning, match="table='select'"):
        assert "select_year" not in xmort.read(written(tmp_path)).dims


@pytest.mark.parametrize("age", [18, 45, 90])
def test_a_life_is_selected_at_the_age_at_which_it_is_priced(select, age):
    shuffled = select.isel(select_year=[2, 3, 0, 1]).chunk(select_year=1)
    for table in (select, shuffled):
        prices = table.mort.insurance([age], 10, rate=0.04).compute()
        for sex, period in (("male", 3), ("female", 2)):
            assert prices.sel(sex=sex) == term_insurance([rate(age, k, period) for k in range(10)])


def test_a_reserve_stays_on_the_rates_of_its_selection(select):
    reserve = select.mort.reserve(45, 10, duration=2, premium=0, rate=0.04).sel(sex="male")
    assert reserve == term_insurance([rate(45, k) for k in range(2, 10)])


def test_it_is_adjusted_projected_and_saved(select, tmp_path):
    basis = select.mort.adjust(qx_factor=0.9, age_shift=2).mort.project(0.02, base_year=2020)
    basis.mort.save(tmp_path / "basis.nc")
    basis = xmort.load(tmp_path / "basis.nc").sel(sex="male")
    qx = [0.9 * rate(47, k) * 0.98 ** (5 + k) for k in range(10)]
    assert basis.mort.insurance(45, 10, rate=0.04, year=2025) == term_insurance(qx)
    with pytest.raises(xmort.OptionError, match="16 to 88, and none for 89"):
        basis.mort.annuity([88, 89], rate=0.04, year=2025)


def test_the_command_prices_it_from_its_file_or_an_archive(select, tmp_path, run_cli):
    select.sel(sex="male").mort.save(saved := tmp_path / "select.nc")
    price = float(select.mort.annuity(65, rate=0.04).sel(sex="male"))
    for source in ([written(tmp_path), "--table", "select"], [saved]):
        assert run_cli("annuity", *source, "--rate", "4%").out.split()[-1] == f"{price:.3f}"
    with pytest.raises(xmort.ReadError, match="load"):
        xmort.read(saved)


def test_a_forecast_gives_it_intervals(select):
    dx = xmort.datasets.usa().sel(year=slice(1990, 2017))
    forecast = dx.mort.forecast(horizon=30, n_draws=10, seed=1, levels=90)
    basis = select.mort.project(0.0, base_year=2017, to_year=2030, risk=forecast)
    price = basis.mort.insurance(45, 10, rate=0.04).sel(sex="male", level=90)
    assert price.point == term_insurance([rate(45, k) for k in range(10)])
    assert price.lower < price.point < price.upper


def test_ages_at_selection_in_steps_are_interpolated(tmp_path):
    with pytest.warns(xmort.DataWarning, match="interpolated"):
        select = xmort.read(written(tmp_path, ages=range(18, 91, 2)), table="select")
    assert select.mort.insurance(45, 1, rate=0) == pytest.approx((rate(44) + rate(46)) / 2)


def test_without_its_ultimate_rates_it_is_refused(select):
    with pytest.raises(xmort.TableError, match="ultimate"):
        select.sel(select_year=[1, 2]).mort.annuity(45, rate=0.04)


@pytest.mark.parametrize("name", sorted(CONSUMERS.keys() - TAKE_SELECT_TABLES))
def test_every_other_function_refuses_it(select, name):
    years = xr.DataArray(np.ones(16), {"year": range(2002, 2018)})
    with pytest.raises(xmort.XmortError):
        CONSUMERS[name][1](select.broadcast_like(years))


def test_the_account_counts_the_rates_in_the_file(tmp_path):
    account = xmort.inspect(written(tmp_path), table="select").account
    assert account[0].startswith(f"{3 * len(range(18, 91)) + len(range(21, 121))} numbers used")

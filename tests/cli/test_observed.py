import re

import pandas as pd
import pytest

import xmort


@pytest.fixture(scope="module")
def counts(usa):
    return xmort.datasets.simulate_counts(usa.mort.close(100), 1e6).round()


@pytest.fixture
def file(counts, tmp_path):
    frame = counts.reset_coords(drop=True).to_dataframe().reset_index()
    frame["age"] = frame["age"].astype(str).replace("100", "100+")
    frame.to_csv(tmp_path / "counts.csv", index=False)
    return tmp_path / "counts.csv"


def test_it_prints_the_last_year_and_writes_them_all(run_cli, counts, file, tmp_path):
    out = tmp_path / "figures.csv"
    run = run_cli("observed", file, "--method", "chiang", "--pool-years", 3, "--out", out)
    years = counts.mort.life_expectancy(65, levels=95, method="chiang", pool_years=3)
    point, lower, upper = years.sel(sex="male", year=2016, level=95).to_dataarray().values
    assert re.search(rf" male +2016 +65 +{point:.2f} +{lower:.2f} +{upper:.2f}", run.out)
    written = pd.read_csv(out, index_col=["sex", "year"])
    assert written.loc[("male", 2016), "e65_lower_95"] == pytest.approx(lower)
    rate = counts.mort.standardised_rate(pool_years=3).sel(sex="female", year=1981)
    assert written.loc[("female", 1981), "rate"] == pytest.approx(1e5 * rate.item())


def test_it_counts_excess_deaths_against_a_saved_forecast(run_cli, counts, file, tmp_path):
    baseline = counts.sel(year=slice(2015)).mort.forecast(horizon=2, n_draws=50, seed=1)
    xmort.save(baseline, tmp_path / "baseline.nc")
    run = run_cli(
        "observed", file, "--baseline", tmp_path / "baseline.nc", "--out", tmp_path / "a.csv"
    )
    excess = counts.mort.excess_deaths(baseline)["excess"].sel(sex="male", year=2017).item()
    assert re.search(rf" male +2017 +\S+ +\S+ +{excess:,.0f} ", run.out)
    assert {"deaths_excess", "deaths_excess_lower_95"} <= {*pd.read_csv(tmp_path / "a.csv")}


def test_it_adds_up_causes_or_leaves_one_out(run_cli, shared):
    file = shared / "data/untidy/Underlying Cause of Death, 1999-2020.txt"
    whole = run_cli("observed", file, "--standard", "usa-2000")
    assert re.search(r"83[45]\.\d", whole.out)
    spared = run_cli("observed", file, "--without-cause", "Malignant neoplasms", "--levels", "none")
    assert re.search(r" 0 +(79|80)\.\d\d\n", spared.out)

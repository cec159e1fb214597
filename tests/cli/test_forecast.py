import re
import shlex
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xmort


def test_forecast_prints_life_expectancy_and_saves_the_same_forecast(run_cli, usa_files, tmp_path):
    out = tmp_path / "forecast.nc"
    flags = [
        "--years",
        "1980:2015",
        "--model",
        "mlfts",
        "--horizon",
        "30",
        "--n-draws",
        "50",
        "--seed",
        "1",
    ]
    result = run_cli("forecast", *usa_files, *flags, "--year-weights", "2001=0.5", "--out", out)
    assert result.status == 0
    table = xmort.read(*usa_files).sel(year=slice(1980, 2015))
    expected = table.mort.forecast("mlfts", n_draws=50, seed=1, year_weights={2001: 0.5})
    assert xmort.load(out).equals(expected)
    e65 = expected.mort.life_expectancy(age=65).sel(sex="male", year=2045, level=95)
    last_row = result.out.strip().splitlines()[-1].split()
    assert last_row[:2] == ["male", "2045"]
    assert last_row[-3:] == [f"{float(e65[name]):.2f}" for name in ("point", "lower", "upper")]


@pytest.mark.parametrize("flags", [["--levels", "none"], ["--uncertainty", "bootstrap"]])
def test_without_paths_there_are_no_intervals(run_cli, usa_files, flags):
    result = run_cli("forecast", usa_files[0], "--model", "ufts", "--horizon", 1, *flags)
    assert result.out.splitlines()[1].split() == ["sex", "year", "e0", "e65"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--model", "mlfts"], "both sexes"),
        (["--model", "lee"], "Unknown model"),
        (["--out", "qx.csv"], "use --export"),
        (["--export", "qx.txt"], "must end in"),
        (["--levels", "most"], "--levels takes"),
        (["--year-weights", "2020"], "--year-weights takes"),
        (["--years", "2013:"], "at least 7"),
        (["--out", "nowhere/forecast.nc"], "does not exist"),
    ],
)
def test_bad_input_is_one_message_and_status_2(run_cli, usa_files, flags, message):
    result = run_cli("forecast", usa_files[0], *flags)
    assert (result.status, result.out) == (2, "")
    assert message in result.err
    assert len(result.err.splitlines()) == 1


def test_forecast_qx_are_exported_age_by_year(run_cli, usa_files, tmp_path):
    flags = ["--model", "naive", "--horizon", 2, "--levels", "none", "--layout", "wide"]
    assert run_cli("forecast", usa_files[0], *flags, "--export", tmp_path / "qx.csv").status == 0
    published = xmort.read_table(usa_files[0]).qx.sel(year=2017).squeeze()
    np.testing.assert_allclose(pd.read_csv(tmp_path / "qx.csv")["2019"], published)


def test_an_input_is_never_overwritten(run_cli, usa_files):
    before = usa_files[0].read_bytes()
    assert run_cli("forecast", usa_files[0], "--out", usa_files[0]).status == 2
    assert usa_files[0].read_bytes() == before


@pytest.mark.parametrize("command", ["forecast", "backtest"])
def test_zarr_is_refused_before_any_file_is_read(run_cli, tmp_path, command):
    refused = run_cli(command, tmp_path / "absent.csv", "--out", tmp_path / "x.zarr")
    assert refused.status == 2
    assert "to_zarr" in refused.err


def test_help_loads_nothing_heavy():
    code = (
        "import sys, xmort.cli; sys.argv = ['xmort', '--help']\n"
        "try: xmort.cli.main()\n"
        "finally: print({'numba', 'matplotlib', 'statsmodels', 'scipy'} & set(sys.modules))"
    )
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "backtest" in printed
    assert printed.endswith("set()\n")


def test_the_printed_seed_and_the_workbooks_command_repeat_a_run(run_cli, usa_files, tmp_path):
    flags = ["--years", "2000:", "--horizon", 3, "--n-draws", 20]
    first = run_cli("forecast", usa_files[0], *flags, "--export", tmp_path / "qx.xlsx")
    seed = re.search(r"seed (\d+)", first.out)[1]
    assert run_cli("forecast", usa_files[0], *flags, "--seed", seed).out == first.out
    about = dict(pd.read_excel(tmp_path / "qx.xlsx", "About", engine="openpyxl").values)
    assert run_cli(*shlex.split(about["command"])[1:]).out == first.out


def test_the_default_forecast_prices_a_life_annuity_at_65(run_cli, usa_files, tmp_path):
    flags = ["--years", "2000:", "--levels", "none", "--out", tmp_path / "fc.nc"]
    assert run_cli("forecast", usa_files[0], *flags).status == 0
    assert run_cli("annuity", tmp_path / "fc.nc", "--rate", 0.03).status == 0


def test_a_calendar_year_is_not_taken_for_a_horizon(run_cli, usa_files):
    refused = run_cli("forecast", usa_files[0], "--horizon", 2050)
    assert refused.status == 2
    assert "--horizon 33" in refused.err


@pytest.mark.parametrize("lazy", [False, True])
def test_many_regions_get_a_league_table(run_cli, usa, tmp_path, monkeypatch, lazy):
    table, years = usa.mort.close(100), np.arange(2000, 2009)
    parts = [table.isel(year=slice(n, n + 9)).assign_coords(year=years) for n in (8, 0, 24, 16, 4)]
    regions = xr.concat(parts, xr.Variable("population", list("ABCDE")))
    xmort.datasets.simulate_counts(regions).mort.export(tmp_path / "regions.csv")
    if lazy:
        monkeypatch.setattr("xmort.forecasting.forecast._PATH_VALUES_IN_MEMORY", 0)
    flags = ["--model", "naive", "--horizon", 2, "--n-draws", 20, "--out", tmp_path / "fc.nc"]
    done = run_cli("forecast", tmp_path / "regions.csv", *flags)
    saved = xmort.load(tmp_path / "fc.nc")
    assert "exposure" in saved
    e0 = saved.mort.life_expectancy().sel(sex="male", year=2010, level=95).to_dataframe()
    e0 = e0.sort_values("point", ascending=False)
    rows = [line.split() for line in done.out.strip().splitlines()[-5:]]
    assert [row[:2] for row in rows] == [[str(i), name] for i, name in enumerate(e0.index, 1)]
    assert rows[0][3:6] == [f"{e0.iloc[0][name]:.2f}" for name in ("point", "lower", "upper")]


def test_a_folder_of_regions_is_forecast_with_its_total(run_cli, usa, tmp_path):
    (folder := tmp_path / "regions").mkdir()
    table = usa.sel(sex=["male"], year=slice(2005, None)).mort.close(100)
    for seed, name in enumerate(["North", "South"]):
        counts = xmort.datasets.simulate_counts(table, seed=seed)
        counts.expand_dims(population=[name]).mort.export(folder / f"{name}.csv")
    flags = ["--model", "regional", "--horizon", 1, "--n-draws", 20, "--out", tmp_path / "fc.nc"]
    done = run_cli("forecast", folder, *flags)
    e0 = xmort.load(tmp_path / "fc.nc").mort.aggregate().mort.life_expectancy().sel(level=95)
    row = done.out.partition("All populations together")[2].splitlines()[2].split()
    assert row[2:5] == [f"{e0[name].item():.2f}" for name in ("point", "lower", "upper")]


def test_the_improvement_scale_is_exported(run_cli, usa_files, tmp_path):
    out, scale = tmp_path / "forecast.nc", tmp_path / "scale.csv"
    flags = ["--years", "2000:", "--horizon", 3, "--levels", "none", "--export-improvements", scale]
    assert run_cli("forecast", usa_files[0], *flags, "--out", out).status == 0
    expected = xmort.load(out).mort.improvement_scale()
    xr.testing.assert_allclose(xmort.read_improvements(scale), expected)
    assert "a file each" in run_cli("forecast", usa_files[0], *flags, "--export", scale).err


def test_five_year_periods_give_a_yearly_improvement_scale(run_cli, usa, tmp_path):
    usa.sel(year=slice(1982, None, 5)).mort.export(path := tmp_path / "periods.csv")
    scale = tmp_path / "scale.csv"
    flags = ("--horizon", 10, "--levels", "none", "--export-improvements", scale)
    assert run_cli("forecast", path, *flags).status == 0
    assert xmort.read_improvements(scale)["year"].values.tolist() == list(range(1983, 2028))


def test_a_target_variants_and_survival_ratios_are_the_librarys(run_cli, usa_files, tmp_path):
    qx, ratios, out = (tmp_path / name for name in ("qx.csv", "ratios.csv", "fc.nc"))
    flags = ["--years", "2000:", "--horizon", 8, "--n-draws", 20, "--target-age", 65, "--out", out]
    flags += ["--target", "female=2020=21,2025=22", "--target", "male=2025=19"]
    flags += ["--variants", "10,50,90", "--export", qx, "--export-survival-ratios", ratios]
    run = run_cli("forecast", *usa_files, *flags)
    assert run.status == 0
    saved = xmort.load(out)
    e65 = saved.point.mort.life_expectancy(65).sel(year=2025, sex=["female", "male"])
    np.testing.assert_allclose(e65, [22, 19], atol=1e-6)
    variants = saved.mort.variants(age=65)
    high = {"variant": "high", "sex": "male", "year": 2025}
    assert f"{variants.sel(high).mort.life_expectancy(65):.2f}" in run.out.split("Variants")[1]
    for path, values in [
        (qx, variants.mort.life_table().qx),
        (ratios, variants.mort.survival_ratios()),
    ]:
        written = pd.read_csv(path).set_index([*high, "age"]).loc[*high.values(), 70]
        assert written[values.name] == pytest.approx(values.sel(high).sel(age=70).item())


@pytest.mark.parametrize(
    "flags",
    ["--target 2030=x", "--target female=84,male=2030=80", "--variants 10,90", "--target-age 65"],
)
def test_bad_targets_are_refused_before_any_file_is_read(run_cli, flags):
    refused = run_cli("forecast", "absent.csv", *flags.split())
    assert refused.status == 2
    assert flags.split()[0] in refused.err


def test_regions_add_up_to_the_whole_in_other_files(run_cli, usa_files, tmp_path):
    qx = xmort.read(*usa_files).sel(year=slice(2000, None)).mort.life_table()["qx"]
    regions = 1 - (1 - qx) ** xr.DataArray([0.9, 1.2], {"population": ["North", "South"]})
    regions.reset_coords(drop=True).to_dataframe("qx").to_csv(tmp_path / "regions.csv")
    flags = ["--whole", usa_files[0], "--whole", usa_files[1], "--horizon", 3, "--levels", "none"]
    flags = [tmp_path / "regions.csv", *flags, "--out", tmp_path / "fc.nc"]
    assert "--model regional" in run_cli("forecast", *flags).err
    assert run_cli("forecast", *flags, "--model", "regional").status == 0
    total = xmort.load(tmp_path / "fc.nc").mort.aggregate("population")
    nation = xmort.read(*usa_files).sel(year=slice(2000, None)).mort.forecast(horizon=3, levels=())
    expected = nation["point"].mort.life_expectancy()
    np.testing.assert_allclose(total["point"].mort.life_expectancy(), expected, atol=0.01)

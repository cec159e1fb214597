import re
import shlex

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xmort
from xmort.actuarial.risk import as_precisely_as

QUICK = ("--model", "ufts", "--n-draws", 200, "--seed", 1)
BOOK = "age;sex;amount;term\n65;F;1.200,50;\n80;M;300;5\n"


@pytest.fixture(scope="module")
def table(usa, tmp_path_factory):
    """A file of qx, and the life table in it."""
    path = tmp_path_factory.mktemp("annuity") / "qx.csv"
    usa.sel(age=slice(60, None)).mort.close(100).mort.export(path)
    return path, xmort.read(path)


@pytest.fixture(scope="module")
def forecast(table):
    return table[1].mort.forecast("ufts", horizon=40, n_draws=200, seed=1)


@pytest.fixture(scope="module")
def saved(forecast, table):
    forecast.mort.save(path := table[0].with_name("forecast.nc"))
    return path


def test_a_grid_forecasts_as_far_as_it_needs(run_cli, table, forecast, tmp_path):
    grid = ("--age", "60:70:10", "--term", "10,life", "--rate", "3%", "--frequency", 12)
    run = run_cli("annuity", table[0], *grid, *QUICK, "--out", tmp_path / "prices.csv")
    assert run.status == 0
    expected = forecast.mort.annuity([60, 70], [10, None], rate=0.03, frequency=12)
    found = pd.read_csv(tmp_path / "prices.csv")
    np.testing.assert_allclose(found["point"], expected["point"].values.ravel())
    last = expected.sel(level=95).isel(sex=-1, age=-1, term=-1)
    figures = [f"{float(last[part]):.3f}" for part in ("point", "lower", "upper")]
    assert run.out.split()[-6:] == ["male", "70", "life", *figures]
    assert "monthly in arrears" in run.out


def test_observed_years_need_no_forecast(run_cli, table):
    flags = ("--rate", "1=0.01,10=0.03", "--basis", "period", "--year", 2010, "--extend-to", 110)
    run = run_cli("annuity", table[0], *flags, "--age", 105)
    terms = {"rate": {1: 0.01, 10: 0.03}, "basis": "period", "year": 2010}
    price = table[1].mort.extend(110).mort.annuity(105, **terms).sel(sex="male")
    assert "mortality as in the file" in run.out
    assert run.out.split()[-1] == f"{float(price):.3f}"


def test_abridged_tables_are_split_on_request(run_cli, shared, japan):
    flags = ("--rate", 0.02, "--basis", "period", "--year", 2019)
    file = shared / "data/hmd-other/JPN.mltper_5x1.txt"
    assert "--ungroup" in run_cli("annuity", file, *flags).err
    expected = japan.sel(sex="male").mort.annuity(65, rate=0.02, basis="period", year=2019)
    found = run_cli("annuity", file, *flags, "--ungroup").out.split()[-1]
    assert abs(float(found) - expected) < 0.01


@pytest.mark.parametrize("from_archive", [True, False])
def test_a_portfolio(run_cli, table, saved, forecast, tmp_path, from_archive):
    (book := tmp_path / "book.csv").write_text(BOOK)
    source = [saved] if from_archive else [table[0], *QUICK]
    run = run_cli("annuity", *source, "--portfolio", book, "--force", 0.02, "--stress", "0.8,1.1")
    policies = {"age": [65, 80], "sex": ["f", "m"], "amount": [1200.5, 300], "term": [None, 5]}
    expected = forecast.mort.value_portfolio(policies, force=0.02, stress=1.1)
    assert run.status == 0
    assert f"{float(expected['point']):,.2f}" in run.out
    assert "individual deaths is not included" in run.out
    if from_archive:
        assert f"{float(expected['stress_effect']):,.2f}" in run.out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "exactly one of --rate and --force"),
        ("--rate three", "--rate takes"),
        ("--rate 0.03 --age 70:60", "--age takes"),
        ("--rate 0.03 --year 2040", "--horizon 57 or more. Give that to `xmort forecast`"),
        ("--rate 0.03 --model clr", "--model cannot change"),
        ("--rate 0.03 --stress 0.8", "only with --portfolio"),
        ("--rate 0.03 --portfolio absent.csv", "absent.csv does not exist"),
        ("--rate 0.03 --portfolio book.csv --age 65", "--age does not apply"),
        ("--rate 0.03 --portfolio book.csv", "book.csv, row 4: age 45"),
        ("--rate 0.03 --portfolio book.csv --out book.csv", "would be lost"),
        ("--rate 0.03 --out prices.txt", ".csv or .xlsx"),
    ],
)
def test_bad_input_gives_one_message(run_cli, saved, tmp_path, monkeypatch, flags, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "book.csv").write_text(BOOK + "45;F;10;\n")
    run = run_cli("annuity", saved, *flags.split())
    assert (run.status, run.out) == (2, "")
    assert message in run.err


def test_a_table_of_periods_names_years_that_work(run_cli, table, tmp_path):
    table[1].sel(year=slice(1982, None, 5)).mort.export(path := tmp_path / "periods.csv")
    flags = ("--rate", 0.03, "--basis", "period", "--levels", "none")
    assert "--year such as 2017 or 2022" in run_cli("annuity", path, *flags).err
    assert "from the start of 2022" in run_cli("annuity", path, *flags, "--year", 2022).out


def test_the_bootstrap_points_to_paths(run_cli, table):
    run = run_cli("annuity", table[0], "--rate", 0.03, "--uncertainty", "bootstrap")
    assert run.status == 2
    assert "--uncertainty paths" in run.err


def test_a_cohort_is_followed_through_a_table_of_periods(run_cli, table, tmp_path):
    table[1].sel(year=slice(1982, None, 5)).mort.export(path := tmp_path / "periods.csv")
    flags = ("--rate", 0.03, "--levels", "none", "--model", "naive")
    run = run_cli("annuity", path, *flags)
    assert "in between are interpolated" in run.err
    expected = table[1].mort.annuity(65, rate=0.03, year=2017, basis="period").sel(sex="male")
    assert float(run.out.split()[-1]) == pytest.approx(float(expected), abs=0.01)


def test_every_rate_and_factor_takes_a_percentage(run_cli, saved, tmp_path):
    (book := tmp_path / "book.csv").write_text(BOOK)
    flags = "--rate {} --growth {} --multiplier {} --qx-stress {} --risk-levels {}"
    runs = [
        run_cli("annuity", saved, "--portfolio", book, *flags.format(*values.split()).split())
        for values in ("3% 1.1% 95% 80% 95%", "0.03 0.011 0.95 0.8 95")
    ]
    assert runs[0] == runs[1]
    assert "Each q multiplied by" in runs[0].out


def test_the_printed_seed_repeats_a_valuation(run_cli, table, tmp_path):
    (book := tmp_path / "book.csv").write_text(BOOK)
    flags = ("--portfolio", book, "--rate", 0.03, "--individual-deaths", *QUICK[:4])
    first = run_cli("annuity", table[0], *flags).out
    seed = re.search(r"seed (\d+)", first)[1]
    assert run_cli("annuity", table[0], *flags, "--seed", seed).out == first


def test_advice_about_members_works_when_followed(run_cli, table, tmp_path):
    (book := tmp_path / "book.csv").write_text("DOB,Sex,Pension (MLN)\n01/02/1950,F,900\n")
    command = ["annuity", table[0], "--portfolio", book, "--date", "2018-06-30", "--rate", "3%"]
    for advice in (r"--members-columns '.*'", "--no-dayfirst"):
        command += shlex.split(re.search(advice, run_cli(*command, *QUICK).err)[0])
    assert "from 2018-06-30" in run_cli(*command, *QUICK).out


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [(26_812_345.67, 1_234_567, "26,800,000"), (812.345, 4.56, "812.3"), (0.126, 0, "0.13")],
)
def test_risk_is_printed_as_precisely_as_it_is_known(value, error, text):
    assert as_precisely_as(value, error) == text


@pytest.mark.parametrize("model", ["cbd", "regional"])
def test_counts_are_still_used_when_the_ages_are_extended(run_cli, usa, tmp_path, model):
    table = usa.sel(year=slice(2005, None), age=slice(60, None)).mort.close(95)
    sizes = enumerate([5e6, 2e5])
    regions = [xmort.datasets.simulate_counts(table, size, seed=seed) for seed, size in sizes]
    counts = xr.concat(regions, pd.Index(["a", "b"], name="population"))
    counts.mort.export(path := tmp_path / "counts.csv")
    flags = ("--age", 80, "--rate", "3%", "--model", model, "--levels", "none", "--extend-to", 110)
    run = run_cli("annuity", path, *flags, "--out", tmp_path / "prices.csv")
    assert run.status == 0, run.err
    forecast = xmort.read_counts(path).mort.forecast(model, horizon=35, levels=())
    expected = forecast.mort.extend(110).mort.annuity(80, rate=0.03)["point"]
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "prices.csv")["point"], expected.values.ravel()
    )


def test_advice_about_sheets_and_curves_works_when_followed(run_cli, table, tmp_path):
    with pd.ExcelWriter(book := tmp_path / "book.xlsx") as writer:
        for sheet, heading in ("A", "Pension"), ("B", "Preserved pension"):
            members = {"Age": [70], "Sex": ["F"], heading: [900], "Term (months)": [12]}
            pd.DataFrame(members).to_excel(writer, sheet_name=sheet, index=False)
    (curve := tmp_path / "curve.csv").write_text("Date,1Y,5Y\n2018-05-31,2%,3%\n2018-06-29,2%,3%\n")
    command = ["annuity", table[0], "--portfolio", book, "--curve", curve, *QUICK]
    for _ in range(2):
        advice = re.findall(r"--(?:members|curve)-\w+ (?:'.*?'|[\w-]+)", run_cli(*command).err)
        command += shlex.split(" ".join(advice))
    assert run_cli(*command).status == 0


def test_a_curve_and_members_take_their_own_columns(run_cli, table, tmp_path):
    (book := tmp_path / "book.csv").write_text("70,F,900\n65,M,1200\n")
    (curve := tmp_path / "curve.csv").write_text("Korko;Aika\n0,03;1\n0,03;5\n")
    command = ["annuity", table[0], "--portfolio", book, "--members-columns", "age,sex,amount"]
    options = ["--curve-columns", "maturity=Aika,rate=Korko", "--curve-decimal", ","]
    on_curve = run_cli(*command, "--curve", curve, *options, *QUICK)
    assert on_curve.status == 0, on_curve.err
    flat = run_cli(*command, "--rate", "3%", *QUICK)
    assert on_curve.out.splitlines()[-4:] == flat.out.splitlines()[-4:]


def test_advice_for_a_file_without_flags_says_so_and_works(run_cli, table, tmp_path):
    (book := tmp_path / "book.csv").write_text("age,sex,amount\n70,F,900\n")
    scale = pd.DataFrame({"age": range(120), "improvement": 1.5})
    scale.to_csv(path := tmp_path / "scale.csv", index=False)
    command = ["value", book, table[0], "--improvements", path, "--base-year", 2017, "--rate", "3%"]
    command += ["--year", 2020, "--out", tmp_path / "valuation.xlsx"]
    assert re.search("not apply to --improvements.*fractions", run_cli(*command).err, re.S)
    scale.assign(improvement=0.015).to_csv(path, index=False)
    assert run_cli(*command).status == 0


def test_a_fractional_age_with_a_guarantee(run_cli, table, forecast):
    run = run_cli("annuity", table[0], "--age", 60.5, "--guarantee", 10, "--rate", "3%", *QUICK)
    price = forecast.mort.annuity(60.5, guarantee=10, rate=0.03)["point"].sel(sex="male")
    assert run.out.split()[-3] == f"{float(price):.3f}"


def test_a_saved_graduation_is_priced(run_cli, table, tmp_path):
    counts = xmort.datasets.simulate_counts(table[1].sel(sex="male").isel(year=-1, drop=True))
    (graduated := xmort.graduate(counts)).mort.save(tmp_path / "own.nc")
    run = run_cli("annuity", tmp_path / "own.nc", "--rate", "3%")
    assert run.out.split()[-1] == f"{float(graduated.point.mort.annuity(65, rate=0.03)):.3f}"

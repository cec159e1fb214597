"""``xmort value``, against the library's calls that it stands for."""

import hashlib
import shlex
import shutil
from contextlib import chdir
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from openpyxl import load_workbook

import xmort

pytestmark = pytest.mark.usefixtures("blank_pictures")
MEMBERS = """\
Member ID,Name,DOB,Sex,Pension,NRA,Spouse %
007,=1+1,15/03/1958,F,12000,60,50
<script>x</script>,<r>&</r>,01/12/1949,M,8000,65,50
+44,@home,07/06/1962,M,15000,65,0
"""
TERMS = ("--date", "2018-06-30", "--rate", "4%", "--growth", "2%", "--frequency", 12)
OPTIONS = {"date": "2018-06-30", "rate": 0.04, "growth": 0.02, "frequency": 12}
FLAT = ("members.csv", "base.csv", "--improvements", "1.5%")
FORECAST = ("members.csv", "usa.csv", "--n-draws", 8, "--risk-levels", 75, "--horizon", 67)


@pytest.fixture(scope="module")
def files(usa, tmp_path_factory):
    folder = tmp_path_factory.mktemp("value")
    adults = usa.sel(age=slice(50, None))
    adults.sel(year=slice(1995, None)).mort.export(folder / "usa.csv")
    adults.sel(year=[2012]).mort.export(folder / "base.csv")
    (folder / "members.csv").write_text(MEMBERS)
    rng, count = np.random.default_rng(0), 400
    died = rng.random(count) < 0.1
    records = {
        "DOB": pd.Timestamp("1930-01-01") + pd.to_timedelta(rng.integers(7000, size=count), "D"),
        "Sex": rng.choice(["F", "M"], count),
        "Pension": rng.integers(1000, 9000, count),
        "Entry date": "2013-01-01",
        "Exit date": np.where(died, "2015-05-20", ""),
        "Status": np.where(died, "dead", "alive"),
    }
    pd.DataFrame(records).to_csv(folder / "records.csv", index=False)
    return folder


@pytest.fixture(autouse=True)
def folder(files, tmp_path):
    shutil.copytree(files, tmp_path, dirs_exist_ok=True)
    with chdir(tmp_path):
        yield tmp_path


@pytest.fixture
def value(run_cli):
    """The sheets of the workbook, after a run that must succeed."""

    def run(*arguments, out="valuation.xlsx"):
        done = run_cli("value", *arguments, "--out", out)
        assert done.status == 0, done.err
        return pd.read_excel(out, sheet_name=None, engine="openpyxl")

    return run


def best_estimate(basis, rel=1e-6, **options):
    found = basis.mort.value_portfolio(xmort.read_policies("members.csv"), **OPTIONS | options)
    return pytest.approx(float(found["best_estimate"]), rel=rel)


def test_a_base_table_with_its_sensitivities(value):
    sheets = value(*FLAT, *TERMS, "--qx-factor", "female=95%,male=90%", "--age-shift", -1)
    base = xmort.read("base.csv").mort.adjust(qx_factor={"female": 0.95, "male": 0.9}, age_shift=-1)
    basis = base.mort.project(0.015)
    assert sheets["Value"]["best_estimate"][0] == best_estimate(basis)
    assert sheets["Members"]["present_value"].sum() == best_estimate(basis)
    # A stress also reaches into the open group, which `adjust` leaves alone.
    shocked = best_estimate(basis.mort.adjust(qx_factor=0.8), rel=1e-4)
    assert sheets["Stress"]["stressed"][0] == shocked
    assert "95.0% (female) and 90.0% (male)" in " ".join(sheets["Basis"]["step"])

    moved = sheets["Sensitivities"].set_index("assumption")["value"]
    faster = basis.sel(year=2018).mort.project(1 - 0.985 * 0.995)
    assert moved["Yearly improvement 0.5 point higher"] == best_estimate(faster)
    assert moved["Interest 1 point lower"] == best_estimate(basis, rate=0.03)
    assert moved["Each q 10% higher"] == best_estimate(basis.mort.adjust(qx_factor=1.1), rel=1e-4)
    assert moved["Assumed age gap 1 year narrower"] == best_estimate(basis, age_gap=2)
    higher = moved["Increases, where there are any, 0.5 point higher"]
    assert higher == best_estimate(basis, growth=0.025)

    expectancies = sheets["Life expectancy"].set_index(["sex", "age", "year"])["life_expectancy"]
    expected = basis.sel(sex="male").mort.life_expectancy(65, basis="cohort", year=2028)
    assert expectancies["male", 65, 2028] == pytest.approx(float(expected))
    assert sheets["Improvements"]["2028 to 2038"][0] == pytest.approx(0.015, abs=1e-4)


def test_members_text_stays_text(value, folder):
    value(*FLAT, *TERMS)
    rows = load_workbook("valuation.xlsx")["Members"].iter_rows(min_row=2, min_col=2, max_col=3)
    cells = [cell for row in rows for cell in row]
    written = [text for line in MEMBERS.splitlines()[1:] for text in line.split(",")[:2]]
    assert [(cell.value, cell.data_type) for cell in cells] == [(text, "s") for text in written]
    page = (folder / "valuation.html").read_text("utf-8")
    assert ">007<" in page
    assert "&lt;script&gt;" in page
    assert "<script" not in page


@pytest.mark.parametrize("blank_pictures", [False], ids=["pictures too"])
def test_the_recorded_command_repeats_a_forecast(value, run_cli, folder):
    sheets = value(*FORECAST, *TERMS, "--qx-factor", "90%", "--year-weights", "2015=0")
    about = sheets["About"].set_index("setting")["value"]
    options = {"horizon": 67, "n_draws": 8, "seed": int(about["seed"]), "year_weights": {2015: 0}}
    basis = xmort.read("usa.csv").mort.forecast(**options).mort.adjust(qx_factor=0.9)
    assert sheets["Value"]["best_estimate"][0] == best_estimate(basis, levels=())
    assert {"lower_75", "upper_75"} < {*sheets["Cash flows"]}
    assert sheets["Risk"]["value_at_risk_error"][0] > 0

    page = (folder / "valuation.html").read_text("utf-8")
    assert f"--seed {about['seed']}" in page
    assert hashlib.sha256((folder / "members.csv").read_bytes()).hexdigest() in page
    assert run_cli(*shlex.split(about["command"])[1:]).status == 0
    assert (folder / "valuation.html").read_text("utf-8").splitlines() == page.splitlines()


def test_experience_gives_the_percentage(value, run_cli):
    flags = (*FLAT, *TERMS, "--experience", "records.csv")
    assert "--experience-end" in run_cli("value", *flags).err
    flags = (*flags, "--experience-columns", "died=Status", "--experience-statuses", "dead=dead")
    sheets = value(*flags, "--experience-end", "2017-12-31", "--experience-exclude-years", 2016)

    base, records = xmort.read("base.csv"), xmort.read_policies("records.csv")
    study = xmort.experience(
        records, base.mort.project(0.015), end="2017-12-31", exclude_years=2016
    )
    ratio = study["credible_ratio_by_amount"]
    np.testing.assert_allclose(sheets["Experience"]["credible_ratio"][2:], ratio)
    basis = base.mort.adjust(qx_factor=ratio).mort.project(0.015)
    assert sheets["Value"]["best_estimate"][0] == best_estimate(basis)

    sheets = value(
        *flags,
        "--experience-end",
        "2017-12-31",
        "--experience-exclude-years",
        2016,
        "--experience-smooth",
    )
    basis = base.mort.adjust(qx_factor=xmort.graduate(study)["ratio"]).mort.project(0.015)
    assert sheets["Value"]["best_estimate"][0] == best_estimate(basis)
    assert "from 2013-01-01 to 2017-12-31" in Path("valuation.html").read_text("utf-8")


def test_the_one_year_risk_has_the_valuations_model_and_basis(value):
    model = ("--long-run-rate", "2%", "--year-weights", "2015=0", "--seed", 1)
    basis = ("--base", "base.csv", "--qx-factor", "90%")
    sheets = value(*FORECAST, *TERMS, *model, *basis, "--one-year-risk")
    usa, base = xmort.read("usa.csv"), xmort.read("base.csv").mort.adjust(qx_factor=0.9)
    options = {"model": xmort.TrendModel(long_run_rate=0.02), "year_weights": {2015: 0}}
    options |= {"n_draws": 8, "seed": 1}
    members = xmort.read_policies("members.csv")
    expected = xmort.one_year_risk(usa, members, base=base, levels=75, **options, **OPTIONS)
    assert sheets["One-year risk"]["percentile"][0] == pytest.approx(float(expected["percentile"]))
    projected = base.mort.project(usa.mort.forecast(horizon=67, **options))
    assert sheets["Value"]["best_estimate"][0] == best_estimate(projected, levels=())


@pytest.mark.filterwarnings("always::xmort.XmortWarning")
def test_the_page_has_the_increases_as_read_and_each_warning_once(value, folder):
    extra = {"Increase %": [0.2, 0.1, 0], "deferal": 1}
    pd.read_csv("members.csv").assign(**extra).to_csv("members.csv", index=False)
    sheets = value(*FORECAST, *TERMS, "--one-year-risk", "--no-backtest")
    page = (folder / "valuation.html").read_text("utf-8")
    assert page.count("deferal") == sheets["Warnings"]["warning"].str.count("deferal").sum() == 1
    assert "from 0% to 0.2%" in page


def test_the_change_since_an_earlier_workbook(value, folder):
    earlier = ("--years", ":2015", "--qx-factor", "90%", "--age-gap", 5, "--rate", "3%")
    (kept := folder / "2016").mkdir()
    for file in ("members.csv", "usa.csv"):
        shutil.copy(file, kept)
    with chdir(kept):
        before = value(*FORECAST, *earlier, "--date", "2016-06-30")["Value"]["best_estimate"][0]
    (folder / "members.csv").write_text(MEMBERS.replace("8000", "9000"))
    sheets = value(*FORECAST, *TERMS, "--previous", "2016/valuation.xlsx")

    steps = sheets["Change"].set_index("step")
    assert steps["value"].iloc[0] == pytest.approx(before)
    assert steps["value"].iloc[-1] == pytest.approx(sheets["Value"]["best_estimate"][0])
    change = steps["change"] / steps["value"].shift()
    assert 0 < abs(change["new data"]) < 0.015
    assert change["long-run rate"] == 0
    assert -0.04 < change["other mortality"] < -0.015
    assert change["interest"] < -0.05 < 0 < change["increases"]


def test_an_earlier_valuation_needs_none_of_its_files(value, folder):
    before = value(*FLAT, *TERMS, out="old.xlsx")["Value"]["best_estimate"][0]
    (moved := folder / "moved").mkdir()
    (folder / "old.xlsx").rename(moved / "old.xlsx")
    (folder / "members.csv").write_text(MEMBERS.replace("8000", "9000"))
    steps = value(*FLAT, *TERMS, "--previous", "moved/old.xlsx")["Change"].set_index("step")
    assert steps["value"].iloc[0] == pytest.approx(before)
    assert steps.index[steps["change"].abs() > 1e-6].tolist() == ["increases"]


def test_last_years_members_are_not_overwritten(value, run_cli, folder):
    pd.read_csv("members.csv").to_excel("m2024.xlsx", index=False)
    value("m2024.xlsx", *FLAT[1:], *TERMS, out="v2024.xlsx")
    kept = (folder / "m2024.xlsx").read_bytes()
    done = run_cli("value", *FLAT, *TERMS, "--previous", "v2024.xlsx", "--out", "m2024.xlsx")
    assert (done.status, (folder / "m2024.xlsx").read_bytes()) == (2, kept)
    assert "would be lost" in done.err


def test_a_published_scale_with_a_long_term_rate_and_risk(value):
    scale = xr.DataArray(np.full((12, 2), 0.02), {"year": range(2010, 2022), "age": [50, 120]})
    scale.to_dataframe("improvement").to_csv("scale.csv")
    flags = ("--improvements", "scale.csv", "--long-run-rate", "1%", "--jump-off", 2020)
    sheets = value(*FORECAST, *TERMS, "--base", "base.csv", *flags, "--no-backtest")
    low, high = (xmort.converge_scale(scale, 2020, rate) for rate in (0.01, 0.0125))
    base = xmort.read("base.csv")
    assert sheets["Value"]["point"][0] == best_estimate(base.mort.project(low))
    assert sheets["Risk"]["value_at_risk"][0] > 0
    moved = sheets["Sensitivities"].set_index("assumption")["value"]
    higher = moved["Long-run rate of improvement 0.25 point higher"]
    assert higher == best_estimate(base.mort.project(high))


def test_individual_deaths_on_a_scale_and_a_table_for_spouses(value):
    light = xmort.read("base.csv").mort.adjust(qx_factor=0.7)
    light.mort.export("light.csv")
    flags = ("--individual-deaths", "--n-draws", 300, "--status-table", "spouse=light.csv")
    sheets = value(*FLAT, *TERMS, *flags, "--by", "NRA")
    tables = {"pensioner": xmort.read("base.csv"), "spouse": light}
    tables = {status: table.mort.project(0.015) for status, table in tables.items()}
    expected = xmort.value_portfolio(tables, xmort.read_policies("members.csv"), **OPTIONS)
    assert sheets["Value by group"]["best_estimate"].sum() == pytest.approx(
        expected["best_estimate"]
    )
    assert sheets["Risk"]["value_at_risk"][0] > 0.05 * expected["best_estimate"]


def test_advice_names_the_members_own_flag(run_cli, folder):
    (folder / "members.csv").write_text("Age,Sex,Pension,Rente\n70,F,1,2\n")
    done = run_cli("value", *FLAT, *TERMS, "--one-year-risk")
    assert "give it a role with --members-columns" in done.err


def test_the_society_of_actuaries_factor(value, shared, folder):
    """Pri-2012 with Scale MP-2021, for a man of 45 whose pension starts at 62."""
    tables = shared / "data/actuarial"
    (folder / "one.csv").write_text("Age,Sex,Pension,NRA\n45,M,1,62\n")
    basis = ("--younger", tables / "t3532.xml", "--splice-age", 62, "--base-year", 2012)
    basis += ("--improvements", tables / "MP-2021_improvement_scale.csv")
    terms = ("--year", 2021, "--rate", "4%", "--frequency", 12, "--timing", "due")
    sheets = value("one.csv", tables / "t3534.xml", *basis, *terms, "--fractional", "woolhouse")
    published = pd.read_csv(shared / "reference/soa_annuities.csv", index_col="age")
    expected = published.loc[45, "male"]
    assert sheets["Value"]["best_estimate"][0] == pytest.approx(expected, abs=5e-5)
    assert "Pri-2012 Male Retiree" in sheets["Basis"]["step"][0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((*FLAT[:2], *TERMS), "Project it with --improvements"),
        ((*FLAT, "--rate", "4%"), "Give the day of the valuation"),
        ((*FLAT, *TERMS, "--date", "1960-01-01"), "row 4: date_of_birth '07/06/1962' is after"),
        ((*FLAT, *TERMS, "--one-year-risk"), "needs a population's tables"),
        ((*FLAT, *TERMS, "--long-run-rate", "2%"), "which --improvements replaces"),
        ((*FLAT, *TERMS, "--out", "valuation.csv"), "must end in .xlsx"),
        ((*FLAT, *TERMS, "--previous", "members.csv"), "not a workbook that `xmort value` wrote"),
        ((*FLAT, *TERMS, "--experience-end", "2017-12-31"), "applies only with --experience"),
        (("members.csv", "usa.csv", *FLAT[2:], *TERMS, "--base-year", 1990), "--base-year 2017"),
        (("members.csv", "usa.csv", *TERMS, "--base-year", 2012), "needs --base"),
    ],
)
def test_what_is_refused(run_cli, folder, arguments, message):
    done = run_cli("value", *arguments)
    assert done.status == 2
    assert message in done.err
    assert not list(folder.glob("valuation.*"))


def test_a_total_beside_the_sexes_needs_no_percentage(value):
    base = xmort.read("base.csv")
    xr.concat([base, base.mort.aggregate("sex", weights=[1, 1])], "sex").mort.export("three.csv")
    factor = ("--qx-factor", "female=95%,male=90%")
    sheets = value("members.csv", "three.csv", "--improvements", "1.5%", *TERMS, *factor)
    basis = base.mort.adjust(qx_factor={"female": 0.95, "male": 0.9}).mort.project(0.015)
    assert sheets["Value"]["best_estimate"][0] == best_estimate(basis)


def test_one_year_risk_refuses_a_forecast_that_a_refit_would_not_repeat(run_cli):
    forecast = xmort.read("usa.csv").mort.forecast(horizon=67, levels=())
    forecast.mort.adjust(qx_factor=0.9).mort.save("adjusted.nc")
    done = run_cli("value", "members.csv", "adjusted.nc", *TERMS, "--one-year-risk")
    assert done.status == 2
    assert "after the fit, by adjust" in done.err

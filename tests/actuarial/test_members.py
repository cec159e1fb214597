"""Members as administrators send them, against plain sums and identities."""

import re
import runpy
import shlex
from contextlib import chdir
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xmort
from xmort import DataWarning, OptionError, value_portfolio
from xmort.errors import no_warnings

pytestmark = pytest.mark.filterwarnings("error::xmort.DataWarning")

EXAMPLE = Path(__file__).parents[2] / "examples/value_a_pension_scheme.py"
TERMS = {"date": "2025-06-30", "rate": 0.04, "frequency": 12}
ONE = {"age": [58], "sex": "M", "amount": 1000, "NRA": 65}


@pytest.fixture(scope="module")
def table(usa):
    return usa.sel(year=2017, drop=True)


def value(table, members, **terms):
    return value_portfolio(table, members, **TERMS | terms)["best_estimate"].item()


def plain_sum(members, qx, date, inflation):
    """The manual's formula, month by month, for the example's terms."""
    months = np.arange(12 * 80)
    now = date.year + (date.day_of_year - 1) / 365
    maturities = np.array(list(inflation))
    logs = maturities * np.log1p(np.minimum(list(inflation.values()), 0.05))

    def survival(sex, born):
        steps = np.arange(0, 100, 1 / 96)
        ages = (date - born).days / 365.25 + steps + 1 / 192
        years = (
            np.minimum(now + steps + 1 / 192, qx.year.max().item()).astype(int) - qx.year[0].item()
        )
        rates = qx.sel(sex=sex).values[years, np.minimum(ages, qx.age.max().item()).astype(int)]
        return lambda times: np.interp(
            times, steps, [1, *np.cumprod((1 - rates) ** (1 / 96))[:-1]], right=0
        )

    def index(rise, count):
        if rise != "CPI max 5%":
            return {"CPI max 2.5%": 1.022, "GMP": 1.0, "Pre-97 excess": 1.03}[rise] ** count
        ends = np.clip(count, 1, 30)
        return np.exp(np.interp(ends, maturities, logs) * count / ends)

    total = 0
    for _, row in members[members["Status"] != "Deceased"].iterrows():
        sex, other = ("male", "female") if row["Sex"] == "M" else ("female", "male")
        age = (date - row["Date of birth"]).days / 365.25
        start = row["NRA"] - age if row["sheet"] == "Deferreds" else 0
        times = start + months / 12
        chance = survival(sex, row["Date of birth"])(times)
        if not pd.isna(row["Guarantee end"]):
            chance[times < (row["Guarantee end"] - date).days / 365.25] = 1
        if row["Spouse %"]:
            chance = chance + 0.5 * (1 - chance) * survival(other, row["Spouse DOB"])(times)
        januaries, missed = (
            np.floor(now + t).astype(int) - date.year for t in (times - 1e-3, start)
        )
        for tranche in ("GMP", "Pre-97 excess", "Post-97"):
            rise = row["Post-97 increase"] if tranche == "Post-97" else tranche
            rises = (
                index(rise, int(start))
                * index(rise, np.maximum(januaries, missed))
                / index(rise, missed)
            )
            total += np.nan_to_num(row[tranche]) / 12 * (rises * chance / 1.045**times).sum()
    return total


def test_the_worked_example_against_a_plain_monthly_sum(tmp_path, run_cli):
    example = runpy.run_path(str(EXAMPLE))
    members = example["made_up_members"](400)
    with chdir(tmp_path):
        example["write_files"](members)
        done = run_cli(*shlex.split(example["COMMAND"]), "--n-draws", 20, "--risk-levels", 90)
        forecast = xmort.read("usa.csv").mort.forecast(horizon=90, levels=())
    assert done.status == 0, done.err
    assert "warning" not in done.err
    qx = forecast["point"].mort.life_table()["qx"].transpose("sex", "year", "age")
    qx = qx.where(qx == 1, 0.9 * qx)
    sheets = pd.read_excel(tmp_path / "valuation.xlsx", sheet_name=None, engine="calamine")
    expected = plain_sum(members, qx, example["DATE"], example["INFLATION"])
    assert sheets["Value"]["point"][0] == pytest.approx(expected, rel=0.001)

    living = members[members["Status"] != "Deceased"]["sheet"].value_counts()
    counts = sheets["Statuses"].set_index("status")["members"]
    assert counts["pensioner"] == living["Pensioners"]
    assert counts["dependant"] == living["Dependants"]
    assert sheets["Tranches"]["tranche"].tolist() == ["GMP", "Post-97", "Pre-97 excess"]
    flows = sheets["Cash flows by path"].drop(columns="path").mean()
    np.testing.assert_allclose(flows, sheets["Cash flows"]["cash_flow"], atol=1e-3)

    page = (tmp_path / "valuation.html").read_text("utf-8").partition("<main>")[2]
    text = re.sub(r"<pre>.*?</pre>|<[^>]*>", " ", page, flags=re.DOTALL)
    assert not re.search(r"[{}\[\]`]|\w=|mort\.|\b(None|True|False|nan)\b", text)
    for shown in ("by status", "1 January", "CPI max 5%", "Residuals", "backtest", "Long-run rate"):
        assert shown in text


@pytest.mark.parametrize(
    ("cells", "same_as"),
    [
        ({"Status": "Retired"}, {"NRA": None}),
        ({"Status": "P"}, {"NRA": None}),
        ({"Status code": "P"}, {"NRA": None}),
        ({"DOD": "31/12/2999"}, {}),
        ({"sheet": "Pensioners"}, {"NRA": None}),
        ({"sheet": "Pensioners as at 30 June 2025"}, {"NRA": None}),
        ({"sheet": "Deferred pensioners 2025"}, {}),
        ({"sheet": "Widows & children", "Status": "In payment", "Spouse %": 50}, {"NRA": None}),
        ({"sheet": "Pensioners", "Status": "Deceased", "DOD": "2025-07-01"}, {"NRA": None}),
        ({"sheet": "Pensioners and deferreds"}, {}),
        ({"Status": "Deferred", "sheet": "Pensioners"}, {}),
        ({"Status": "Widow(er)", "Spouse %": 50}, {"NRA": None}),
        ({"Status": "Deceased", "Date of death": "2025-07-01"}, {}),
        ({"Status": "Retired", "Guarantee end": "30/06/2030"}, {"NRA": None, "guarantee": 5}),
        ({"Increase %": 0.2}, {"growth": 0.002}),
    ],
)
def test_what_a_cell_means(table, cells, same_as):
    expected = value(table, ONE | same_as)
    assert value(table, ONE | cells, statuses={"P": "pensioner"}) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("cells", "same_as", "fact"),
    [
        ({"DOD": "1900-01-01"}, {}, "taken as blank"),
        ({"sheet": "Deceased pensioners"}, {}, "valued as alive"),
        ({"sheet": "Staff pensioners"}, {}, "valued as deferred"),
        ({"Date retired": "2024-01-31"}, {}, "valued as deferred"),
        ({"Increase": "None"}, {}, "'None': 0"),
        ({"Revaluation": "-"}, {}, "'-': 0"),
        ({"Increase code": "RPI"}, {}, "no part: Increase code"),
        ({"Past service pension": 900}, {}, "no part: Past service pension"),
        ({"NRA": 58, "Guarantee end": "30/06/2099"}, {"NRA": 58, "guarantee": 74}, "over 30 years"),
    ],
)
def test_a_doubtful_cell_is_warned_of(table, cells, same_as, fact):
    with no_warnings():
        expected = value(table, ONE | same_as, growth=0.03)
    with pytest.warns(DataWarning, match=fact):
        assert value(table, ONE | cells, growth=0.03) == pytest.approx(expected)


def test_a_sheet_of_pensioners_read_alone_is_not_deferred_in_silence(table, tmp_path):
    pd.DataFrame(ONE).to_excel(tmp_path / "a.xlsx", sheet_name="Pensioners", engine="xlsxwriter")
    with pytest.warns(DataWarning, match="valued as deferred"):
        value(table, xmort.read_policies(tmp_path / "a.xlsx"))


def test_a_deferred_member_outside_the_sheet_of_deferreds_is_warned_of(table):
    with pytest.warns(DataWarning, match="row 0: .*valued as deferred"):
        value(table, ONE | {"age": 58, "sheet": ["Pens", "Deferreds"]})


def test_none_may_be_a_label_in_a_file(table, tmp_path):
    pd.DataFrame(ONE | {"Increase": "None"}).to_csv(tmp_path / "members.csv", index=False)
    members = xmort.read_policies(tmp_path / "members.csv")
    assert value(table, members, growth={"None": 0, "": 0.03}) == value(table, ONE)


def test_a_retirement_age_on_one_tranche_alone_is_warned_of(table):
    with pytest.warns(DataWarning, match="row 1: tranche 'b' has no retirement age"):
        value(table, ONE | {"age": 58, "id": 1, "tranche": ["a", "b"], "NRA": [65, None]})


def test_the_dead_have_no_value_and_need_no_data(table):
    members = {
        "age": [70, None, 80],
        "sex": "F",
        "amount": [1, None, 1],
        "status": [None, "Deceased", None],
        "date_of_death": [None, None, "2025-06-30"],
    }
    each = value_portfolio(table, members, **TERMS)["policy_value"].values
    assert each.tolist() == pytest.approx(
        [value(table, {"age": [70], "sex": "F", "amount": 1}), 0, 0]
    )


@pytest.mark.parametrize("tranche", [{}, {"tranche": "a"}])
def test_a_widow_may_have_her_dead_husbands_identifier(table, tranche):
    couple = {"id": 7, "age": [80, 77], "sex": ["M", "F"], "amount": [2, 1]} | tranche
    widow = value(table, {"age": [77], "sex": "F", "amount": 1})
    assert value(table, couple | {"status": ["Deceased", "Widow"]}) == pytest.approx(widow)
    with pytest.raises(OptionError, match="identifier"):
        value(table, couple | {"age": [77, 77], "status": ["Deceased", "Widow"]})


def test_an_unknown_status_has_its_own_warning(table):
    with pytest.warns(DataWarning, match="'Suspended' is not a known status.*statuses="):
        value(table, ONE | {"Status": "Suspended", "Postcode": "N1", "Surname": "X"})
    with pytest.warns(DataWarning, match="'Active' is not a known status"):
        value(table, ONE | {"Status": "Active"})
    with pytest.raises(OptionError, match=r"row 0: .*deferred.*retirement_age"):
        value(table, {"age": [50], "sex": "F", "amount": 1, "status": "deferred"})


def test_tranches_as_rows_or_columns_die_together(table):
    rng = np.random.default_rng(0)
    lives = pd.DataFrame({"id": range(60), "age": rng.uniform(50, 90, 60), "sex": "F", "NRA": 65})
    lives, amount = lives.assign(spouse_share=0.5), rng.uniform(1, 9, 60)
    options = TERMS | {"individual_deaths": True, "seed": 1, "n_draws": 200, "levels": ()}
    whole = value_portfolio(table, lives.assign(amount=3 * amount), **options)
    wide = lives.assign(a=amount, b=2 * amount)
    long = wide.melt(lives.columns, var_name="tranche", value_name="amount")
    for members, columns in ((wide, {"amount": ["a", "b"]}), (long[::-1], None)):
        split = value_portfolio(table, members, columns=columns, by="tranche", **options)
        np.testing.assert_allclose(split["path_value"].sum("tranche"), whole["path_value"])
        assert split["best_estimate"].sel(tranche="b") == pytest.approx(
            whole["best_estimate"] * 2 / 3
        )
    for role, cell in {"age": 40, "sex": "M", "status": "dead", "spouse_age": 50}.items():
        odd = long.astype(object)
        odd.loc[61, role] = cell
        with pytest.raises(OptionError, match=f"row 61: {role} differs from that in row 1,"):
            value(table, odd)
    with pytest.raises(OptionError, match="repeated"):
        value(table, long.assign(tranche="a"))


def test_labelled_increases_on_their_day(table):
    member = {"age": [70], "sex": "F", "amount": 12, "term": 3, "growth": "cpi  Max 5%"}
    certain = {"rate": 0, "timing": "due", "growth": {"CPI max 5%": {1: 0.05, 2: 0.03}}}
    paid = value(table, member | {"guarantee": 3}, increase_date="01-01", **certain)
    assert paid == pytest.approx(7 + 12 * 1.05 + 12 * 1.03**2 + 5 * 1.03**3)
    with pytest.raises(OptionError, match=r"row 0: .*growth=\{'cpi  Max 5%'"):
        value(table, member)
    with pytest.raises(OptionError, match="month and a day"):
        value(table, ONE, increase_date="31-12")


def test_a_table_for_each_status_and_for_spouses(table):
    light, heavy = (table.mort.adjust(qx_factor=factor) for factor in (0.7, 1.3))
    tables = {"pensioner": table, "deferred": heavy, "spouse": light.sel(age=slice(50, None))}
    members = pd.DataFrame({"age": [70, 45, 80], "sex": "M", "amount": 1, "NRA": 65})
    members["status"] = ["pensioner", "deferred", "dependant"]
    each = value_portfolio(tables, members, by="status", **TERMS)["best_estimate"]
    for (row, status), own in zip(members["status"].items(), (table, heavy, light), strict=True):
        assert each.sel(status=status) == pytest.approx(value(own, members[row : row + 1]))
    couple = {"age": [70], "sex": "M", "amount": 1, "spouse_share": 1}
    mixed = xr.concat([light.sel(sex=["female"]), table.sel(sex=["male"])], "sex")
    assert value(tables, couple) == pytest.approx(value(mixed, couple))
    labelled = xr.concat([table, light], pd.Index(["pensioner", "spouse"], name="status"))
    assert value(labelled, couple | {"status": "Retired"}) == pytest.approx(value(mixed, couple))
    with pytest.raises(OptionError, match=r"row 1: .*table of its status"):
        value(tables, members.assign(status="dependant"))


def test_a_spouse_paid_at_once_on_a_death_in_deferment(table):
    member = {"age": [55], "sex": "M", "amount": 1, "NRA": 65, "guarantee": 5, "spouse_share": 0.5}
    terms = {"frequency": 1, "timing": "due", "growth": 0.02}
    his, hers = (
        table.sel(sex=s, age=slice(a, None))[::-1].cumsum()[::-1].values
        for s, a in (("male", 55), ("female", 52))
    )
    years = np.arange(15)
    extra = (
        0.5
        * (1.02 / 1.04) ** years
        * (1 - his[np.minimum(years, 10)] / his[0])
        * hers[:15]
        / hers[0]
    )
    at_once = value(table, member, spouse_in_deferment=True, **terms)
    assert at_once - value(table, member, **terms) == pytest.approx(extra.sum())
    drawn = value_portfolio(
        table,
        member,
        **TERMS | terms,
        spouse_in_deferment=True,
        individual_deaths=True,
        seed=1,
        n_draws=20_000,
        levels=(),
    )["path_value"]
    assert abs(drawn.mean() - at_once) < 3 * drawn.std() / np.sqrt(20_000)


def test_a_stale_curve_is_warned_of(table):
    curve = xr.DataArray([0.02, 0.03], {"maturity": [1, 20]})
    value(table, ONE, rate=curve.assign_attrs(date="2025-05-31"))
    with pytest.warns(DataWarning, match="dated 2015-12-31"):
        value(table, ONE, rate=curve.assign_attrs(date="2015-12-31"))


@pytest.mark.parametrize("amounts", [["GMP", "Pre 97", "Post 97"], ["Post 97", "GMP", "Pre 97"]])
def test_tranches_take_their_increases_as_listed(table, tmp_path, amounts):
    """The file has the increases in another order, and the first sheet lacks some columns."""
    rises = {"Post 97": 5, "Pre 97": 1, "GMP": 3}
    pensions, life = {"GMP": 1, "Pre 97": 20, "Post 97": 300}, {"age": [70], "sex": "F"}
    wide = pd.DataFrame(life | pensions | {f"{name} rise %": rise for name, rise in rises.items()})
    columns = {"amount": amounts, "growth": [f"{name} rise %" for name in amounts]}
    each = {n: value(table, life | {"amount": pensions[n]}, growth=rises[n] / 100) for n in rises}
    expected = pytest.approx(sum(each.values()))
    assert value(table, wide, columns=columns) == expected
    assert value(table, xmort.read_policies(wide, columns=columns)) == expected
    with pd.ExcelWriter(tmp_path / "extract.xlsx", engine="xlsxwriter") as book:
        wide[[*life, "Pre 97", "GMP", "GMP rise %"]].to_excel(book, sheet_name="A", index=False)
        wide.to_excel(book, sheet_name="B", index=False)
    joined = xmort.read_policies(tmp_path / "extract.xlsx", sheet=["A", "B"], columns=columns)
    assert value(table, joined[1:]) == expected

import codecs
import csv
from functools import partial

import numpy as np
import openpyxl
import pandas as pd
import pytest

import xmort

read_excel = partial(pd.read_excel, engine="openpyxl")
READERS = {"csv": pd.read_csv, "xlsx": read_excel}
LABELS = ["=1+1", "+north", "-south", "@home", "\t=2", "https://example.org", "plain"]


@pytest.fixture(scope="module")
def forecast(usa):
    return usa.sel(age=slice(80, None)).mort.forecast("ufts", horizon=30, n_draws=200, seed=1)


@pytest.mark.parametrize("suffix", READERS)
def test_a_forecast_is_written_as_qx(forecast, tmp_path, suffix):
    path = tmp_path / f"qx.{suffix}"
    qx = forecast["point"].mort.life_table()["qx"]
    forecast.mort.export(path)
    found = READERS[suffix](path).set_index(["sex", "year", "age"])["qx"].to_xarray()
    np.testing.assert_allclose(found, qx, rtol=1e-12)
    forecast.mort.export(path, layout="wide")
    wide = READERS[suffix](path).rename(columns=str).set_index(["sex", "age"])
    np.testing.assert_allclose(wide.loc["male", "2020"], qx.sel(sex="male", year=2020), rtol=1e-12)


@pytest.mark.parametrize("suffix", READERS)
def test_prices_have_a_column_for_each_bound(forecast, tmp_path, suffix):
    prices = forecast.mort.annuity([80, 85], [5, None], rate=-0.01)
    prices.mort.export(tmp_path / f"prices.{suffix}")
    found = READERS[suffix](tmp_path / f"prices.{suffix}")
    assert found["term"].astype(str).tolist() == ["5", "life"] * 4
    assert (found["rate"] == -0.01).all()
    np.testing.assert_allclose(found["upper_95"], prices["upper"].sel(level=95).values.ravel())


def test_a_life_table_gets_a_sheet_for_each_column(usa, tmp_path):
    columns = usa.sel(year=[2000, 2001]).mort.life_table()
    columns.mort.export(tmp_path / "table.xlsx", layout="wide")
    sheets = read_excel(tmp_path / "table.xlsx", sheet_name=None)
    assert list(sheets) == ["mx", "qx", "ax", "lx", "dx", "Lx (2)", "Tx", "ex"]
    np.testing.assert_allclose(sheets["Lx (2)"][2001], columns["Lx"].sel(year=2001).values.ravel())
    columns.mort.export(tmp_path / "table.csv", layout="wide")
    assert pd.read_csv(tmp_path / "table.csv")["variable"].unique().tolist() == list(columns)


def test_a_single_figure(forecast, tmp_path):
    price = forecast["point"].sel(sex="male").mort.annuity(80, rate=0.03)
    price.mort.export(tmp_path / "one.csv")
    (row,) = pd.read_csv(tmp_path / "one.csv").itertuples()
    assert (row.sex, row.age, row.annuity) == ("male", 80, pytest.approx(float(price)))


@pytest.mark.parametrize("layout", ["tidy", "wide"])
def test_labels_never_become_formulas(usa, tmp_path, layout):
    table = usa.sel(year=[2000], age=slice(110, None)).expand_dims({"=region": LABELS})
    table.mort.export(tmp_path / "t.xlsx", layout=layout)
    cells = [row[0] for row in openpyxl.load_workbook(tmp_path / "t.xlsx").active.rows]
    assert {cell.value for cell in cells} == {"=region", *LABELS}
    assert {(cell.data_type, cell.hyperlink) for cell in cells} == {("s", None)}
    table.mort.export(tmp_path / "t.csv", layout=layout)
    with (tmp_path / "t.csv").open(newline="") as file:
        texts = {row[0] for row in csv.reader(file)}
    assert texts == {"'=region", *(f"'{label}" for label in LABELS[:5]), *LABELS[5:]}


def test_a_valuation_keeps_its_tables_apart(forecast, tmp_path):
    policies = {"id": ["=A", "B"], "age": [80, 90], "sex": ["f", "m"], "amount": [1, 2]}
    valuation = forecast.mort.value_portfolio(policies, rate=0.03)
    valuation.mort.export(tmp_path / "v.xlsx")
    sheets = read_excel(tmp_path / "v.xlsx", sheet_name=None)
    np.testing.assert_allclose(sheets["cash_flow"]["cash_flow"], valuation["cash_flow"])
    assert sheets["policy_value"]["policy_id"].tolist() == ["=A", "B"]
    valuation.mort.export(tmp_path / "v.csv")
    rows = pd.read_csv(tmp_path / "v.csv", dtype=str).groupby("table").first()
    assert (rows.loc["cash_flow", "year"], rows.loc["policy_value", "policy_id"]) == ("2018", "'=A")


def test_a_failed_export_loses_nothing(forecast, tmp_path, monkeypatch):
    path = tmp_path / "kept.xlsx"
    path.write_text("earlier")
    monkeypatch.setattr("xmort.io.spreadsheets._SHEET_ROWS", 100)
    with pytest.raises(xmort.TooLargeError, match="CSV"):
        forecast.mort.export(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]
    with pytest.raises(xmort.ArchiveError, match="does not exist"):
        forecast.mort.export(tmp_path / "absent" / "qx.csv")
    with pytest.raises(xmort.OptionError, match="must end in"):
        forecast.mort.export(tmp_path / "qx.txt")


def test_deaths_are_never_written_where_qx_is_expected(forecast, tmp_path):
    for one_age in (forecast.sel(age=85), forecast["point"].sel(age=85)):
        with pytest.raises(xmort.OptionError, match="deaths at one age"):
            one_age.mort.export(tmp_path / "qx.csv")
    with pytest.raises(xmort.OptionError, match="qx_lower"):
        forecast["lower"].mort.export(tmp_path / "qx.csv")


def test_the_column_dx_is_written_as_itself(usa, tmp_path):
    deaths = usa.sel(sex="male", year=2000).mort.life_table()["dx"]
    deaths.mort.export(tmp_path / "dx.csv")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "dx.csv")["dx"], deaths)


def test_cohorts_go_across(forecast, tmp_path):
    cohorts = forecast["point"].mort.cohort([1937, 1938])
    cohorts.mort.export(tmp_path / "qx.csv", layout="wide")
    expected = cohorts.sel(birth_year=1938).mort.life_table()["qx"].values.ravel()
    np.testing.assert_allclose(pd.read_csv(tmp_path / "qx.csv")["1938"], expected)


def test_a_file_says_what_was_valued(forecast, tmp_path):
    pair = {"partner_age": 82, "partner_sex": "opposite", "status": "joint"}
    forecast.mort.annuity(85, rate=0.03, **pair).mort.export(tmp_path / "pair.csv")
    assert pd.read_csv(tmp_path / "pair.csv").loc[0, list(pair)].to_dict() == pair
    value = forecast.mort.value_portfolio({"age": [85], "sex": ["F"], "amount": [1]}, rate=0.03)
    value.mort.export(tmp_path / "value.csv")
    first = pd.read_csv(tmp_path / "value.csv").loc[0]
    assert first["valuation_year"] == 2018
    assert "individual deaths is not included" in first["risk"]


@pytest.mark.parametrize(("name", "marked"), [("Zurich", False), ("Z\xfcrich", True)])
def test_only_text_with_accents_gets_a_byte_order_mark(usa, tmp_path, name, marked):
    for labels in ({"population": [name]}, {name: ["a"]}):
        usa.sel(year=[2000]).expand_dims(labels).mort.export(tmp_path / "qx.csv")
        assert (tmp_path / "qx.csv").read_bytes().startswith(codecs.BOM_UTF8) == marked
        assert name in (tmp_path / "qx.csv").read_text("utf-8-sig")


def test_a_workbook_records_how_to_repeat_it(usa, tmp_path):
    made = usa.mort.forecast("ufts", horizon=2, n_draws=20, seed=2**70, year_weights={2001: 0})
    made.mort.export(tmp_path / "qx.xlsx")
    about = dict(read_excel(tmp_path / "qx.xlsx", sheet_name="About", dtype=str).values)
    assert (about["model"], about["seed"], about["n_draws"]) == ("ufts", str(2**70), "20")
    assert about["input_digest"] == made.attrs["input_digest"]
    assert "2001" in about["year_weights"]
    made.mort.annuity(65, 2, rate=0.035).mort.export(tmp_path / "prices.xlsx")
    about = dict(read_excel(tmp_path / "prices.xlsx", sheet_name="About", dtype=str).values)
    assert about["rate"] == "0.035"


@pytest.fixture(scope="module")
def closed_at_85(usa):
    """With a rate at 85+ that no extrapolation would give."""
    rates = usa.sel(year=slice(2008, None)).mort.close(85).mort.life_table()["mx"]
    return xmort.from_mx(rates.where(rates["age"] < 85, 0.235))


@pytest.mark.parametrize(("name", "layout"), [("t.csv", "tidy"), ("t.xlsx", "wide")])
def test_the_open_groups_rate_is_written(closed_at_85, tmp_path, name, layout):
    closed_at_85.mort.export(tmp_path / name, layout=layout)
    found = xmort.read_table(tmp_path / name)
    assert set(found) == {"qx", "mx"}
    np.testing.assert_allclose(found["mx"].sel(age=85), 0.235)


def test_a_wide_csv_file_says_that_it_loses_that_rate(closed_at_85, tmp_path):
    with pytest.warns(xmort.DataWarning, match="loses the death rate of the open group, 85"):
        closed_at_85.mort.export(tmp_path / "t.csv", layout="wide")
    assert list(pd.read_csv(tmp_path / "t.csv"))[:3] == ["sex", "age", "2008"]

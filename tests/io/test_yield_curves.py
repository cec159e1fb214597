import warnings

import numpy as np
import pandas as pd
import pytest
import xlsxwriter
from hypothesis import given, settings
from hypothesis import strategies as st

import xmort
from xmort import DataWarning, ReadError
from xmort.io.yield_curves import read_curve

CURVE = {1: 0.011, 2: -0.0025, 10: 0.035}
EIOPA = "data/actuarial/EIOPA_RFR_20171231_Term_Structures.xlsx"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("curves") / "curve.csv"

    def read(text, **options):
        path.write_text(text + "\n", encoding="utf-8")
        return read_curve(path, **options).to_series().to_dict()

    return read


@pytest.mark.parametrize(
    "text",
    [
        "maturity,rate\n1,0.011\n2,-0.0025\n10,0.035",
        "10,0.035\n1,0.011\n2,-0.0025",
        "Term;Spot\n1;0,011\n2;-0,0025\n10;0,035",
        "Laufzeit;Zins in %\n1;1,100\n2;-0,250\n10;3,500",
        "Tenor\tYield\n12M\t1.1%\n2Y\t\u22120.25 %\n10 years\t3.5%",
        "Spot curve (per cent)\n\nYear,GBP\n1,1.1\n2,-0.25\n10,3.5\n\nSource: our own",
        "Shocked by 1%\nYear,GBP\n1,0.011\n2,-0.0025\n10,0.035",
        "Maturity,Rate\n(months),(bp)\n12,110\n24,-25\n120,350",
        "Yield to maturity,Years\n0.011,1\n-0.0025,2\n0.035,10",
        ",maturity,rate\n0,1,0.011\n1,2,-0.0025\n2,10,0.035",
        "Date,Maturity,Rate\n2025-06-30,1,0.011\n2025-06-30,2,-0.0025\n2025-06-30,10,0.035",
        "t,forward,spot\n0,0,0\n1,0.011,0.011\n2,-0.016,-0.0025\n10,0.04,0.035",
        "maturity  rate\n 1  0.011\n 2  -0.0025\n10  0.035",
    ],
)
def test_a_curve_as_people_write_it(read, text):
    assert read(text) == CURVE


def test_a_column_is_chosen_by_its_heading(read):
    text = "Maturity,2024,2025\n1,0.02,0.011\n2,0.02,-0.0025\n10,0.02,0.035"
    assert read(text, column="2025") == CURVE
    for column in (None, "2026"):
        with pytest.raises(ReadError, match="`column` of: 2024, 2025"):
            read(text, column=column)


def test_percent_is_never_silently_taken_for_a_fraction(read):
    with pytest.warns(DataWarning, match="taken to be in percent"):
        assert read("1,1.1\n2,-0.25\n10,3.5") == CURVE
    with pytest.raises(ReadError, match=r"row 2, column 2: '0\.4' may be a fraction, in percent"):
        read("1,0.1\n10,0.4")
    assert read("1,0.1\n10,0.4", percent=True) == {1: 0.001, 10: 0.004}
    assert read("1,0.1\n10,0.4", percent=False) == {1: 0.1, 10: 0.4}
    with pytest.warns(DataWarning, match=r"none is above 0\.035%"):
        read("term,rate (%)\n1,0.011\n10,0.035")


def test_what_is_left_out_or_needs_care_is_reported(read):
    with pytest.warns(DataWarning, match="row 2, 4 has no rate"):
        assert read("term,rate\n1,n/a\n2,0.02\n3,\n4,0.03") == {2: 0.02, 4: 0.03}
    with pytest.warns(DataWarning, match="row 4 is taken for a total"):
        assert read("ccy,term,rate\nEUR,2,0.02\nEUR,4,0.03\nTotal,6,0.05") == {2: 0.02, 4: 0.03}
    with pytest.warns(DataWarning, match="as `force`"):
        read("term,rate (continuously compounded)\n1,0.02")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("term,rate\n1,0.01\n2,0.02\n1.0,0.03", "row 4, column 1: the maturity 1.0 .* row 2"),
        ("term,rate\n1,0.01\n2,o.02", "row 3, column 2: 'o.02' is not a rate"),
        ("1,o.01\n2,0.02", "row 1, column 2: 'o.01' is not a rate"),
        ("one,0.01\n2,0.02", "row 1, column 1: 'one' is not a maturity"),
        ("term,rate\n1,0.01\n,0.02", "row 3, column 1: '' is not a maturity"),
        ("term,rate\n-1,0.01\n2,0.02", "'-1' is not a maturity"),
        ("year,rate\n2025,0.01\n2026,0.02", "'2025' is not a maturity"),
        ("days,rate\n30,0.01\n90,0.02", "in years"),
        ("term,rate\n1,0.01\n2,2.1\n3,0.03", "row 3, column 2: '2.1' may be"),
        ("term,rate\n1,250\n2,300", "basis points"),
        ("term,rate\n1,2,5\n2,2,75", "decimal commas"),
        ("term,discount factor\n1,0.97\n2,0.94", "spot rates"),
        ("0.01,1\n0.02,2", "head them 'maturity'"),
        ("rate\n0.01\n0.02", "no yield curve"),
    ],
)
def test_a_fault_is_named(read, text, message):
    with pytest.raises(ReadError, match=message):
        read(text)


def test_a_percent_format_under_a_percent_heading_counts_once(tmp_path):
    with xlsxwriter.Workbook(path := tmp_path / "curves.xlsx") as book:
        book.add_worksheet("Notes").write(0, 0, "Rates at 30 June")
        for name, shift in (("June", 0), ("July", 0.01)):
            sheet = book.add_worksheet(name)
            sheet.write_row(2, 1, ["Maturity", "Rate (%)"])
            sheet.write_column(3, 1, CURVE)
            rates = [rate + shift for rate in CURVE.values()]
            sheet.write_column(3, 2, rates, book.add_format({"num_format": "0.00%"}))
    assert read_curve(path, sheet="june").to_series().to_dict() == CURVE
    with pytest.raises(ReadError, match="'June', 'July'"):
        read_curve(path)
    with pytest.raises(ReadError, match="it has Notes, June, July"):
        read_curve(path, sheet="May")


def test_eiopas_workbook(shared, usa):
    euro = read_curve(shared / EIOPA, column="Euro")
    assert euro["maturity"].values.tolist() == list(range(1, 151))
    np.testing.assert_allclose(euro.sel(maturity=[1, 10, 20]), [-0.00358, 0.00802, 0.01357])
    table = usa.sel(year=2017, sex="male")
    price = table.mort.annuity(65, term=1, rate=euro, basis="period")
    assert price == pytest.approx(table.mort.annuity(65, term=1, rate=-0.00358, basis="period"))
    shocked = read_curve(shared / EIOPA, column="turkey", sheet="Spot_NO_VA_shock_UP")
    assert shocked[0] == pytest.approx(0.2414)
    with pytest.raises(ReadError, match=r"RFR_spot_no_VA.*of: Euro, Austria, .*United States\."):
        read_curve(shared / EIOPA)


CELLS = [
    "",
    "1",
    "2",
    "0",
    "-1",
    "0.03",
    "3,5",
    "4%",
    "6M",
    "1e999",
    "n/a",
    "term",
    "LLP",
    '"',
    "٣",
]


@settings(max_examples=300)
@given(st.lists(st.lists(st.sampled_from(CELLS), max_size=4), max_size=5), st.sampled_from(",;\t "))
def test_any_file_gives_a_usable_curve_or_a_clear_error(read, rows, separator):
    try:
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            curve = read("\n".join(map(separator.join, rows)))
    except xmort.XmortError:
        return
    assert curve
    assert all(0 < years <= 200 and abs(rate) < 1 for years, rate in curve.items())


ACROSS = "Spot rates (%)\nDate,1 Yr,2 Yr,10 Yr\n2022-10-21,1.1,-0.25,3.5\n2022-10-20,2,2,2"


def test_a_file_with_several_dates_needs_one(read):
    with pytest.raises(ReadError, match="date='2022-10-21'"):
        read(ACROSS)
    assert read(ACROSS, date="2022-10-21") == CURVE
    with pytest.raises(ReadError, match="nearest is date='2022-10-21'"):
        read(ACROSS, date="2022-10-22")


def test_rates_near_zero_are_in_the_unit_of_the_other_dates(read):
    text = "Date,1,2,10\n2019-12-31,1.5,1.6,1.7\n2020-06-30,0.01,0.02,0.2\n2022-12-30,3,3.1,3.5"
    with pytest.warns(DataWarning, match="percent"):
        assert read(text, date="2020-06-30") == {1: 0.0001, 2: 0.0002, 10: 0.002}


@pytest.mark.parametrize(
    ("text", "date"),
    [
        ("Spot curve at 30 June 2025\nterm,rate\n1,0.01", "2025-06-30"),
        ("As of,30.06.2025\nterm,rate\n1,0.01", "2025-06-30"),
        ("term,2025-06-30\n1,0.01", "2025-06-30"),
        ("date,term,rate\n20250630,1,0.01", "2025-06-30"),
        ("At 01/02/2025\nterm,rate\n1,0.01", None),
        ("term,rate\n1,0.01", None),
    ],
)
def test_the_date_is_kept_where_the_file_gives_one(tmp_path, text, date):
    (path := tmp_path / "curve.csv").write_text(text)
    assert read_curve(path).attrs.get("date") == date
    assert read_curve(path, date="2025-06-30").attrs["date"] == "2025-06-30"


def test_eiopas_archive(shared):
    path = shared / "data/actuarial/EIOPA_RFR_20260331.zip"
    with warnings.catch_warnings(action="error"):
        euro = read_curve(path, column="Euro")
    assert (euro.sel(maturity=10), euro.attrs["date"]) == (0.02981, "2026-03-31")
    with pytest.raises(ReadError, match="not been calculated"):
        read_curve(path, column="Euro", sheet="Spot_NO_VA_shock_UP")


def test_eiopas_older_parameters(read):
    assert read("Main menu,Euro\nLLP,20\nalpha_fit,0.12\n1,0.011\n2,-0.0025\n10,0.035") == CURVE


def test_the_bank_of_englands_workbook(shared):
    path = shared / "data/actuarial/GLC_nominal_month_end_1970_2015.xlsx"
    with pytest.raises(ReadError, match=r"sheet='4\. spot curve'.*date='2015-12-31'"):
        read_curve(path)
    options = {"date": "2015-12-31", "percent": True}
    curve = read_curve(path, sheet="4. spot curve", **options)
    assert curve.sel(maturity=10) == pytest.approx(0.0200968, abs=1e-7)
    short = read_curve(path, sheet="3. spot, short end", **options)
    assert short.sel(maturity=5) == pytest.approx(curve.sel(maturity=5).item(), abs=1e-7)
    with pytest.raises(ReadError, match="spot rates"):
        read_curve(path, sheet="2. fwd curve", **options)


@pytest.mark.parametrize(
    "tenors",
    [
        ("Laufzeit", "6 Monate", "1 Jahr", "10 Jahre"),
        ("Échéance", "6 mois", "1 an", "10 ans"),
        ("Plazo", "6 meses", "1 año", "10 años"),
        ("Plazo (meses)", "6", "12", "120"),
    ],
)
def test_tenors_in_other_languages(tmp_path, tenors):
    lines = map(",".join, zip(tenors, ["spot", "0.01", "0.02", "0.03"], strict=True))
    (tmp_path / "c.csv").write_text("\n".join(lines), "utf-8")
    assert read_curve(tmp_path / "c.csv").to_series().to_dict() == {0.5: 0.01, 1: 0.02, 10: 0.03}


def test_a_rate_is_not_taken_for_the_maturity_of_the_next(tmp_path):
    (tmp_path / "c.csv").write_text("Date,ZC01,ZC02\n2024-12-30,2.1,2.2\n2024-12-31,2.4,2.5\n")
    with pytest.raises(ReadError, match="10Y"):
        read_curve(tmp_path / "c.csv", column="ZC02", date="2024-12-30")


@pytest.mark.parametrize(
    "top", ["Term (mths),Spot", "term_m,Spot", "Maturities are in months\nTerm,Spot"]
)
def test_months_however_they_are_stated(read, top):
    assert read(f"{top}\n12,0.011\n24,-0.0025\n120,0.035") == CURVE


def test_a_title_does_not_overrule_the_maturities_heading(read):
    assert read("Terms in months follow\nYears,Spot\n1,0.011\n2,-0.0025\n10,0.035") == CURVE


@pytest.mark.parametrize(
    ("top", "cause"),
    [
        ("Quarter,Spot", "in years or months"),
        ("Half-year,Spot", "in years or months"),
        ("Laufzeit,Terminzins", "spot rates"),
        ("Credit adjustment (bp),10\n\nTerm,Spot", "basis points"),
    ],
)
def test_other_periods_rates_and_units_are_refused(read, top, cause):
    with pytest.raises(ReadError, match=cause):
        read(f"{top}\n1,0.011\n2,-0.0025\n10,0.035")


def test_a_curve_that_gives_way_to_one_headed_spot_is_reported(read):
    text = "Term,Base,Spot up\n1,0.011,0.021\n2,-0.0025,0.0075\n10,0.035,0.045"
    with pytest.warns(DataWarning, match="column 2: only 'Spot up'"):
        read(text)
    assert read(text, column="Base") == CURVE


def test_curves_one_below_another(read):
    rows = [f"USD,{years},0.05\nEUR,{years},{rate}" for years, rate in CURVE.items()]
    text = "\n".join(["currency,maturity,rate", *rows])
    with pytest.raises(ReadError, match="`column`"):
        read(text)
    assert read(text, column="EUR") == CURVE


def test_maturities_or_dates_in_an_index_with_no_name():
    frame = pd.DataFrame({"EUR": CURVE, "USD": dict.fromkeys(CURVE, 0.05)})
    assert read_curve(frame, column="EUR").to_series().to_dict() == CURVE
    history = frame.T.set_axis(pd.to_datetime(["2025-05-30", "2025-06-30"]))
    assert read_curve(history, date="2025-05-30").to_series().to_dict() == CURVE


@pytest.mark.parametrize(
    "text",
    [
        "Month,1,2,10\n2025-06-30,0.011,-0.0025,0.035",
        "Quarter end,1,2,10\n2025-06-30,0.011,-0.0025,0.035",
        "months:,12,24,120\nyears:,1,2,10\n2025-06-30,0.011,-0.0025,0.035",
        "m,spot\n1,0.011\n2,-0.0025\n10,0.035",
    ],
)
@pytest.mark.filterwarnings("error::xmort.DataWarning")
def test_words_that_are_no_unit_of_the_maturities(read, text):
    assert read(text) == CURVE


@pytest.mark.parametrize("table", ["Term,Rate\n1,0.01\n10,0.09", "Term,1Y,10Y\nEuro,0.01,0.09"])
def test_a_footnote_that_could_change_the_rates_is_reported(read, table):
    with pytest.warns(DataWarning, match="percent=True"):
        assert read(f"{table}\n\nNote: in per cent") == {1: 0.01, 10: 0.09}
    with pytest.warns(DataWarning, match="force"):
        read(f"{table}\n\nCompounded continuously")
    with warnings.catch_warnings(action="error"):
        assert read(f"{table}\n\nNote: in per cent", percent=True) == {1: 0.0001, 10: 0.0009}
        assert read(f"{table}\n\nAfter a shock of 1%") == {1: 0.01, 10: 0.09}


def test_swap_rates_are_not_taken_for_spot_rates_unremarked(read):
    with pytest.warns(DataWarning, match="at par"):
        assert read("Term,Swap rate\n1,0.011\n2,-0.0025\n10,0.035") == CURVE
    with warnings.catch_warnings(action="error"):
        assert read("Term,Swap zero rate\n1,0.011\n2,-0.0025\n10,0.035") == CURVE


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("TermMonths,SpotRateBps\n12,110\n24,-25\n120,350", {}),
        ("Year,Term,Spot\n2026,1,0.011\n2027,2,-0.0025\n2035,10,0.035", {}),
        (
            "Date,BETA0,SVENY01,SVENY02,SVENY10,SVENF01\n2025-06-30,4,0.011,-0.0025,0.035,0.1",
            {"columns": {"maturity": "SVENY*"}},
        ),
        (
            "Date,ZC_12M,ZC_24M,ZC_120M\n2025-06-30,0.011,-0.0025,0.035",
            {"columns": {"maturity": "ZC_*M"}},
        ),
        ("Series,Rate\nZ1,0.011\nZ2,-0.0025\nZ10,0.035", {"columns": {"maturity": "Z*"}}),
    ],
)
@pytest.mark.filterwarnings("error::xmort.DataWarning")
def test_headings_as_programs_write_them(read, text, options):
    assert read(text, **options) == CURVE


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        ("Plazo (días);Tipo (%)", "years or months"),
        ("Scadenza (giorni);Tasso (%)", "years or months"),
        ("Maturité;Facteur d'actualisation", "spot rates"),
    ],
)
def test_days_and_factors_in_other_languages(read, header, cause):
    with pytest.raises(ReadError, match=cause):
        read(f"{header}\n1;0,99\n7;0,9\n30;0,6")


@pytest.mark.filterwarnings("error::xmort.DataWarning")
def test_a_date_picks_its_sheet(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "curves.xlsx") as book:
        for day, rate in {"2025-05-31": 0.02, "2025-06-30": 0.03}.items():
            curve = pd.DataFrame({"Term": [1, 5, 10], "Rate": rate})
            curve.to_excel(book, sheet_name=f"Spot {day}", index=False)
    assert (read_curve(path, date="2025-06-30") == 0.03).all()


@pytest.mark.filterwarnings("error::xmort.DataWarning")
def test_units_in_columns_of_their_own(read):
    assert read("Term,Unit,Spot\n12,Months,0.011\n2,Years,-0.0025\n10,Years,0.035") == CURVE
    assert read("Term,Unit,Spot\n12,M,0.011\n24,M,-0.0025\n10,Y,0.035") == CURVE
    assert read("Term,Freq,Spot\n1,M,0.011\n2,M,-0.0025\n10,M,0.035") == CURVE
    assert read("Term,Spot,Unit\n1,0.1,%\n10,0.3,%") == {1: 0.001, 10: 0.003}
    with pytest.raises(ReadError, match="'7 D' is not a maturity"):
        read("Term,Unit,Spot\n7,D,0.011\n10,Y,0.035")


@pytest.mark.parametrize("words", ["Term,Forward", "Real"])
def test_words_amid_the_rates_get_a_warning(read, words):
    with pytest.warns(DataWarning, match="one curve"):
        read(f"Term,Spot\n1,0.01\n2,0.02\n{words}\n5,0.03\n10,0.04")

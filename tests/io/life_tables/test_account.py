"""Every number is used or passed over for a reason, and what is stated beats what is guessed."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import xmort
from xmort.io.life_tables import locate

pytestmark = pytest.mark.filterwarnings("error::xmort.DataWarning")


def said_by(reader, *sources, **options):
    with warnings.catch_warnings(record=True, action="always") as said:
        result = reader(*sources, **options)
    return result, [str(item.message) for item in said]


def male(known, heading="qx"):
    return [["age", heading], *([age, known.q("male", 2019, age)] for age in known.ages)]


@pytest.mark.parametrize("options", [{}, {"sex": "male"}, {"years": (2019, 2019)}])
def test_the_books_balance(known, write, options):
    head, *body = known.long()
    rows = [["Table", 3], [*head, "se", "id"], *([*row, 0.5, n] for n, row in enumerate(body))]
    rows += [["male", 2020, "Total", 0.3], ["male", 2020, "1-4", 0.2], [], [1, "A note on it"]]
    first, *lines = xmort.inspect(write("t.csv", rows), **options).account
    used, passed = (int(n.replace(",", "")) for n in re.findall(r"\d[\d,]*", first))
    assert used + passed == sum(not isinstance(cell, str) for row in rows for cell in row)
    assert passed >= 2 * len(body) + 2
    for fact in ("se; id", "totals", "notes"):
        assert any(fact in line for line in lines), fact


def test_a_rule_that_drops_rows_cannot_do_so_unseen(known, write, monkeypatch):
    def every_other_row(scan, is_body, has_values):
        return np.arange(len(is_body)) % 2 == 0

    monkeypatch.setattr(locate, "_footnotes", every_other_row)
    monkeypatch.setattr(locate, "_strays", lambda scan, column, rows, body: (rows & False,) * 2)
    for rows in (male(known), [["age", "deaths"], *([age, 7] for age in range(90))]):
        with pytest.warns(xmort.DataWarning, match="rows 3, 5, 7.*were not read"):
            xmort.read_table(write("t.csv", rows))


def test_a_second_table_with_no_ages_is_reported(known, write):
    summary = [["Region", "Rate"], *([f"R{n}", 0.01 + n / 1000] for n in range(12)), []]
    with pytest.warns(xmort.DataWarning, match="rows 2-13"):
        xmort.read_table(write("t.csv", [*summary, *male(known)]))


def test_like_warnings_are_merged_and_contents_get_none(known, write):
    head, *body = ([*row, 0.85] for row in male(known))
    sheets = {str(year): [[*head[:2], "loading"], *body] for year in range(1950, 1990)}
    contents = {"Contents": [[n, int(year)] for n, year in enumerate(sheets, start=1)]}
    table, (message,) = said_by(xmort.read_table, write("t.xlsx", contents | sheets))
    assert table.sizes["year"] == 40
    assert "loading" in message


def test_whole_numbers_before_the_ages_are_no_codes_if_they_vary_as_counts_do(write):
    counts = np.random.default_rng(0).integers(5, 900, 90)
    rows = [["Kuolleet", "age", "exposure"], *([n, age, 5000] for age, n in enumerate(counts))]
    with pytest.warns(xmort.DataWarning, match="Kuolleet"):
        xmort.read_table(write("t.csv", rows))


@pytest.mark.parametrize("heading", ["Lower Saxony", "Retirees (note 1)"])
def test_a_name_that_looks_like_an_aside_is_reported(known, write, heading):
    rows = [["age", "Bavaria", heading], *([age, q, 1.1 * q] for age, q in male(known)[1:])]
    with pytest.warns(xmort.DataWarning, match=re.escape(heading)):
        xmort.read_table(write("qx.csv", rows))


def test_a_quantity_that_leaves_out_a_sex_is_reported(known, write):
    women = [["age", "lx"], *([a, known.survivors("female", 2019, a)] for a in known.ages)]
    path = write("t.xlsx", {"Males": male(known), "Females": women})
    with pytest.warns(xmort.DataWarning, match="'Females'.*lx"):
        xmort.read_table(path, quantity="qx")


@pytest.mark.parametrize("stem", ["qx {}", "{}"])
def test_one_sex_is_not_read_without_its_twin(known, write, advised, stem):
    qx = known.qx.sel(year=2019).values
    rows = [["age", *map(stem.format, ["women", "muži"])], *([a, *qx[:, a]] for a in known.ages)]
    with pytest.raises(xmort.ReadError, match="'muži' is not a sex") as refusal:
        xmort.read(path := write("qx.csv", rows))
    known.check(xmort.read_table(path, **advised(refusal.value)).qx, year=2019)


def test_a_constant_letter_does_not_override_the_sexes(known, write):
    head, *body = known.long()
    known.check(
        xmort.read_table(write("t.csv", [["method", *head], *(["M", *r] for r in body)])).qx
    )


def test_stated_columns_are_not_second_guessed(known, write):
    rows = [["Age", "Duration", "Deaths", "Alive"]]
    rows += [[100 - age, age, 2000 + age % 5, 1e5 - 900 * age] for age in range(100)]
    columns = {"age": "Duration", "deaths": "Deaths", "lx": "Alive"}
    table = xmort.read_table(write("t.csv", rows), columns=columns)
    assert (table.deaths.sel(age=7), table.lx.sel(age=7)) == (2002, 1e5 - 6300)


def test_stated_codes_for_the_sexes_go_with_a_stated_column(known, write):
    rows = [["pohlaví", "year", "age", "qx"]]
    rows += [[1 + (sex == "male"), *rest] for sex, *rest in known.long()[1:]]
    columns = {"female": "1", "male": "2", "sex": "pohlaví"}
    known.check(xmort.read_table(write("t.csv", rows), columns=columns).qx)


@pytest.mark.parametrize("label", ["Dra{}", "rate_{:03}", "W{}y"])
def test_one_refusal_names_every_option(known, write, advised, label):
    words = {"female": "ženy", "male": "muži"}
    rows = [["Year", "Sex", *map(label.format, known.ages)]]
    for sex in known.sexes:
        rows += [
            [y, words[sex], *(1e6 * known.qx.sel(sex=sex, year=y).values)] for y in known.years
        ]
    with pytest.raises(xmort.ReadError, match="pandas") as refusal:
        xmort.read(path := write("t.csv", rows))
    known.check(xmort.read_table(path, **advised(refusal.value)).qx)


def test_infants_in_days_and_months_are_reported_if_there_is_no_age_0(write):
    rows = [[7, "days", 3], [1, "months", 4], *([age, "years", 20 + age] for age in range(1, 90))]
    with pytest.warns(xmort.DataWarning, match="rows 2-3.*first year"):
        xmort.read_table(write("t.csv", [["age", "unit", "deaths"], *rows]))


def test_a_letter_after_each_age_in_the_headings(known, write):
    headings = [f"{age} {letter}" for letter in "FM" for age in known.ages]
    rows = [[year, *known.qx.sel(year=year).values.ravel()] for year in known.years]
    known.check(xmort.read_table(write("qx.csv", [["year", *headings], *rows])).qx)


def test_row_numbers_do_not_pass_for_ages_in_silence(known, write):
    rows = [["", "qx"], *([age + 1, q] for age, q in male(known)[1:])]
    with pytest.warns(xmort.DataWarning, match="numbers the rows"):
        xmort.read_table(write("t.csv", rows))


@pytest.mark.parametrize("label", ["Non précisé", 999, "Alter unbekannt", "Edad no especificada"])
@pytest.mark.parametrize("across", [False, True])
def test_deaths_of_unknown_age_need_no_option(write, label, across):
    rows = [["age", 2019, 2020], *([age, 200 + age, 300] for age in range(90)), [label, 70, ""]]
    with pytest.warns(xmort.DataWarning, match="unknown age"):
        table = xmort.read_table(write("deaths.csv", zip(*rows, strict=True) if across else rows))
    assert table.deaths.sum() == sum(500 + age for age in range(90))


@pytest.mark.parametrize("labels", ["FMU", "219"])
def test_deaths_of_unknown_sex_need_no_option(write, labels):
    rows = [[age, sex, 200 + n] for age in range(90) for n, sex in enumerate(labels)]
    table, said = said_by(xmort.read_table, write("t.csv", [["age", "sex", "deaths"], *rows]))
    assert table.deaths.sel(sex=["female", "male"], age=5).values.tolist() == [200, 201]
    assert any("unknown sex" in message for message in said)


@pytest.mark.parametrize("name", ["Surviving spouses", "Population"])
def test_words_for_people_over_rates_name_a_population(known, write, name):
    rows = [["Age", "Staff", name], *([a, q, 2 * q] for a, q in male(known)[20:])]
    qx = xmort.read_table(write("t.csv", rows), quantity="qx").qx
    assert qx.sel(population=name, age=65) == 2 * known.q("male", 2019, 65)


def test_tables_that_start_at_different_ages(known, write):
    rows = [["Age", "Staff", "Retired"]]
    rows += [[age, q, 2 * q if age >= 55 else ""] for age, q in male(known)[20:]]
    with pytest.warns(xmort.DataWarning, match="ages below 55"):
        both = xmort.read(path := write("qx.csv", rows))
    np.testing.assert_allclose(
        xmort.read(path, population="Retired"), both.sel(population="Retired")
    )
    assert xmort.read(path, population="Staff").age[0] == 19


@pytest.mark.parametrize("number", ["Table 2.62-{}", "Tab. {}a", "Tabelle 12613-0{}", "No. 7/{}"])
def test_the_number_of_a_table_names_no_population(known, write, number):
    sheets = {f"S{n}": [[number.format(n)], [f"Peru, {2000 + n}"], *male(known)] for n in (1, 2)}
    assert xmort.read(write("t.xlsx", sheets)).dims == ("year", "age")


def test_a_cause_keeps_its_deaths_where_it_lacks_rows():
    rows = [[cause, age, 20 + age, 1e4] for cause in ("Heart", "Dementia") for age in range(90)]
    frame = pd.DataFrame(rows, columns=["cause", "age", "deaths", "exposure"])
    frame = frame[(frame.cause == "Heart") | (frame.age >= 40)]
    with pytest.warns(xmort.DataWarning, match="40 counts.*taken as 0.*Dementia"):
        counts = xmort.read_counts(frame)
    assert counts.deaths.sum() == frame.deaths.sum()
    assert (counts.exposure == 1e4).all()
    with pytest.warns(xmort.DataWarning, match="40 counts"):
        assert xmort.read_counts(frame, select={"cause": "dementia"}).age[0] == 0
    xmort.read_counts(frame, select={"cause": "Heart"})


class TestSharedFiles:
    @pytest.fixture
    def data(self, shared):
        return shared / "data"

    @pytest.mark.parametrize("name", ["men_dropped", "women_dropped_es", "m_w_refused"])
    def test_both_sexes(self, data, name):
        qx = xmort.read_table(data / f"small/{name}.csv").qx
        assert qx.sel(sex=["female", "male"], age=60).values.tolist() == [0.005, 0.010]

    def test_numbered_sheets(self, data):
        table = xmort.read(data / "small/numbered_sheets.xlsx")
        assert (table.dims, table.sizes["year"]) == (("sex", "year", "age"), 3)

    def test_blank_young_ages(self, data):
        assert xmort.read(data / "small/blank_young_ages.csv").age[0] == 50

    @pytest.mark.parametrize(
        ("name", "labels", "value"),
        [
            ("contingent_survivor", {"population": "Contingent Survivor", "age": 61}, 0.007),
            ("prefixed_ages", {"sex": "male", "age": 0}, 0.007329),
        ],
    )
    def test_the_first_refusal_is_enough(self, data, advised, name, labels, value):
        with pytest.raises(xmort.ReadError) as refusal:
            xmort.read(path := data / f"small/{name}.csv")
        (rates,) = xmort.read_table(path, **advised(refusal.value)).values()
        assert rates.sel(labels).item() == value

    def test_unknown_ages(self, data):
        with pytest.warns(xmort.DataWarning, match="unknown age"):
            assert xmort.read_table(data / "small/unknown_age_es.csv").deaths.sum() == 420
        with pytest.warns(xmort.DataWarning, match="unknown age"):
            deaths = xmort.read_table(data / "untidy/INEGI_deaths.xlsx", sum_over="reg").deaths
        assert deaths.sel(sex="male", year=2010, age=65) == 478

    def test_the_un_s_counts(self, data):
        counts, _ = said_by(xmort.read_counts, data / "small/wpp", population="Sweden")
        women = counts.sel(sex="female")
        assert women.deaths.sel(year=2019).sum() == pytest.approx(44_740)
        januaries = pd.read_csv(next(data.glob("small/wpp/*January*"))).query(
            "Location == 'Sweden'"
        )
        mean = 1000 * januaries.query("Time in (2010, 2011)").PopFemale.sum() / 2
        assert women.exposure.sel(year=2010).sum() == pytest.approx(mean)

    def test_pub_2010(self, data):
        path = data / "untidy/pub-2010-amount-mort-rates.xlsx"
        retirees = xmort.read(path, sheet="PubG-2010", population="Healthy Retiree")
        np.testing.assert_allclose(
            retirees.mort.life_table().qx.sel(age=65), [[0.00613], [0.00913]]
        )
        assert said_by(xmort.read_table, path)[0].sizes["population"] == 31

    def test_men_after_their_ages(self, data):
        qx = xmort.read_table(data / "untidy/base_mortality.csv").qx
        assert qx.sel(population="qx1p", sex="male", age=65) == 0.014254

    @pytest.mark.parametrize(
        "name",
        [
            "untidy/cohorts_female.xlsx",
            "untidy/sterftetafelsAE.xls",
            "publishers/nationallifetables3yruk.xlsx",
        ],
    )
    def test_contents_and_legends_get_no_warning(self, data, name):
        assert said_by(xmort.read, data / name)[1] == []

    def test_every_death_of_every_cause_is_kept(self, data):
        path = data / "untidy/Underlying Cause of Death, 1999-2020.txt"
        with pytest.warns(xmort.DataWarning, match="taken as 0"):
            counts = xmort.read_counts(path)
        assert counts.deaths.sum(skipna=False) == xmort.read_table(path).deaths.sum()

"""Where a file says two things, or holds more than is used: settled by its numbers, or reported."""

import warnings

import pandas as pd
import pytest

import xmort

pytestmark = pytest.mark.filterwarnings("error::xmort.DataWarning")


def scaled(known, per, heading="qx"):
    return [
        [*known.long()[0][:3], heading],
        *([*row[:3], row[3] * per] for row in known.long()[1:]),
    ]


@pytest.mark.parametrize(
    ("title", "notes", "per"),
    [
        ("Life table per 100,000 born alive", ["qx is per 1,000."], 1e3),
        ("", ["Infant mortality is per 1,000 live births.", "Rates are per 100,000."], 1e5),
        ("", ["About 95 percent of deaths are registered.", "Per ten thousand"], 1e4),
    ],
)
def test_of_several_scales_the_one_that_fits_counts(known, write, title, notes, per):
    rows = [[title], *scaled(known, per), [], *([note] for note in notes)]
    known.check(xmort.read_table(write("t.csv", rows)).qx)


def test_a_scale_that_the_values_have_lost(known, write):
    with pytest.warns(xmort.DataWarning, match="says that qx is per 100, but"):
        known.check(xmort.read_table(write("t.csv", scaled(known, 1, "qx (%)"))).qx)


def test_the_advice_on_a_scale_allows_for_the_one_given(known, write, advised):
    with pytest.raises(xmort.TableError) as refusal:
        xmort.read(write("t.csv", scaled(known, 1e5)), scale=100)
    assert advised(refusal.value) == {"scale": 100_000}


def test_thousands_in_a_sheet_of_notes(write):
    sheets = {
        "Notes": [["The population is in thousands."]],
        "Data": [["age", "deaths", "population"], *([age, 30 + age, 2.5] for age in range(90))],
    }
    columns = xmort.read_table(write("t.xlsx", sheets))
    assert (columns.deaths[0], columns.exposure[0]) == (30, 2500)


@pytest.mark.parametrize(
    ("row", "message"), [(["male", "Unknown", 700], "age"), (["Not stated", 5, 700], "sex")]
)
def test_people_of_unknown_age_or_sex_are_reported(known, write, row, message):
    rows = [["sex", "age", "deaths"], *([s, a, 900 + a] for s in known.sexes for a in known.ages)]
    with pytest.warns(xmort.DataWarning, match=f"row 204.*unknown {message}"):
        xmort.read_table(write("t.csv", [*rows, row]))
    xmort.read_table(path := write("t.csv", [*rows, [*row[:2], 7]]))
    assert f"unknown {message}" in xmort.inspect(path).notes[0]


def test_a_constant_column_and_an_unknown_indicator_are_reported(known, write):
    head, *rows = known.long()
    with pytest.warns(xmort.DataWarning, match="not used: loading"):
        xmort.read(write("a.csv", [[*head, "loading"], *([*row, 0.85] for row in rows)]))
    rows = [[name, *row] for name in ("qx", "loading") for row in rows]
    path = write("b.csv", [["measure", *head[:3], "value"], *rows])
    with pytest.warns(xmort.DataWarning, match="rows of 'loading' were not used"):
        xmort.read(path)
    known.check(xmort.read_table(path, columns={"qx": "qx"}).qx)


@pytest.mark.parametrize("labels", [("muži", "ženy"), ("b2", "a1"), ("0", "1"), ("1", "0")])
def test_unknown_sexes_are_proposed_by_their_mortality(known, write, advised, labels):
    words = dict(zip(("male", "female"), labels, strict=True))
    rows = [["sex", "rok", "age", "qx"], *([words[sex], *row] for sex, *row in known.long()[1:])]
    with pytest.raises(xmort.ReadError, match="is not a sex") as refusal:
        xmort.read(path := write("t.csv", rows), columns={"year": "rok"})
    assert advised(refusal.value)["columns"]["year"] == "rok"
    known.check(xmort.read_table(path, **advised(refusal.value)).qx)


@pytest.mark.parametrize("kind", [int, bool])
def test_a_column_that_flags_one_sex(known, kind):
    frame = known.qx.to_series().reset_index(name="qx")
    known.check(xmort.read_table(frame.assign(male=(frame.pop("sex") == "male").astype(kind))).qx)


def test_ages_in_an_unknown_word_are_named_by_a_pattern(known, write, advised):
    rows = [
        ["Nem", "Év", "Korév", "qx"],
        *([s, y, f"{a} éves", q] for s, y, a, q in known.long()[1:]),
    ]
    with pytest.raises(xmort.ReadError, match=r"\* éves") as refusal:
        xmort.read(path := write("t.csv", rows))
    known.check(xmort.read_table(path, **advised(refusal.value)).qx)


@pytest.fixture
def titled(known):
    return lambda *titles: [
        *([title] for title in titles),
        ["age", "qx"],
        *([age, known.q("male", 2019, age)] for age in known.ages),
    ]


@pytest.mark.parametrize(
    ("first", "second", "names"),
    [
        ("Life table, 2015", "Life table for Scotland, 2016", ["1", "Scotland"]),
        ("2015年北京市简易生命表", "2016年上海市简易生命表", ["上海市", "北京市"]),
    ],
)
def test_sheets_with_different_titles_stay_apart(write, titled, first, second, names):
    path = write("t.xlsx", {"1": titled(first), "2": titled(second)})
    assert xmort.read(path).population.values.tolist() == names


def test_tables_that_are_joined_in_spite_of_their_titles_are_reported(write, titled):
    write("folder/AK_2015.csv", titled())
    for source in (
        write("a.xlsx", {"1": titled("2015"), "2": titled("2016", "Indigenous people")}),
        write("b.xlsx", {"1": titled("Males, Spain"), "2": titled("Females, Peru")}),
        write("c.csv", [*titled("Wales 2015"), [], *titled("Scotland 2016")]),
        write("folder/TX_2016.csv", titled()).parent,
    ):
        with warnings.catch_warnings(record=True, action="always") as said:
            xmort.read(source)
        assert ["one population" in str(item.message) for item in said] == [True]


def test_labels_that_only_their_years_keep_apart_are_reported(known, write, advised):
    head, *rows = known.long()
    rows = [["Smokers" if row[1] == 2018 else "Others", *row] for row in rows]
    with pytest.warns(xmort.DataWarning, match="years of one population") as said:
        xmort.read(path := write("t.csv", [["group", *head], *rows]))
    known.check(xmort.read_table(path, **advised(said[0].message)).qx, year=[2018])


def test_a_single_cause_does_not_pass_for_all_deaths(known, write, advised):
    head, *rows = known.long()
    path = write("t.csv", [["cause", *head], *(["Cancer", *row] for row in rows)])
    with pytest.warns(xmort.DataWarning, match="only the cause 'Cancer'") as said:
        xmort.read(path)
    assert xmort.read(path, **advised(said[0].message)).dims == ("sex", "year", "age")


def counts(*headings, deaths=1, exposure=1):
    rows = ([age, (age - 50) * deaths, (9001 - age) * exposure] for age in range(60, 100))
    return [["age", *headings], *rows]


@pytest.mark.parametrize(
    ("heading", "factor"),
    [
        ("Exposure (months)", 12),
        ("exposure_days", 365.25),
        ("Person-months", 12),
        ("pop_thousands", 1e-3),
        ("Bevölkerung (Tsd.)", 1e-3),
    ],
)
def test_an_exposure_in_another_unit(write, heading, factor):
    header, *rows = counts("deaths", heading, exposure=factor)
    for source in (write("t.csv", [header, *rows]), pd.DataFrame(rows, columns=header)):
        assert xmort.read_counts(source).exposure.sel(age=60) == pytest.approx(8941)


def test_an_initial_exposure_is_reported(write):
    with pytest.warns(xmort.DataWarning, match="half the deaths"):
        xmort.read_counts(write("t.csv", counts("deaths", "Initial exposed to risk")))


def test_thousands_of_which_a_title_does_not_say_what(write):
    rows = [["Unit: thousands"], *counts("deaths", "population", exposure=1e-3)]
    with pytest.warns(xmort.DataWarning, match="in ones, though it says 'Unit: thousands'"):
        xmort.read_table(write("t.csv", rows))


def test_expected_deaths_are_not_deaths(write):
    header, *rows = counts("Actual deaths", "Exposure")
    path = write("t.csv", [["Expected deaths", *header], *([1.1 * row[1], *row] for row in rows)])
    assert xmort.read_counts(path).deaths.sel(age=60) == 10


def test_a_titles_scale_at_ages_where_rates_stay_below_one(known, write):
    rows = [[age, 100 * known.q("male", 2018, age)] for age in range(18, 61)]
    path = write("t.csv", [["Probability of death, in per cent"], ["age", "qx"], *rows])
    assert xmort.read_table(path).qx.sel(age=40) == pytest.approx(known.q("male", 2018, 40))


@pytest.mark.parametrize(
    ("heading", "female", "male"),
    [
        ("Sex (1=female, 2=male)", 1, 2),
        ("Gender: M=0, F=1", 1, 0),
        ("Geschlecht", "weibl.", "männl."),
    ],
)
def test_codes_that_a_heading_explains_and_other_words_for_sexes(
    known, write, heading, female, male
):
    header, *rows = known.long()
    rows = [[female if sex == "female" else male, *rest] for sex, *rest in rows]
    known.check(xmort.read_table(write("t.csv", [[heading, *header[1:]], *rows])).qx)


def test_the_married_and_the_widowed_are_not_men_and_women(known, write):
    rows = [[state, age, known.q("male", 2018, age)] for state in "MW" for age in known.ages]
    assert "sex" not in xmort.read_table(write("t.csv", [["marital", "age", "qx"], *rows])).dims


def test_the_advice_for_a_missing_age_works(write):
    rows = counts("deaths", "exposure")
    with pytest.raises(xmort.ReadError, match="write 'unknown'"):
        xmort.read_counts(write("t.csv", [*rows, ["NA", 1, ""]]))
    assert xmort.read_counts(write("t.csv", [*rows, ["unknown", 1, ""]])).sizes["age"] == 40


def test_a_scale_that_is_negative_at_nearly_every_age(write):
    rows = [["age", "trend"], *([age, (age - 95) / 2000] for age in range(60, 100))]
    with pytest.warns(xmort.DataWarning, match="mortality rises"):
        xmort.read_improvements(write("t.csv", rows))


@pytest.mark.parametrize(("sep", "group", "decimal"), [(",", ",", "."), (";", ".", ",")])
def test_digits_grouped_in_one_column_only_are_not_decimals(write, sep, group, decimal):
    header, *rows = counts("deaths", "exposure", deaths=30, exposure=10)
    rows = [[age, deaths, f"{people:,}".replace(",", group)] for age, deaths, people in rows]
    path = write("t.csv", [header, *rows], sep=sep)
    with pytest.raises(xmort.ReadError, match="decimals or thousands"):
        xmort.read_counts(path)
    assert xmort.read_counts(path, decimal=decimal).exposure.sel(age=60) == 89410


def test_fractions_under_a_scales_percent_sign(write):
    path = write("t.csv", [["age", "Improvement (%)"], *([age, 0.015] for age in range(60, 100))])
    with pytest.warns(xmort.DataWarning, match="scale=1"):
        xmort.read_improvements(path)
    assert xmort.read_improvements(path, scale=1).sel(age=60) == 0.015

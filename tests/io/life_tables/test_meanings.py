"""Labels and values that could be taken for something else."""

import numpy as np
import pandas as pd
import pytest

import xmort

pytestmark = pytest.mark.filterwarnings("error::xmort.DataWarning")


def wide(known, sex="female", corner="age"):
    rows = [[age, *(known.q(sex, year, age) for year in known.years)] for age in known.ages]
    return [[corner, *known.years], *rows]


def long(known, headings, cells):
    return [headings, *(cells(year, age) for year in known.years for age in known.ages)]


def check_females(known, source, **options):
    known.check(xmort.read_table(source, **options).qx, sex="female")


def female_table(known):
    return xmort.from_qx(known.qx.sel(sex="female", drop=True))


@pytest.mark.parametrize("corner", ["", "Age"])
@pytest.mark.parametrize("ages", [range(101), [0, 1, *range(5, 90, 5)]])
def test_a_row_of_small_counts_is_not_a_row_of_ages(write, corner, ages):
    years = range(2005, 2017)
    deaths = 60 + 7 * np.add.outer(list(ages), np.arange(12))
    deaths[5], deaths[6] = np.arange(31, 19, -1), np.arange(12)
    rows = [[corner, *years], *([age, *row] for age, row in zip(ages, deaths, strict=True))]
    np.testing.assert_array_equal(xmort.read_table(write("deaths.csv", rows)).deaths.T, deaths)


@pytest.mark.parametrize("headings", [["age_id", "age"], ["age_to", "age_from"], ["", "Wiek"]])
def test_numbers_before_the_ages_are_not_the_ages(known, write, headings):
    _, *rows = wide(known)
    rows = [[*headings, *known.years], *([row[0] + 1, *row] for row in rows)]
    check_females(known, write("qx.csv", rows))


def test_unreadable_years_do_not_become_populations(known, write):
    rows = long(known, ["year", "age", "qx"], lambda y, a: [y % 100, a, known.q("female", y, a)])
    with pytest.raises(xmort.ReadError, match="row 2, column 1: '18' is not a year"):
        xmort.read(write("a.csv", rows))


@pytest.mark.parametrize("label", ["{}.5", "{} provisional"])
def test_years_with_additions(known, write, label):
    def cells(year, age):
        return [label.format(year), age, known.q("female", year, age)]

    check_females(known, write("a.csv", long(known, ["year", "age", "qx"], cells)))


def test_the_year_of_a_census_does_not_date_a_table(known, write):
    rows = [["Life table 2019"], ["Based on the 2011 census"], ["age", "qx"]]
    rows += [[age, known.q("female", 2019, age)] for age in known.ages]
    assert xmort.read(write("a.csv", rows)).year.values.tolist() == [2019]


@pytest.mark.parametrize(
    "names",
    [
        ("Femmes", "Hommes", "Ensemble"),
        ("Females", "Males", "Persons"),
        ("Weibliches Geschlecht", "Männliches Geschlecht", "Insgesamt"),
        ("F", "H", "T"),
        ("M", "H", "Ambos"),
        ("W", "M", "Zusammen"),
        ("mortaliteF", "mortaliteH", "mortaliteT"),
    ],
)
def test_sheets_named_for_the_sexes(known, write, names):
    sheets = dict(zip(names, [wide(known), wide(known, "male"), wide(known)], strict=True))
    qx = xmort.read_table(write("qx.xlsx", sheets)).qx
    assert qx.sex.values.tolist() == ["female", "male", "total"]
    known.check(qx.sel(sex=["female", "male"]))


def test_sheets_named_for_a_region_and_a_sex(known, write):
    sexes = {"Femmes": "female", "Hommes": "male", "Ensemble": "female"}
    sheets = {f"{area}-{word}": wide(known, sexes[word]) for area in ("FR", "FM") for word in sexes}
    qx = xmort.read_table(write("quotients.xlsx", sheets)).qx
    assert qx.population.values.tolist() == ["FM", "FR"]
    known.check(qx.sel(population="FM", sex=["female", "male"]))


def test_a_block_for_the_total_population_does_not_keep_the_sex_above_it(known, write):
    rows = [["qx for females"], *wide(known), ["qx for the total population"], *wide(known, "male")]
    qx = xmort.read_table(write("a.csv", rows)).qx
    np.testing.assert_array_equal(qx.sel(sex=["female", "total"]), known.qx)


def test_qy_is_for_women_beside_qx(known, write):
    def cells(year, age):
        return [year, age, known.q("male", year, age), known.q("female", year, age)]

    known.check(
        xmort.read_table(write("a.csv", long(known, ["year", "age", "qx", "qy"], cells))).qx
    )


@pytest.mark.parametrize("areas", [("", "Aragón"), ("Aragón", "")])
def test_rows_with_no_region_are_the_whole_country(known, write, areas):
    sexes = {"": "female", "Aragón": "male"}
    rows = [["Provincias", "Periodo", "Edad", "qx"]]
    for area in areas:
        rows += [[area, y, a, known.q(sexes[area], y, a)] for y in known.years for a in known.ages]
    qx = xmort.read_table(write("a.csv", rows)).qx
    np.testing.assert_array_equal(qx.sel(population=["Total", "Aragón"]), known.qx)


def test_codes_of_regions_that_look_like_years(known, write):
    codes = {"female": 1902, "male": 2011}
    rows = [["kommune", "year", "age", "qx"], *([codes[s], *r] for s, *r in known.long()[1:])]
    qx = xmort.read_table(write("a.csv", rows)).qx
    np.testing.assert_array_equal(qx.sel(population=["1902", "2011"]), known.qx)


@pytest.mark.parametrize("heading", ["born", "birthyr", "Geboortejaar", "Födelseår"])
def test_a_column_of_years_of_birth(known, write, heading):
    rows = long(known, [heading, "age", "qx"], lambda y, a: [y, a, known.q("female", y, a)])
    assert "birth_year" in xmort.read(write("a.csv", rows)).dims


def test_cohorts_named_in_a_title_a_corner_or_a_pivot(known, write):
    pivot = known.qx.sel(sex="female").T.to_pandas().rename_axis(columns="cohort")
    titled = write("a.csv", [["Tables générationnelles"], *wide(known)])
    for source in (pivot, titled, write("b.csv", wide(known, corner="Âge / Génération"))):
        assert "birth_year" in xmort.read(source, quantity="qx").dims


@pytest.mark.parametrize(
    ("above", "below"), [("Women born in 1950", ""), ("", "Note: this is a cohort life table")]
)
def test_a_hint_of_cohorts_gives_a_warning(known, write, above, below):
    with pytest.warns(xmort.DataWarning, match="years of birth"):
        xmort.read(write("qx.csv", [[above], *wide(known), [], [below]]))


def test_rows_of_cohorts_are_left_out(known, write):
    bases = {"female": "period", "male": "cohort"}
    rows = [["basis", "year", "age", "qx"], *([bases[s], *r] for s, *r in known.long()[1:])]
    with pytest.warns(xmort.DataWarning, match="Cohort tables were left out"):
        check_females(known, write("a.csv", rows))


def xtbml(path, kind, name, values):
    path.write_text(
        f"<XTbML><ContentType>{kind}</ContentType><TableName>{name}</TableName><Table>"
        '<AxisDef id="Age"/><AxisDef id="Year"/><Values>'
        + "".join(
            f'<Axis t="{age}"><Y t="2019">{value}</Y></Axis>' for age, value in enumerate(values)
        )
        + "</Values></Table></XTbML>"
    )
    return path


def test_kinds_of_xtbml(known, tmp_path):
    alive = [known.survivors("female", 2019, age) for age in known.ages]
    path = xtbml(tmp_path / "t.xml", "Life Table", "ELT", alive)
    np.testing.assert_allclose(xmort.read_table(path).lx, [alive])
    assert xmort.read(path).attrs["source"].startswith("ELT")
    qx = known.qx.values[0, 0]
    assert (
        "birth_year"
        in xmort.read(xtbml(path, "Generational Mortality", "Table de Génération", qx)).dims
    )
    with pytest.raises(xmort.ReadError, match="not rates of mortality"):
        xmort.read(xtbml(path, "Disability Recovery", "Study", qx))


@pytest.mark.parametrize("title", ["Standard errors of qx", "Annual improvement in qx"])
def test_a_sheet_of_figures_about_the_rates_is_skipped(known, write, title):
    path = write("qx.xlsx", {"A": wide(known), "B": [[title], *wide(known, "male")]})
    with pytest.warns(xmort.DataWarning, match="'B'.*skipped"):
        check_females(known, path)


@pytest.mark.parametrize(
    ("note", "heading", "scale"),
    [
        ("", "qx_per_100k", 1e5),
        ("", "qx per 1e5", 1e5),
        ("", "qx \u00d710⁵", 1e5),
        ("", "qx (in 1000)", 1e3),
        ("Note: values are per 1,000", "qx", 1e3),
    ],
)
def test_scales(known, write, note, heading, scale):
    rows = long(
        known, ["year", "age", heading], lambda y, a: [y, a, known.q("female", y, a) * scale]
    )
    check_females(known, write("a.csv", [[note], *rows]))


@pytest.mark.parametrize(
    ("headings", "unit"),
    [
        (["D", "E"], 1),
        (["Dxt", "Ext"], 1),
        (["Deaths", "Population (000)"], 1000),
        (["Deaths", "Population (1000 persons)"], 1000),
    ],
)
def test_headings_of_counts(known, write, headings, unit):
    rows = long(known, ["year", "age", *headings], lambda y, a: [y, a, 7, 500])
    columns = xmort.read_table(write("a.csv", rows))
    assert (columns.deaths == 7).all()
    assert (columns.exposure == 500 * unit).all()


@pytest.mark.parametrize(("heading", "holds"), [("Death rate", "qx"), ("Mortality rate", "mx")])
def test_the_survivors_show_which_rate_a_column_holds(known, write, heading, holds):
    def cells(year, age):
        q = known.q("female", year, age)
        rate = q if holds == "qx" else q / (1 - q / 2)
        return [year, age, rate, round(known.survivors("female", year, age))]

    path = write("a.csv", long(known, ["year", "age", heading, "Survivors"], cells))
    with pytest.warns(xmort.DataWarning, match=f"only as {holds}"):
        table = xmort.read(path)
    ages = {"age": slice(1, 99)}
    np.testing.assert_allclose(table.sel(ages), female_table(known).sel(ages), rtol=1e-4)


def test_probabilities_of_surviving_from_birth(known, write, advised):
    def cells(year, age):
        return [year, age, known.survivors("female", year, age) / 1e5]

    path = write("a.csv", long(known, ["year", "age", "Survival probability"], cells))
    with pytest.raises(xmort.TableError, match="count from the first age") as refusal:
        xmort.read(path)
    with pytest.warns(xmort.DataWarning, match="read as lx"):
        table = xmort.read(path, **advised(refusal.value))
    np.testing.assert_allclose(table, female_table(known).mort.close(100))


def test_person_years_in_place_of_survivors_give_a_warning(known, write):
    def cells(year, age):
        return [year, age, known.survivors("female", year, age + 1)]

    with pytest.warns(xmort.DataWarning, match="as a radix does not"):
        xmort.read(write("a.csv", long(known, ["Year", "Age", "Lx"], cells)))


@pytest.mark.parametrize(
    ("first_zero", "message"),
    [(0, "almost nobody dies before age 80 at year 2019"), (90, "last years .* at year 2019")],
)
def test_zeros_that_stand_for_missing_values(known, write, first_zero, message):
    rows = wide(known)
    for row in rows[1 + first_zero :]:
        row[2] = 0
    with pytest.warns(xmort.DataWarning, match=message):
        xmort.read(write("qx.csv", rows))


@pytest.mark.parametrize("last", [1 - 2e-16, 1 + 3e-16])
def test_a_last_qx_that_misses_1_by_rounding(last):
    frame = pd.DataFrame({"age": [80, 81, 82], "qx": [0.5, 0.5, last]})
    np.testing.assert_array_equal(xmort.read(frame), [0.5, 0.25, 0.25])


def test_exposures_that_end_in_an_unmarked_open_group_before_the_deaths_do():
    age = np.arange(101)
    rates = 1 / (1 + np.exp(2.5 - 0.11 * (age + 0.5 - 80)))
    deaths = pd.DataFrame({"age": age, "deaths": 1e5 * rates})
    exposure = pd.DataFrame({"age": age, "exposure": 1e5})
    pooled = exposure[:91].assign(exposure=[1e5] * 90 + [11e5])
    with pytest.warns(xmort.DataWarning, match="Kannisto curve: ages 90-99"):
        table = xmort.read(deaths, pooled)
    np.testing.assert_allclose(table, xmort.read(deaths, exposure), rtol=1e-4)


def test_v_beside_m_is_left_to_the_user(known, write, advised):
    letters = {"female": "M", "male": "V"}
    path = write(
        "a.csv", [["sexo", "year", "age", "qx"], *([letters[s], *r] for s, *r in known.long()[1:])]
    )
    with pytest.raises(xmort.ReadError, match="'V' is not a sex") as refusal:
        xmort.read(path)
    assert advised(refusal.value) == {"columns": {"female": "M", "male": "V"}}
    known.check(xmort.read_table(path, columns={"female": "M", "male": "V"}).qx)


def test_q_with_a_number_is_qx_for_years_and_may_be_for_ages(known, write, advised):
    _, *rows = wide(known)
    check_females(known, write("a.csv", [["age", *(f"q{y}" for y in known.years)], *rows]))
    across = [[year, *(known.q("female", year, a) for a in known.ages)] for year in known.years]
    path = write("a.csv", [["year", *(f"q{a}" for a in known.ages)], *across])
    with pytest.raises(xmort.ReadError, match="what its values are") as refusal:
        xmort.read(path)
    check_females(known, path, **advised(refusal.value))
    quintiles = write("a.csv", [["Death rates"], ["age", "q1", "q2", "q3"], *rows])
    assert list(xmort.read_table(quintiles)) == ["mx"]


@pytest.mark.parametrize(("female", "male"), [("F", "M"), ("W", "M"), ("M", "H"), ("w", "m")])
@pytest.mark.parametrize("ages", [range(101), range(3), range(60, 63)])
def test_a_letter_after_the_age_is_a_sex_and_not_months_or_weeks(known, write, female, male, ages):
    letters = {"male": male, "female": female}
    rows = [[age, letters[sex], known.q(sex, 2019, age)] for age in ages for sex in letters]
    qx = xmort.read_table(write("t.csv", [["age", "sex", "qx"], *rows])).qx
    known.check(qx, year=2019, age=list(ages))

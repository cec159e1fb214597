"""Files modelled on the layouts of statistical offices, filled with known values."""

# ruff: noqa: RUF001

import csv
import zipfile

import numpy as np
import pytest

import xmort

pytestmark = pytest.mark.filterwarnings("error::xmort.DataWarning")

GROUPS = [0, 1, *range(5, 90, 5)]


def grouped_q(known, sex, year, start):
    if start == GROUPS[-1]:
        return 1.0
    end = GROUPS[GROUPS.index(start) + 1]
    return 1 - known.survivors(sex, year, end) / known.survivors(sex, year, start)


def check_groups(known, qx):
    expected = [
        [[grouped_q(known, s, y, a) for a in GROUPS] for y in known.years] for s in known.sexes
    ]
    assert qx.age.values.tolist() == GROUPS
    np.testing.assert_allclose(qx, expected, rtol=1e-9)


def test_insee_with_a_sheet_for_each_sex_and_ages_across(known, write):
    def sheet(sex, word):
        return [
            [f"Tableau 69 - Quotients de mortalité des {word} pour 100 000 survivants à l'âge x"],
            [],
            ["Année", *(f"{age} an{'s' * (age > 1)}" for age in known.ages)],
            *(
                [f"{y} (p)" if y == 2020 else y, *(known.q(sex, y, a) * 1e5 for a in known.ages)]
                for y in known.years
            ),
            [],
            ["(p) Résultats provisoires arrêtés à fin 2021"],
            ["Champ : France métropolitaine"],
        ]

    path = write(
        "T69.xlsx", {"FM-Femmes": sheet("female", "femmes"), "FM-Hommes": sheet("male", "hommes")}
    )
    known.check(xmort.read_table(path).qx)


def test_insee_with_a_sheet_for_each_period_and_stacked_headings(known, write):
    names = [
        "Survivants S(x) à l'âge x",
        "Quotient de mortalité Q(x, x+1) pour 100 000 survivants à l'âge x",
    ]

    def sheet(year):
        def cells(sex, age):
            return [round(known.survivors(sex, year, age)), known.q(sex, year, age) * 1e5]

        return [
            [f"TABLEAU 68 - TABLE DE MORTALITÉ DES ANNÉES {year - 1} - {year + 1}"],
            ["Âge x", "Sexe masculin", "", "Sexe féminin", ""],
            ["", *names, *names],
            *([age, *cells("male", age), *cells("female", age)] for age in known.ages),
        ]

    table = xmort.read_table(write("T68.xls", {f"{y - 1}-{y + 1}": sheet(y) for y in known.years}))
    known.check(table.qx)
    assert table.lx.sel(age=0).values.tolist() == [[1e5] * 3] * 2


def test_ine_long_with_rates_per_thousand_that_only_the_open_group_reveals(known, write):
    rows = [["Sexo", "Edad", "Funciones", "Periodo", "Total"]]
    for sex, year, age in known.cells():
        label = "100 y más años" if age == 100 else f"{age} año{'s' * (age != 1)}"
        risk = 1000 if age == 100 else known.q(sex, year, age) * 1000
        for name, value in [
            ("Riesgo de muerte", risk),
            ("Supervivientes", known.survivors(sex, year, age)),
        ]:
            text = f"{value:,.6f}".translate(str.maketrans(",.", ".,"))
            rows.append([{"female": "Mujeres", "male": "Hombres"}[sex], label, name, year, text])
    path = write("27153.csv", rows, sep=";", encoding="cp1252")
    with pytest.warns(xmort.DataWarning, match="per 1,000"):
        table = xmort.read(path)
    np.testing.assert_allclose(table[..., :-1], xmort.from_qx(known.qx)[..., :100], rtol=1e-9)
    np.testing.assert_allclose(xmort.read(path, scale=1000), table)


def test_ine_workbook_with_labels_nested_in_one_column(known, write):
    rows = [["Tablas de mortalidad"], ["Unidades: Tanto por mil"], []]
    rows += [
        ["", "Riesgo de muerte", "", "", "Esperanza de vida", "", ""],
        ["", *known.years[::-1] * 2],
    ]
    for region, factor in [("Andalucía", 1), ("Aragón", 0.5)]:
        rows.append([region])
        for sex, word in [("male", "Hombres"), ("female", "Mujeres")]:
            rows.append([f"    {word}"])
            for age in known.ages:
                risks = [1000 * factor * known.q(sex, year, age) for year in known.years[::-1]]
                rows.append([f"        {age} años", *risks, 50.0, 50.0, 50.0])
    qx = xmort.read_table(write("tabla.xlsx", rows)).qx
    known.check(qx.sel(population="Andalucía"))
    known.check(2 * qx.sel(population="Aragón"))


def test_japanese_life_tables_with_eras_and_infants_in_weeks(known, write):
    paths = []
    for sex, word in [("male", "男"), ("female", "女")]:
        for year, era in zip(known.years, ["平成30年", "令和元年", "令和２年"], strict=True):
            rows = [
                [f"{era}簡易生命表（{word}）"],
                ["年　齢", "死亡率", "生存数", "死亡数", "平均余命"],
            ]
            rows += [["x", "nqx", "lx", "ndx", "ex"]]
            for label in ["0週", "1", "2", "3", "4", "2月", "3", "6"]:
                rows.append([label, 0.0001, "99 990", 9, 81.5])
            for age in known.ages:
                alive = f"{known.survivors(sex, year, age):,.0f}".replace(",", " ")
                rows.append([f"{age}{'年' * (age == 0)}", known.q(sex, year, age), alive, 10, 9.5])
            paths.append(write(f"h{len(paths)}.csv", rows, encoding="cp932"))
    table = xmort.read_table(*paths)
    known.check(table.qx)
    assert (table.lx.sel(age=0) == 100_000).all()


def test_e_stat_rates_per_hundred_thousand(known, write):
    rows = [["表章項目", "性別", "年齢(各歳)", "時間軸(年次)", "value"]]
    for sex, year, age in known.cells():
        rate = known.q(sex, year, age) * 1e5
        label = "100歳以上" if age == 100 else f"{age}歳"
        rows.append(
            ["死亡率（人口10万対）", {"female": "女", "male": "男"}[sex], label, f"{year}年", rate]
        )
    rows.append(["死亡率（人口10万対）", "女", "総数", "2020年", 1000.5])
    known.check(xmort.read_table(write("FEH.csv", rows, encoding="utf-8-sig"), quantity="mx").mx)


def test_statistics_canada_zip_with_margins_of_error(known, write, tmp_path):
    heading = "REF_DATE,GEO,DGUID,Age group,Sex,Element,UOM,UOM_ID,SCALAR_FACTOR,SCALAR_ID,VECTOR"
    rows = [f"{heading},COORDINATE,VALUE,STATUS,SYMBOL,TERMINATED,DECIMALS".split(",")]
    elements = {
        "Death probability between age x and x+1 (qx)": 1,
        "Margin of error of the death probability (m.e.(qx))": 0.01,
        "Life expectancy (in years) at age x (ex)": 50,
        "Margin of error of the life expectancy (m.e.(ex))": 3,
    }
    for geo in ("Canada", "Ontario"):
        for sex, year, age in known.cells():
            for number, (element, factor) in enumerate(elements.items()):
                labels = [f"{year - 1}/{year + 1}", geo, f"2016A{len(geo)}", f"{age} years"]
                labels += [f"{sex.title()}s", element, "Number", 223, "units", 0]
                value = known.q(sex, year, age) * factor
                rows.append([*labels, f"v{age}{number}", f"1.{age}.{number}", value, "", "", "", 5])
    data = write("13100114.csv", rows, encoding="utf-8-sig", quoting=csv.QUOTE_ALL)
    with zipfile.ZipFile(tmp_path / "13100114-eng.zip", "w") as archive:
        archive.write(data, data.name)
        archive.writestr("13100114_MetaData.csv", "Member,ID\n0 years,1\n1 year,2\n2 years,3\n")
    table = xmort.read_table(tmp_path / "13100114-eng.zip", population="ontario")
    known.check(table.qx)
    known.check(table.ex / 50)


def test_abs_with_a_row_of_units_and_a_sheet_for_each_state(known, write):
    def sheet(number, state):
        def cells(sex, age):
            return [known.survivors(sex, 2019, age), known.q(sex, 2019, age), 5e4, 40.0]

        return [
            ["Australian Bureau of Statistics"],
            ["3302055001DO001_20182020 Life Tables, 2018-2020"],
            ["Released at 11.30am (Canberra time) 4 November 2021"],
            [f"Table 1.{number} Life Tables, {state}, 2018-2020"],
            ["", "Males", "", "", "", "Females"],
            ["", *["lx", "qx", "Lx", "ex"] * 2],
            ["Age", *["no.", "rate", "no.", "years"] * 2],
            *([age, *cells("male", age), *cells("female", age)] for age in known.ages),
            [],
            ["© Commonwealth of Australia 2021"],
        ]

    sheets = {"Contents": [["Tables"], [1, "Victoria"]], "Table_1.1": sheet(1, "Victoria")}
    path = write("abs.xlsx", sheets | {"Table_1.2": sheet(2, "Tasmania")})
    table = xmort.read_table(path, sheet="Table_1.2")
    known.check(table.qx, year=[2019])
    assert (table.Lx == 5e4).all()
    assert xmort.read_table(path).population.values.tolist() == ["Tasmania", "Victoria"]


def test_cbs_with_five_year_periods_among_the_years(known, write):
    rows = [
        [
            "Geslacht",
            "Leeftijd (op 31 december)",
            "Perioden",
            "Sterftekans (getal)",
            "Levensverwachting (jaar)",
        ]
    ]
    for sex, year, age in known.cells():
        word = {"female": "Vrouwen", "male": "Mannen"}[sex]
        rows.append([word, f"{age} jaar", year, known.q(sex, year, age), 40.5])
        if year == 2018:
            rows.append([word, f"{age} jaar", "2016 tot 2021", 0.5, 40.5])
    rows.append(["Bron: CBS"])
    path = write("Levensverwachting.csv", rows, sep=";", decimal=",", quoting=csv.QUOTE_ALL)
    with pytest.warns(xmort.DataWarning, match="age reached during the year"):
        known.check(xmort.read_table(path).qx)


def test_pxweb_with_the_contents_and_the_year_in_one_heading(known, write):
    contents = {
        "Probability of death at age x (per 1 000)": 1000,
        "Expectation of life at age x": 9,
    }
    rows = [["07902: Life tables, by sex, age, contents and year"], []]
    rows.append(["sex", "age", *(f"{name} {year}" for name in contents for year in known.years)])
    for sex in known.sexes:
        for age in known.ages:
            cells = [f * known.q(sex, year, age) for f in contents.values() for year in known.years]
            rows.append([{"female": "women", "male": "men"}[sex], f"{age} years", *cells])
    table = xmort.read_table(write("07902.csv", rows, sep=";", quoting=csv.QUOTE_NONNUMERIC))
    known.check(table.qx)
    known.check(table.ex / 9)


def test_statbank_denmark_with_labels_indented_by_blank_cells(known, write):
    rows = [["Life table (2 years tables) by life table, sex, age and time"], ["Units: -"], []]
    rows.append([" ", " ", " ", *(f"{year}:{year + 1}" for year in known.years)])
    rows.append(["Death probability (per 100,000)"])
    for sex, word in [("male", "Men"), ("female", "Women")]:
        rows.append([" ", word])
        for age in known.ages:
            rows.append(
                [" ", " ", f"{age} years", *(1e5 * known.q(sex, y, age) for y in known.years)]
            )
    known.check(xmort.read_table(write("HISB8.csv", rows, sep=";")).qx)


def eurostat_age(age):
    return "Y_LT1" if age == 0 else f"Y{age}"


@pytest.mark.parametrize(
    "keys", ["indic_de,sex,age,geo\\time", "freq,indic_de,sex,age,geo\\TIME_PERIOD"]
)
def test_eurostat_bulk_with_open_groups_that_differ_by_country(known, write, keys):
    rows = [[keys, *(f"{year} " for year in known.years[::-1])]]
    for indicator, factor in [("DEATHRATE", 1.1), ("PROBDEATH", 1)]:
        for sex in known.sexes:
            for geo, top in [("AT", 95), ("MT", 85)]:
                for label in sorted([*map(eurostat_age, range(95)), "Y_GE85", "Y_GE95"]):
                    age = 0 if label == "Y_LT1" else int(label.strip("Y_GE"))
                    cells = [f"{factor * known.q(sex, y, age):.9f} ep" for y in known.years[::-1]]
                    if "GE" in label:
                        cells = ["1 " if age == top else ": "] * 3
                    elif age >= top:
                        cells = [": c"] * 3
                    key = f"{'A,' * ('freq' in keys)}{indicator},{sex[0].upper()},{label},{geo}"
                    rows.append([key, *cells])
    path = write("demo_mlifetable.tsv", rows, sep="\t")
    known.check(xmort.read_table(path).qx.sel(population="AT", age=slice(94)), age=slice(94))
    with pytest.warns(xmort.DataWarning, match=r"extrapolated.*population=MT.*ages 85-94"):
        table = xmort.read(path)
    expected = xmort.from_qx(known.qx.sel(age=slice(94)))
    np.testing.assert_allclose(table.sel(population="AT"), expected, rtol=1e-9)
    np.testing.assert_allclose(
        table.sel(population="MT", age=slice(84)), expected[..., :85], rtol=1e-9
    )
    np.testing.assert_allclose(table.sel(population="MT", age=90), expected.sel(age=90), rtol=0.1)
    assert xmort.read(path, population="MT").age.values[-1] == 85


@pytest.mark.parametrize("labelled", [False, True])
def test_eurostat_sdmx_csv(known, write, labelled):
    rows = [
        [
            "DATAFLOW",
            "LAST UPDATE",
            "freq",
            "indic_de",
            "sex",
            "age",
            "geo",
            "TIME_PERIOD",
            "OBS_VALUE",
            "OBS_FLAG",
        ]
    ]
    for sex, year, age in known.cells():
        labels = ["PROBDEATH", sex[0].upper(), eurostat_age(age), "BE"]
        if labelled:
            words = ["Probability of dying between exact ages (qx)", f"{sex.title()}s"]
            words += [f"{age} years" if age else "Less than 1 year", "Belgium"]
            labels = [f"{code}:{word}" for code, word in zip(labels, words, strict=True)]
        row = ["ESTAT:DEMO_MLIFETABLE(1.0)", "14/03/24 23:00:00", "A", *labels, year]
        rows.append([*row, known.q(sex, year, age), "p" * (age == 5)])
    known.check(xmort.read_table(write("estat.csv", rows)).qx)


def test_eurostat_workbook_with_labels_above_the_table_and_columns_of_flags(known, write):
    def sheet(country, sex):
        rows = [["Data extracted on 14/03/2024 10:11:12 from [ESTAT]"]]
        rows += [
            ["Dataset: ", "Life table [demo_mlifetable]"],
            ["Last updated: ", "12/03/2024"],
            [],
        ]
        rows += [["Demographic indicator", "", "Probability of dying between exact ages (qx)"]]
        rows += [
            ["Sex", "", f"{sex.title()}s"],
            ["Geopolitical entity (reporting)", "", country],
            [],
        ]
        rows += [["TIME", "2018", "", "2019", "", "2020", ""], ["AGE (Labels)"]]
        for age in known.ages:
            cells = [
                cell for y in known.years for cell in (known.q(sex, y, age), "p" * (y == 2020))
            ]
            rows.append([f"{age} years" if age else "Less than 1 year", *cells])
        return [*rows, [], ["Special value"], [":", "not available"], ["p", "provisional"]]

    keys = [(country, sex) for country in ("Malta", "Italy") for sex in known.sexes]
    path = write("demo.xlsx", {f"Sheet {n}": sheet(*key) for n, key in enumerate(keys, start=1)})
    known.check(xmort.read_table(path).qx.sel(population="Malta"))


def test_destatis_flat_file(known, write):
    heading = "statistics_code;statistics_label;time_code;time_label;time;1_variable_label"
    heading += ";1_variable_attribute_code;1_variable_attribute_label;2_variable_label"
    heading += ";2_variable_attribute_code;2_variable_attribute_label;value;value_unit"
    rows = [f"{heading};value_variable_label;value_q".split(";")]
    for sex, year, age in known.cells():
        word = {"female": "weiblich", "male": "männlich"}[sex]
        row = [12621, "Sterbetafeln", "JAHR", "Jahr", f"{year - 1}/{year - 1999}", "Geschlecht"]
        row += [f"GES{word[0]}", word, "Vollendetes Alter", f"ALTVOLL{age:03}", f"{age} Jahre"]
        rows.append(
            [*row, known.q(sex, year, age), "Ziffer", "Sterbewahrscheinlichkeit [q(x)]", "e"]
        )
        rows.append(
            [*row, round(known.survivors(sex, year, age)), "Anzahl", "Überlebende [l(x)]", "e"]
        )
    known.check(xmort.read_table(write("flat.csv", rows, sep=";", decimal=",")).qx)


def test_ons_with_one_column_of_ages_for_both_sexes(known, write):
    def sheet(year):
        rows = [["National Life Tables, England"], ["Period expectation of life", "", "", "ONS"]]
        rows += [[f"Based on data for the years {year - 1}-{year + 1}"], []]
        rows += [["Age", "Males", "", "", "Females"], ["x", "mx", "qx", "", "mx", "qx"]]
        for age in known.ages:
            rows.append(
                [age, 0.1, known.q("male", year, age), "", 0.1, known.q("female", year, age)]
            )
        return rows

    known.check(xmort.read_table(write("nlt.xls", {f"T{y % 9}": sheet(y) for y in known.years})).qx)


def test_who_global_health_observatory(known, write):
    heading = "IndicatorCode,Indicator,ValueType,ParentLocation,Location type,SpatialDimValueCode"
    heading += (
        ",Location,Period type,Period,IsLatestYear,Dim1 type,Dim1,Dim1ValueCode,Dim2 type,Dim2"
    )
    rows = [
        f"{heading},Dim2ValueCode,FactValueNumeric,FactValueNumericLow,Value,Language".split(",")
    ]
    indicators = {
        "nqx - probability of dying between ages x and x+n": 1,
        "nLx - person-years lived between ages x and x+n": 7,
    }
    for indicator, factor in indicators.items():
        for sex, year, age in known.cells():
            if age in GROUPS:
                span = {0: "<1", 1: "1-4", 85: "85+"}.get(age, f"{age}-{age + 4}")
                code = "AGE" + span.replace("<", "LT").replace("+", "PLUS")
                value = factor * grouped_q(known, sex, year, age)
                row = [f"LIFE_{factor}", indicator, "numeric", "Africa", "Country", "KEN", "Kenya"]
                row += ["Year", year, year == 2020, "Sex", sex.title(), f"SEX_{sex[0].upper()}MLE"]
                rows.append(
                    [*row, "Age Group", f"{span} years", code, value, "", round(value, 3), "EN"]
                )
    table = xmort.read_table(write("data.csv", rows))
    check_groups(known, table.qx)
    check_groups(known, table.Lx / 7)


def test_un_world_population_prospects_csv(known, write):
    heading = "SortOrder,LocID,Notes,ISO3_code,LocTypeName,Location,VarID,Variant,Time,MidPeriod"
    rows = [f"{heading},SexID,Sex,AgeGrp,AgeGrpStart,AgeGrpSpan,mx,qx,px,lx".split(",")]
    for code, name in [(4, "Afghanistan"), (484, "Mexico")]:
        for sex, year, age in known.cells():
            if age in GROUPS:
                span = {0: "0", 1: "1-4", 85: "85+"}.get(age, f"{age}-{age + 4}")
                q, width = grouped_q(known, sex, year, age), {0: 1, 1: 4, 85: -1}.get(age, 5)
                row = [code, code, "", name[:3].upper(), "Country/Area", name, 2, "Medium", year]
                row += [year + 0.5, 1 + (sex == "female"), sex.title(), span, age, width]
                rows.append([*row, q / 5, q, 1 - q, known.survivors(sex, year, age)])
    table = xmort.read_table(write("WPP2024_Life_Table_Abridged_Medium.csv", rows))
    assert table.population.values.tolist() == ["Afghanistan", "Mexico"]
    check_groups(known, table.qx.sel(population="Mexico"))


def test_cdc_with_ranges_that_leave_out_their_upper_end(known, write):
    paths = []
    for number, (sex, year) in enumerate((s, y) for s in known.sexes for y in known.years):
        rows = [[f"Table {number}. Life table for {sex}s: United States, {year}"]]
        rows += [["", "Probability of dying between ages x and x + 1", "Number surviving to age x"]]
        rows += [["Age (years)", "qx", "lx"]]
        for age in known.ages:
            label, q = (
                (f"{age}\u2013{age + 1}", known.q(sex, year, age))
                if age < 100
                else ("100 and over", 1)
            )
            rows.append([label, q, f"{known.survivors(sex, year, age):,.0f}"])
        rows.append(["SOURCE: National Center for Health Statistics, 2022."])
        paths.append(write(f"Table0{number}.xlsx", rows))
    table = xmort.read_table(paths)
    known.check(table.qx.sel(age=slice(99)), age=slice(99))
    assert (table.lx.sel(age=0) == 100_000).all()
    assert xmort.read(paths).age.values.tolist() == list(range(101))


def test_cdc_wonder_counts_with_totals(known, write):
    heading = "Notes,Year,Year Code,Sex,Sex Code,Single-Year Ages,Single-Year Ages Code,Deaths"
    rows = [f"{heading},Population,Crude Rate".split(",")]
    for sex, year, age in known.cells():
        labels = ["", year, year, sex.title(), sex[0].upper()]
        deaths = round(known.q(sex, year, age) * 1e6)
        rows.append(
            [*labels, f"{age} years" if age else "< 1 year", age, deaths, 10**6, deaths / 10]
        )
        if age == 100:
            rows.append([*labels, "Not Stated", "NS", 12, "Not Applicable", "Not Applicable"])
            rows.append(["Total", *labels[1:], "", "", 99999, 10**8, 900.1])
    rows += [["---"], ["Dataset: Underlying Cause of Death, 1999-2020"]]
    path = write("Underlying Cause of Death.txt", rows, sep="\t")
    table = xmort.read_table(path)
    known.check(table.deaths / table.exposure)
    np.testing.assert_allclose(xmort.read(path), xmort.from_counts(table.deaths, table.exposure))


def test_human_life_table_database_with_coded_sexes(known, write):
    heading = "Country,Region,Residence,Ethnicity,SocDem,Version,Ref-ID,Year1,Year2,TypeLT,Sex,Age"
    rows = [f"{heading},AgeInt,m(x),q(x),l(x),d(x),L(x),T(x),e(x),e(x)Orig".split(",")]
    for sex, year, age in known.cells():
        row = ["IND", 0, 0, 0, 0, 1, f"{year}.01", year - 2, year + 2, 1, 1 + (sex == "female")]
        rows.append([*row, age, 1, 0.1, known.q(sex, year, age), 9000, 5, 8000, 99999, 50.5, 50.4])
    with pytest.warns(xmort.DataWarning, match="1 was taken as male"):
        table = xmort.read_table(write("IND.csv", rows))
    known.check(table.qx)
    assert (table.ex == 50.5).all()


def hmd_text(known, title, sex, extra_years=()):
    lines = [f"{title}\tLast modified: 05 Feb 2024;  Methods Protocol: v6 (2017)", ""]
    lines.append("  Year          Age         mx       qx")
    for label, year in [*extra_years, *((str(year), year) for year in known.years)]:
        for age in known.ages:
            q = known.q(sex, year, age)
            lines.append(f"  {label:5}{age:10}{'+' if age == 100 else ' '}    0.10000  {q:.6f}")
    return "\n".join(lines) + "\n"


@pytest.mark.parametrize("path", ["lt/{kind}/{code}.{kind}.txt", "{code}/STATS/{kind}.txt"])
def test_the_whole_of_hmd_gives_the_finest_period_tables(known, tmp_path, path):
    with zipfile.ZipFile(tmp_path / "hmd.zip", "w") as archive:
        for code in ("JPN", "NZL_NP"):
            for sex in known.sexes:
                text = hmd_text(
                    known, f"Land {code}, Life tables (period 1x1), {sex.title()}s", sex
                )
                archive.writestr(path.format(code=code, kind=f"{sex[0]}ltper_1x1"), text)
            for kind in (
                "fltper_5x1",
                "fltcoh_1x1",
                "Deaths_1x1",
                "Deaths_lexis",
                "Births",
                "E0per",
            ):
                archive.writestr(path.format(code=code, kind=kind), b"\0 never opened")
    qx = xmort.read_table(tmp_path / "hmd.zip").qx
    assert qx.population.values.tolist() == ["JPN", "NZL_NP"]
    known.check(qx.sel(population="NZL_NP"))
    known.check(xmort.read_table(tmp_path / "hmd.zip", population="Land JPN").qx)


@pytest.mark.parametrize("title", ["Land, Life tables (period 1x1), Males", "Males"])
def test_hmd_keeps_the_later_territory(known, tmp_path, title):
    text = hmd_text(known, title, "male", [("2019-", 2020)]).replace("  2019 ", "  2019+")
    (tmp_path / "table.txt").write_text(text)
    known.check(xmort.read_table(tmp_path / "table.txt").qx, sex=["male"])

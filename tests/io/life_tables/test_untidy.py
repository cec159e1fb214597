"""Unknown headings, odd columns and other languages: understood, named, or refused with advice."""

import re
import shlex
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xmort

pytestmark = pytest.mark.filterwarnings("error::xmort.DataWarning")


@pytest.fixture(scope="module")
def life(known):
    """The columns of one life table, for each sex, as frames."""
    columns = xmort.life_table(xmort.from_qx(known.qx.sel(year=2019, drop=True)))
    names = ["qx", "mx", "lx", "dx", "Lx", "Tx", "ex"]
    return {sex: columns.sel(sex=sex).to_dataframe()[names].reset_index() for sex in known.sexes}


def rows_of(frame, **headings):
    return [["age", *headings.values()], *frame[["age", *headings]].astype(object).values.tolist()]


LANGUAGES = {
    "italian": (
        "Età",
        "Probabilità di morte ({})",
        "Femmine",
        "Maschi",
        "Maschi e femmine",
        "{} anni",
        "cp1252",
    ),
    "portuguese": (
        "Idade",
        "Quociente de mortalidade {}",
        "Mulheres",
        "Homens",
        "Ambos os sexos",
        "{} anos",
        "cp1252",
    ),
    "dutch": (
        "Leeftijd",
        "Sterftekans {}",
        "vrouwen",
        "mannen",
        "beide geslachten",
        "{} jaar",
        "cp1252",
    ),
    "korean": ("연령별", "사망확률({})", "여자", "남자", "전체", "{}세", "euc_kr"),
    "chinese": ("年龄", "{}死亡概率", "女性", "男性", "合计", "{}岁", "gbk"),
    "taiwanese": ("年齡", "死亡機率 {}", "女", "男", "全體", "{}歲", "big5"),
    "suffix": ("age", "qx{}", "f", "m", "t", "{}", "ascii"),
    "prefix": ("age", "{}qx", "F", "M", "T", "{}", "ascii"),
    "joined": ("age", "{}qx", "female", "male", "total", "{}", "ascii"),
    "unknown word for both": ("age", "qx {}", "women", "men", "razem", "{}", "ascii"),
}


@pytest.mark.parametrize("language", LANGUAGES)
def test_words_and_encodings(known, write, language):
    age, heading, *sexes, label, encoding = LANGUAGES[language]
    qx = known.qx.sel(year=2019).values
    rows = [
        [age, *map(heading.format, sexes)],
        *([label.format(a), *qx[:, a], qx[:, a].mean()] for a in known.ages),
    ]
    found = xmort.read_table(write("t.csv", rows, encoding=encoding)).qx
    np.testing.assert_allclose(found.sel(sex=["female", "male", "total"]), [*qx, qx.mean(axis=0)])


def test_an_encoding_with_no_known_word(known, write):
    names = ["Московская область", "Республика Татарстан", "Краснодарский край"]
    rows = [
        ["region", *known.long()[0]],
        *([name, *row] for name in names for row in known.long()[1:]),
    ]
    path = write("t.csv", rows, encoding="cp1251")
    with pytest.warns(xmort.DataWarning, match="cp1251"):
        assert set(xmort.read(path).population.values) == set(names)
    assert set(xmort.read(path, encoding="cp1251").population.values) == set(names)


def test_tabs_inside_quoted_numbers(life, tmp_path):
    lines = [f'{r.age}," \t{r.lx:,.0f} ",{r.qx:.6f}' for r in life["male"].itertuples()]
    (tmp_path / "t.csv").write_text("\n".join([",lx,qx", *lines]))
    np.testing.assert_allclose(xmort.read_table(tmp_path / "t.csv").lx, life["male"].lx, atol=0.5)


@pytest.mark.parametrize(
    "label", ["Y_OPEN", "Open-ended age class", "90 ou mais", "90세이상", "[90, Inf)"]
)
@pytest.mark.parametrize("across", [False, True])
def test_open_groups(write, label, across):
    rows = [
        ["age", 2019, 2020],
        *([age, 1000.5 - age, 2000.5 - age] for age in range(90)),
        [label, 777, 888],
    ]
    exposure = xmort.read_table(
        write("population.csv", list(zip(*rows, strict=True)) if across else rows)
    ).exposure
    assert exposure.sel(age=90).values.tolist() == [777, 888]
    assert np.isinf(exposure.age_width[-1])


def test_an_open_group_follows_each_year_s_own_last_age(write):
    rows = [
        ["age", 2019, 2020],
        *([f"Y{age}", 500 if age < 85 else ":", 600] for age in range(100)),
        ["Y_OPEN", 777, 888],
    ]
    columns = xmort.read_table(write("deaths.csv", rows))
    assert columns.open_age.values.tolist() == [85, 100]
    assert columns.deaths.sel(year=2019, age=85) == 777


def test_ages_with_no_heading_and_a_long_footer(known, write):
    rows = [
        ["", *known.years],
        *([f"{a} Years", *known.qx.sel(sex="male", age=a).values] for a in known.ages),
    ]
    rows += [[f"Note on item {number}: revised"] for number in range(150)]
    known.check(xmort.read_table(write("qx.csv", rows)).qx, sex="male")


def test_small_counts_are_not_a_second_row_of_ages(write):
    deaths = np.random.default_rng(0).integers(200, 900, (3, 12))
    deaths[1] = [13, 8, 11, 12, 10, 9, 14, 18, 22, 26, 30, 29]
    rows = [["year", *range(0, 60, 5)], *([2000 + i, *row] for i, row in enumerate(deaths))]
    np.testing.assert_array_equal(xmort.read_table(write("deaths.csv", rows)).deaths, deaths)


@pytest.mark.parametrize("place", ["footer", "sheet of notes"])
def test_a_scale_counts_wherever_it_stands(known, write, place):
    rows = [known.long()[0], *([*row[:3], row[3] * 1e5] for row in known.long()[1:])]
    notes = [["A remark"]] * 60 + [["Calculate Rates Per: 100,000"]]
    sheets = {"a": [*rows, [], *notes]} if place == "footer" else {"a": rows, "Notes": notes}
    known.check(xmort.read_table(write("t.xlsx", sheets)).qx)


def test_one_mangled_cell_does_not_set_the_scale(life, write):
    rows = rows_of(life["male"], qx="qx")
    expected, rows[-1][1] = xmort.read(write("a.csv", rows)), 100.0
    with pytest.warns(xmort.DataWarning, match="taken as 1"):
        xr.testing.assert_identical(xmort.read(write("b.csv", rows)), expected)


@pytest.mark.parametrize("finer", ["lx", "mx", "dx"])
def test_the_most_precise_column_is_used(life, write, finer):
    frame = life["male"].round({"qx": 2})
    table = xmort.read(write("t.csv", rows_of(frame, qx="qx", **{finer: finer})))
    assert table.mort.life_expectancy().item() == pytest.approx(frame.ex[0], abs=0.01)
    with pytest.warns(xmort.DataWarning, match="rounded to 0.01"):
        xmort.read(write("t.csv", rows_of(frame, qx="qx")))


@pytest.mark.parametrize(
    ("other", "message"), [("ex", "from the file's own"), ("lx", "disagree at ages 60-74")]
)
def test_columns_that_disagree_get_one_warning(life, write, other, message):
    frame = life["male"].copy()
    frame.loc[60:74, "qx"] *= 2
    with pytest.warns(xmort.DataWarning, match=message) as said:
        xmort.read(write("t.csv", rows_of(frame, qx="qx", **{other: other})))
    assert len(said) == 1


def test_curtate_life_expectancy_is_no_disagreement(life, write):
    frame = life["male"].assign(ex=life["male"].ex - 0.5)
    table = xmort.read(write("t.csv", rows_of(frame, qx="qx", ex="ex")))
    assert table.mort.life_expectancy(101).item() == pytest.approx(life["male"].ex[101])


@pytest.mark.parametrize("column", ["mx", "ex", "Lx", "Tx", "ax"])
@pytest.mark.parametrize("years", [5.0, 8.5])
def test_the_open_group_lives_as_long_as_the_file_says(life, write, column, years):
    frame = life["female"][:86].copy()
    frame.loc[85, ["qx", "mx", "ex", "Lx"]] = 1, 1 / years, years, frame.lx[85] * years
    frame.loc[85, ["Tx", "ax"]] = frame.Lx[85], years
    frame.loc[:84, "ex"] = np.nan
    table = xmort.read(write("t.csv", rows_of(frame, qx="qx", lx="lx", **{column: column})))
    for found in (table, xmort.read(table)):
        assert found.mort.life_expectancy(85).item() == pytest.approx(years, abs=1e-3)


def test_an_open_group_that_starts_early_in_one_year(life):
    frame = life["female"][["age", "mx"]]
    short = frame[:86].astype({"age": str}).assign(year=2000)
    short.loc[85, ["age", "mx"]] = "85+", 1 / 5
    with pytest.warns(xmort.DataWarning, match="extrapolated"):
        table = xmort.read(pd.concat([short, frame.assign(year=2001)]))
    assert table.sel(year=2000).mort.life_expectancy(85).item() == pytest.approx(5, abs=0.05)


def test_columns_that_agree_are_told_by_their_numbers(life, write):
    frame = life["male"].assign(qx=1000 * life["male"].qx)
    path = write(
        "t.csv", rows_of(frame, ex="Odotus", lx="Elossa", dx="Kuolleet", qx="Vaara", Lx="Vuodet")
    )
    with pytest.warns(xmort.DataWarning, match="agree as a life table's do"):
        columns = xmort.read_table(path)
    for name in ("qx", "lx", "dx", "Lx", "ex"):
        np.testing.assert_allclose(columns[name], life["male"][name])


@pytest.mark.parametrize(
    "headings",
    [
        {"qx": "Vaara"},
        {"per_mille": "Vaara"},
        {"lx": "Elossa"},
        {"noise": "Paino", "qx": "Vaara"},
        {"Lx": "pop", "dx": "Kuolleet"},
        {"Lx": "Väki", "dx": "Kuolleet"},
    ],
)
def test_the_advice_for_unknown_headings_works(life, write, advised, headings):
    frame = life["male"].assign(
        per_mille=1000 * life["male"].qx, noise=np.random.default_rng(0).uniform(2, 3, 102)
    )[:101]
    path = write("t.csv", rows_of(frame, **headings))
    with (
        warnings.catch_warnings(action="ignore"),
        pytest.raises(xmort.ReadError, match="Its headings are 'age'") as refusal,
    ):
        xmort.read(path)
    table = xmort.inspect(path, **advised(refusal.value)).table
    assert table.mort.life_expectancy().item() == pytest.approx(frame.ex[0], abs=0.05)


def test_the_advice_for_blocks_with_no_sexes_works(life, write, advised, run_cli):
    male, female = (rows_of(life[sex], lx="lx", qx="qx") for sex in ("male", "female"))
    path = write("t.csv", [[*left, *right[1:]] for left, right in zip(male, female, strict=True)])
    with pytest.raises(xmort.ReadError, match="column 4 is a duplicate: column 2") as refusal:
        xmort.read(path)
    found = xmort.read_table(path, **advised(refusal.value)).qx
    np.testing.assert_allclose(found, [life["female"].qx, life["male"].qx])
    flag = shlex.split(re.search(r"\((--columns .*)\)", str(refusal.value))[1])
    assert "female, male" in run_cli("inspect", path, *flag).out


def test_numbers_that_are_passed_over_are_named(life, write):
    rows = rows_of(life["male"], qx="qx", Tx="Zuschlag")
    with pytest.warns(xmort.DataWarning, match="not used: Zuschlag"):
        xmort.read(path := write("t.csv", rows))
    xmort.read(path, columns={"qx": "qx"})
    rows = [*rows_of(life["male"], qx="qx"), [], ["", 0.5], ["", 0.6]]
    with pytest.warns(xmort.DataWarning, match="rows 105-106.*have no ages"):
        xmort.read(write("t.csv", rows))


def test_a_stray_column_beside_blocks_by_sex(life, write):
    rows = [["", "", "Men", "", "Women"], ["Age at death", "Age", "qx", "lx", "qx", "lx"]]
    rows += [
        [a + 0.5, a, *life["male"].loc[a, ["qx", "lx"]], *life["female"].loc[a, ["qx", "lx"]]]
        for a in range(102)
    ]
    np.testing.assert_allclose(
        xmort.read_table(write("t.csv", rows)).qx.sel(sex="male"), life["male"].qx
    )


def test_sheets_are_named_by_their_titles_and_never_merged(life, write):
    def sheet(title):
        return [[f"Life table, {title}"], *rows_of(life["male"], qx="qx")]

    names = ["Australia", "South Australia"]
    for years in ([2019, 2019], [2019, 2020]):
        sheets = {f"Table {n + 1}": sheet(f"{names[n]}\u2014{years[n]}") for n in range(2)}
        assert xmort.read(write("t.xlsx", sheets)).population.values.tolist() == names
    sheets = {"Table 1": sheet("Peru, 2019, final"), "Table 2": sheet("Peru, 2020, provisional")}
    assert xmort.read(write("t.xlsx", sheets)).dims == ("year", "age")


def test_life_expectancy_with_no_ages(write):
    rows = [
        ["name", *range(2020, 2040)],
        *([name, *np.arange(20) / 10 + 80] for name in ("Peru", "Chad")),
    ]
    ex = xmort.read_table(write("e0Fproj.txt", rows, sep="\t"), population="Peru").ex
    assert ex.sel(sex="female", year=2025, age=0) == 80.5


def test_spot_values(shared):
    for name, spots in pd.read_csv(shared / "data/untidy/spot_values.csv").groupby("file"):
        with warnings.catch_warnings(action="ignore"):
            columns = xmort.read_table(shared / "data" / name)
        for spot in spots.to_dict("records"):
            labels = {
                dim: spot[dim]
                for dim in ("population", "sex", "year", "age")
                if pd.notna(spot[dim])
            }
            assert columns[spot["variable"]].sel(labels).item() == pytest.approx(
                spot["value"], rel=1e-9
            ), spot


def test_survivors_are_preferred_to_rounded_chances_of_surviving(life, write):
    frame = life["male"].assign(px=(1 - life["male"].qx).round(2))
    table = xmort.read(write("t.csv", rows_of(frame, px="px", lx="lx")))
    assert table.mort.life_expectancy().item() == pytest.approx(frame.ex[0], abs=0.01)


def test_the_advice_for_a_mangled_cell_works(life, write, advised):
    rows = rows_of(life["male"], qx="qx", lx="lx")
    rows[51][1] = 523
    with pytest.raises(xmort.TableError, match=r"age 50.*need no scale") as refusal:
        xmort.read(path := write("t.csv", rows))
    table = xmort.read(path, **advised(refusal.value))
    assert table.mort.life_expectancy().item() == pytest.approx(life["male"].ex[0], abs=0.01)


def test_an_open_group_in_unknown_words_follows_the_oldest_age(write):
    rows = [["age", "deaths"], *([age, 100 + age] for age in range(90))]
    with pytest.warns(xmort.DataWarning, match="'90 i więcej' was taken for the open"):
        deaths = xmort.read_table(write("a.csv", [*rows, ["90 i więcej", 777]])).deaths
    assert (deaths.sel(age=90), deaths.age_width[-1]) == (777, np.inf)
    assert xmort.read_table(write("b.csv", [*rows, ["over 89", 777]])).deaths.sel(age=90) == 777

"""Further keys, Lexis triangles, age groups and populations at the turn of the year."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xmort

pytestmark = pytest.mark.filterwarnings("error::xmort.DataWarning")


@pytest.fixture(scope="module")
def counts(known):
    frame = known.qx.to_series().reset_index(name="deaths")
    exposure = 1e5 - 900 * frame.age
    return frame.assign(
        deaths=frame.deaths * exposure * np.where(frame.age == 100, 1.5, 1), exposure=exposure
    )


def array(frame, name):
    return frame.set_index(["sex", "year", "age"])[name].to_xarray()


def split(frame, key, shares, columns=("deaths", "exposure")):
    parts = [
        frame.assign(**{key: label}, **{c: frame[c] * share for c in columns})
        for label, share in shares.items()
    ]
    return pd.concat(parts, ignore_index=True)


@pytest.fixture(params=["frame", "file"])
def source(request, tmp_path):
    def source(frame, name="t.csv"):
        frame.to_csv(tmp_path / name, index=False)
        return frame if request.param == "frame" else tmp_path / name

    return source


@pytest.mark.parametrize("key", ["Race", "Marital status", "tenure"])
def test_a_key_is_a_dimension_to_select_from_or_sum_over(counts, source, key):
    regions = split(counts, "region", {"North": 1, "South": 2})
    table, dim = source(split(regions, key, {"a": 0.25, "b": 0.75})), key.lower().replace(" ", "_")
    assert xmort.read(table).dims == ("population", dim, "sex", "year", "age")
    one = xmort.read_counts(table, select={key: "B"}, population="North")
    np.testing.assert_allclose(one.deaths, 0.75 * array(counts, "deaths"))
    both = xmort.read_counts(table, sum_over=key).sel(population="South")
    np.testing.assert_allclose(both.exposure, 2 * array(counts, "exposure"))
    with pytest.raises(xmort.OptionError, match="which has: a; b"):
        xmort.read(table, select={key: "c"})


def test_a_total_is_not_counted_twice(counts, source):
    table = source(split(counts, "race", {"a": 0.25, "b": 0.7, "All races": 1}))
    np.testing.assert_allclose(
        xmort.read_counts(table, sum_over="race").deaths, array(counts, "deaths")
    )


def test_causes_share_their_exposure(counts, source, advised):
    causes = split(counts, "cause", {"cancer": 0.3, "other": 0.7}, ["deaths"])
    apart = (
        source(causes.drop(columns="exposure"), "a.csv"),
        source(counts.drop(columns="deaths"), "b.csv"),
    )
    for sources in ([source(causes)], apart):
        assert xmort.read_counts(sources).exposure.sizes["cause"] == 2
        with pytest.warns(xmort.DataWarning, match="all of them together") as said:
            np.testing.assert_allclose(xmort.read(sources), xmort.read(counts))
        options = advised(said[0].message)
        np.testing.assert_allclose(
            xmort.read(sources, sum_over=options["sum_over"]), xmort.read(counts)
        )
        assert xmort.read(sources, select=options["select"]).dims == ("sex", "year", "age")


def test_rates_cannot_be_summed(known, source, advised):
    table = source(
        split(known.qx.to_series().reset_index(name="qx"), "dep", {1: 1, 2: 1.1}, ["qx"])
    )
    assert xmort.read(table).dep.values.tolist() == [1, 2]
    with pytest.raises(xmort.OptionError, match="no counts") as refusal:
        xmort.read(table, sum_over="dep")
    known.check(xmort.read_table(table, **advised(refusal.value)).qx)


def test_the_flags_select_and_sum(counts, tmp_path, run_cli):
    split(counts, "race", {"a, b": 0.25, "c": 0.75}).to_csv(path := tmp_path / "t.csv", index=False)
    assert "The key race has" in run_cli("inspect", path).out
    for flags in (["--select", "race=a, b"], ["--sum-over", "race"]):
        result = run_cli("inspect", path, *flags)
        assert result.status == 0
        assert "race" not in result.out


@pytest.mark.parametrize("heading", ["Cohort", "Lexis"])
def test_lexis_triangles_are_added_up(counts, source, heading):
    frame = split(counts, heading, {"TL": 0.25, "TU": 0.75})
    if heading == "Cohort":
        frame[heading] = frame.year - frame.age - (frame[heading] == "TU")
    xr.testing.assert_allclose(xmort.read_counts(source(frame)), xmort.read_counts(counts))
    with pytest.raises(xmort.ReadError, match="duplicate"):
        xmort.read(source(pd.concat([frame, frame[5:6]])))


@pytest.mark.parametrize("grouped", ["deaths", "exposure"])
@pytest.mark.parametrize("last", ["85+", "85-89"])
def test_age_groups_combine_with_single_ages(counts, source, grouped, last):
    starts = [0, 1, *range(5, 90, 5)]
    labels = ["0", "1-4", *(f"{age}-{age + 4}" for age in starts[2:-1]), last]
    groups = pd.cut(counts.age, [*starts, 200 if last == "85+" else 90], right=False, labels=labels)
    pooled = (
        counts.assign(age=groups)
        .groupby(["sex", "year", "age"], as_index=False, observed=True)
        .sum()
    )
    other = "deaths" if grouped == "exposure" else "exposure"
    found = xmort.read_counts(
        source(pooled.drop(columns=other), "a.csv"), source(counts.drop(columns=grouped), "b.csv")
    )
    xr.testing.assert_allclose(found, xmort.read_counts(pooled))
    assert found.age.values.tolist() == starts


@pytest.mark.parametrize(("when", "shift"), [("on 1 January", 0), ("at 31 December", -1)])
def test_a_population_at_the_turn_of_the_year_becomes_exposure(counts, known, write, when, shift):
    rows = [
        [s, y + shift, a, 1e5 + 1000 * (y - 2018)]
        for s in known.sexes
        for y in range(2018, 2022)
        for a in known.ages
    ]
    path = write("p.csv", [[f"Population {when}"], ["sex", "year", "age", "value"], *rows])
    deaths = counts.drop(columns="exposure")
    with pytest.warns(xmort.DataWarning, match="mean of the counts at each year's two ends.$"):
        found = xmort.read_counts(deaths, path, years=(2019, 2020))
    assert found.exposure.sel(sex="male", age=50).values.tolist() == [101_500, 102_500]
    with pytest.warns(xmort.DataWarning, match="turn of the year"):
        assert xmort.read_table(path).exposure[0, 0, 0] == 1e5


def test_a_duplicate_names_the_rows_that_clash(known, write, advised):
    places = [(1, "Asia"), (2, "Asia"), (3, "Peru")]
    rows = [
        ["code", "name", *known.long()[0]],
        *([*place, *row] for place in places for row in known.long()[1:]),
    ]
    path = write("t.csv", [*rows, rows[700]])
    with pytest.raises(xmort.ReadError, match=r"row 1820.*row 701 already") as refusal:
        xmort.read(path)
    known.check(xmort.read_table(path, **advised(refusal.value)).qx)


def test_a_mistyped_age_in_its_place_is_mended(known, write):
    rows = known.long()
    rows[80][2] = 70
    with pytest.warns(xmort.DataWarning, match="row 81.*70 comes twice.*79"):
        known.check(xmort.read_table(write("t.csv", rows)).qx)


def test_a_folder_of_regions(known, write, tmp_path):
    for code in ("AK", "TX"):
        for sex in known.sexes:
            rows = [["Year", "Age", "qx"], *(row[1:] for row in known.long() if row[0] == sex)]
            write(f"{code}_{sex[0]}ltper_1x1.txt", rows, sep="\t")
    xr.Dataset(attrs={"xmort_kind": "forecast"}).to_netcdf(tmp_path / "saved.nc")
    qx = xmort.read_table(tmp_path).qx
    assert qx.population.values.tolist() == ["AK", "TX"]
    known.check(qx.sel(population="TX"))


def test_living_cohorts_are_not_extrapolated(known, write):
    rows = [
        [born, a, known.q("male", 2019, a) * born / 1920]
        for born in (1915, 1920, 1930)
        for a in known.ages
        if born + a <= 2020
    ]
    with pytest.warns(xmort.DataWarning, match="born in 1930 are still alive"):
        table = xmort.read(write("t.csv", [["cohort", "age", "qx"], *rows]))
    assert table.notnull().all("age").to_series().to_dict() == {1915: True, 1920: True, 1930: False}


@pytest.mark.parametrize(
    ("key", "shares"),
    [
        ("ethnicity", {"Maori": 0.2, "Other": 0.8, "Total New Zealand": 1}),
        ("cause", {"All cancers": 0.6, "Heart": 0.4}),
        ("cause", {"All cancers": 0.6, "All causes": 1}),
        ("icd10", {"A-R_V-Y": 1, "C": 0.3, "C50": 0.1, "ACC": 0.1}),
        ("cause", {"Hepatitis B": 0.1, "Lung (C34)": 0.2, "Other cancers (C00-C97)": 0.7}),
    ],
)
def test_a_total_is_told_from_a_part(counts, key, shares):
    table = split(counts, key, shares, ["deaths", "exposure"][: 1 + (key == "ethnicity")])
    xr.testing.assert_allclose(xmort.read_counts(table, sum_over=key), xmort.read_counts(counts))


def test_a_cause_within_another_is_not_added_again(counts):
    shares = {"Neoplasms (C00-D48)": 0.3, "Breast (C50.9)": 0.1, "I00-I99": 0.7}
    with pytest.warns(xmort.DataWarning, match="within others.*Breast"):
        found = xmort.read_counts(split(counts, "cause", shares, ["deaths"]), sum_over="cause")
    xr.testing.assert_allclose(found, xmort.read_counts(counts))


def test_a_total_under_an_unknown_word_is_pointed_out(counts, advised):
    table = split(counts, "race", {"a": 0.25, "b": 0.75, "Celkem": 1})
    with pytest.warns(xmort.DataWarning, match="as large as the rest") as said:
        xmort.read_counts(table, sum_over="race")
    found = xmort.read_counts(table, **advised(said[0].message))
    xr.testing.assert_allclose(found, xmort.read_counts(counts))


def test_parts_with_different_ages_are_not_added_in_silence(counts):
    table = split(counts, "race", {"a": 0.25, "b": 0.75}).query("race == 'b' or age <= 85")
    with pytest.warns(xmort.DataWarning, match="'b' has age 86, which other labels of race lack"):
        xmort.read_table(table, sum_over="race")
    ages = table.age.astype(str).mask((table.race == "a") & (table.age == 85), "85+")
    with pytest.raises(xmort.OptionError, match="different age groups from age 85"):
        xmort.read_table(table.assign(age=ages), sum_over="race")


def test_a_key_with_one_label_or_the_heading_of_an_aside(counts, source):
    found = xmort.read_counts(source(counts.assign(race="a")), select={"race": "a"})
    xr.testing.assert_allclose(found, xmort.read_counts(counts))
    table = source(split(counts, "Area type", {"Urban": 0.75, "Rural": 0.25}))
    xr.testing.assert_allclose(xmort.read_counts(table, sum_over="Area type"), found)


def test_a_key_that_only_the_deaths_have(counts, advised):
    deaths = split(counts, "race", {"a": 0.25, "b": 0.75}).drop(columns="exposure")
    sources = deaths, counts.drop(columns="deaths")
    with pytest.raises(xmort.ReadError) as refusal, pytest.warns(xmort.DataWarning):
        xmort.read_counts(sources)
    found = xmort.read_counts(sources, **advised(refusal.value))
    xr.testing.assert_allclose(found, xmort.read_counts(counts))


def test_the_triangles_of_one_year_are_no_cohort_table(write):
    rows = [[age, 2016 - age - half, 10 + half] for age in range(100) for half in (0, 1)]
    deaths = xmort.read_table(write("2016.csv", [["age", "year of birth", "deaths"], *rows])).deaths
    assert "basis" not in deaths.attrs
    assert (deaths.sel(year=2016) == 21).all()


def test_an_exposure_that_both_triangles_repeat_is_pointed_out(counts):
    with pytest.warns(xmort.DataWarning, match="triangles have the same exposure"):
        xmort.read_counts(split(counts, "Lexis", {"TL": 0.4, "TU": 0.6}, ["deaths"]))


@pytest.mark.parametrize(
    ("title", "date", "expected"),
    [
        ("", "{}-01-01", 1500),
        ("", "1 de enero de {}", 1500),
        ("", "31.12.{}", 500),
        ("Reference date: 1 January", "{}", 1500),
        ("Table 1.1 Population", "{}", 1000),
        ("Extracted on 1 January 2024", "{}", 1000),
    ],
)
def test_the_day_of_a_count(counts, write, title, date, expected):
    rows = [[date.format(2018 + n), age, 1e5 + 1000 * n] for n in range(3) for age in range(101)]
    path = write("p.csv", [[title], ["date", "age", "population"], *rows])
    deaths = counts.query("sex == 'male' and year == 2019")[["year", "age", "deaths"]]
    with warnings.catch_warnings(action="ignore"):
        found = xmort.read_counts(deaths, path, years=(2019, 2019))
    assert (found.exposure == 1e5 + expected).all()


@pytest.mark.parametrize("pattern", ["{0}_{1}.csv", "{1}/lt_{0}.csv", "{0}/tables/{1}.csv"])
def test_regions_whose_codes_look_like_quantities(known, write, tmp_path, pattern):
    for code in ("AK", "MX", "TX"):
        for sex in known.sexes:
            rows = [["Year", "Age", "qx"], *(row[1:] for row in known.long() if row[0] == sex)]
            write(pattern.format(code, sex), rows)
    qx = xmort.read_table(tmp_path).qx
    assert qx.population.values.tolist() == ["AK", "MX", "TX"]
    known.check(qx.sel(population="TX"))


def test_triangles_under_an_unknown_heading_are_told_by_their_labels(counts, source):
    table = source(split(counts, "part", {"lower": 0.25, "upper": 0.75}))
    xr.testing.assert_allclose(xmort.read_counts(table), xmort.read_counts(counts))

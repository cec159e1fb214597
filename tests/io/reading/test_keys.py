"""Further keys, Lexis triangles, age groups and populations at the turn of the year."""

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

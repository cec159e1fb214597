import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import xmort
from xmort import DataWarning, OptionError, experience

TRUE = {"female": 0.8, "male": 1.15}


@pytest.fixture(scope="module")
def years(usa):
    return usa.sel(year=slice(2005, 2017)).mort.close(110)


@pytest.fixture(scope="module")
def table(years):
    return years.sel(year=2010, drop=True)


@pytest.fixture
def records():
    return pd.DataFrame(
        {
            "id": ["a", "b", "c"],
            "date_of_birth": ["1940-04-20", "1931-11-02", "1948-02-29"],
            "sex": ["male", "female", "female"],
            "entry_date": ["2008-02-10", "2011-07-01", "2009-01-01"],
            "exit_date": ["2014-09-30", "2013-03-15", "2017-01-01"],
            "died": [0, 1, 0],
            "amount": [1000.0, 2500.0, 400.0],
        }
    )


def simulated(table, n, seed):
    """Lives whose hazard is `TRUE` times the table's, each observed for up to six years."""
    rng = np.random.default_rng(seed)
    sex, age = rng.choice(list(TRUE), n), rng.uniform(60, 92, n)
    lifetime = np.empty(n)
    for name, factor in TRUE.items():
        alive = table.sel(sex=name).values[::-1].cumsum()[::-1]
        hazard, own = -factor * np.log(alive), sex == name
        reached = np.interp(age[own], table["age"], hazard) + rng.exponential(size=own.sum())
        lifetime[own] = np.interp(reached, hazard, table["age"]) - age[own]
    entry = np.datetime64("2008-01-01") + rng.integers(0, 700, n)
    watched = rng.uniform(1, 6, n)

    def days(years):
        return np.rint(years * 365.25).astype(int)

    return pd.DataFrame(
        {
            "date_of_birth": entry - days(age),
            "sex": sex,
            "entry_date": entry,
            "exit_date": entry + days(np.minimum(lifetime, watched)),
            "died": lifetime < watched,
            "amount": rng.lognormal(9, 1, n),
        }
    )


def test_expected_deaths_equal_a_sum_over_days(records, years):
    hazard = -np.log1p(-years.mort.life_table()["qx"].sel(age=slice(109)))
    each = []
    for life in records.itertuples():
        born = pd.Timestamp(life.date_of_birth)
        day = pd.date_range(life.entry_date, life.exit_date, inclusive="left")
        age = day.year - born.year - (100 * day.month + day.day < 100 * born.month + born.day)
        cells = {"year": xr.DataArray(day.year.values), "age": xr.DataArray(age.values)}
        rates = hazard.sel(sex=life.sex, **cells)
        each.append((rates.to_numpy() / (365 + day.is_leap_year)).sum())
    study = experience(records, years)
    np.testing.assert_allclose(study["expected"], [each[1] + each[2], each[0]], rtol=3e-4)
    by_amount = [2500 * each[1] + 400 * each[2], 1000 * each[0]]
    np.testing.assert_allclose(study["expected_by_amount"], by_amount, rtol=3e-4)
    assert study["actual_by_amount"].values.tolist() == [2500, 0]
    assert study["actual_by_age"].sel(sex="female", age=80) == 1
    np.testing.assert_allclose(study["expected_by_age"].sum("age"), study["expected"])


def test_a_known_percentage_is_recovered_and_goes_into_adjust(table):
    lives = simulated(table, 100_000, seed=1)
    study = experience(lives, table)
    np.testing.assert_allclose(study["ratio"], list(TRUE.values()), rtol=0.025)
    np.testing.assert_allclose(study["ratio_by_amount"], list(TRUE.values()), rtol=0.04)
    assert (study["credible_ratio"] == study["ratio"]).all()
    for name in ("credible_ratio", "credible_ratio_by_age"):
        again = experience(lives, xmort.adjust(table, qx_factor=study[name]))
        np.testing.assert_allclose(again["ratio"], 1, atol=0.015)


def test_intervals_cover_by_lives_and_by_amounts(table):
    schemes = table.expand_dims(scheme=np.arange(400))
    lives = simulated(table, 400 * 500, seed=2).assign(scheme=np.arange(400).repeat(500))
    study, true = experience(lives, schemes), xr.DataArray(list(TRUE.values()), dims="sex")
    for ending in ("", "_by_amount", "_by_age", "_by_amount_and_age"):
        lower, upper = study["lower" + ending], study["upper" + ending]
        covered = ((lower <= true) & (true <= upper)).sum() / lower.count()
        assert 0.935 < covered < (0.995 if "age" in ending else 0.98), ending


def test_the_interval_is_poissons_and_credibility_the_square_root_rule(table):
    study = experience(simulated(table, 600, seed=3).assign(amount=7.0), table, level=90)
    actual, expected = study["actual"].values, study["expected"].values
    np.testing.assert_allclose(stats.poisson.cdf(actual, study["upper"] * expected), 0.05)
    np.testing.assert_allclose(stats.poisson.sf(actual - 1, study["lower"] * expected), 0.05)
    blend = 1 + np.sqrt(actual / 1082) * (actual / expected - 1)
    np.testing.assert_allclose(study["credible_ratio"], blend)
    for name in ("ratio", "lower", "upper", "credible_ratio"):
        np.testing.assert_allclose(study[f"{name}_by_amount"], study[name])


def test_every_kind_of_basis(records, years, table):
    def expected(basis, lives=records):
        return experience(lives, basis)["expected"]

    xr.testing.assert_allclose(expected(years.sel(year=[2010])), expected(table))
    xr.testing.assert_allclose(expected(xmort.project(table, 0, base_year=2008)), expected(table))
    xr.testing.assert_allclose(expected(years.chunk(sex=1)), expected(years))
    forecast = xmort.forecast(years.sel(year=slice(2012)), horizon=4, levels=())
    joined = xr.concat(
        [years.sel(year=slice(2012)), forecast["point"].drop_vars("horizon")],
        "year",
        coords="minimal",
    )
    xr.testing.assert_allclose(expected(forecast), expected(joined))
    projected = xmort.project(table, forecast, base_year=2008, to_year=2016)
    xr.testing.assert_allclose(expected(projected), expected(projected["point"]))
    men = table.sel(sex="male")
    assert expected(men, records[:1]).sel(sex="male") == expected(table).sel(sex="male")
    assert expected(men.drop_vars("sex")).sel(sex="male") == expected(table).sel(sex="male")
    both = xr.concat([table, xmort.adjust(table, qx_factor=0.5)], "candidate")
    xr.testing.assert_allclose(expected(both).isel(candidate=0), expected(table))


def test_a_sex_without_records_keeps_the_basis(records, table):
    study = experience(records[1:], table).sel(sex="male")
    assert np.isnan(study["ratio"])
    assert study["credible_ratio"] == study["credible_ratio_by_amount"] == 1


def test_a_file_as_people_write_it(records, years, tmp_path):
    (path := tmp_path / "deaths.csv").write_text(
        "Member ID;DOB;Gender;Date of entry;Date of exit;Died;Pension\n"
        "a;20/04/1940;M;10/02/2008;30/09/2014;;1000\n"
        "b;2 Nov 1931;F;01/07/2011;15/03/2013;Y;2500\n"
        "c;29/02/1948;F;01/01/2009;;;400\n"
    )
    study = experience(xmort.read_policies(path), years, end="2016-12-31")
    xr.testing.assert_identical(study, experience(records, years))


def test_periods_of_a_study_add_up(records, years):
    names = ["exposure", "actual", "expected"]
    for day in np.array(["2013-03-14", "2013-03-15"], dtype="datetime64[D]"):
        early = experience(records, years, end=day)[names]
        late = experience(records, years, start=day + 1)[names]
        xr.testing.assert_allclose(early + late, experience(records, years)[names], rtol=3e-4)


def test_bands_start_where_they_are_asked_to(records, table):
    study = experience(records, table, bands=[65, 80, 100])
    assert study["age"].values.tolist() == [60, 65, 80]
    np.testing.assert_allclose(study["exposure_by_age"].sum("age"), study["exposure"])


@pytest.mark.parametrize(
    ("column", "cell", "message"),
    [
        ("exit_date", "2011-06-30", "exit_date '2011-06-30' is before `entry_date`"),
        ("date_of_birth", "2012-01-01", "date_of_birth '2012-01-01' is after `entry_date`"),
        ("date_of_birth", "1890-01-01", "date_of_birth .* outside the ages of the basis, 0 to 110"),
        ("id", "a", "the identifier 'a' is repeated from row 0"),
        ("exit_date", "2019-05-01", "exit_date .* in 2018, but the basis has only 2005-2017"),
        ("entry_date", "2003-05-01", "entry_date .* in 2003"),
        ("exit_date", "", "exit_date is missing"),
        ("died", 2, "died 2 is not yes or no.* statuses="),
        ("died", None, "died is missing"),
        ("sex", "?", "sex '.' is not in the life table"),
        ("amount", -1, "amount -1 is not an amount"),
    ],
)
def test_a_bad_record_is_named(records, years, column, cell, message):
    records = records.astype(object)
    records.loc[1, column] = cell
    with pytest.raises(OptionError, match=f"row 1: {message}"):
        experience(records, years)


def test_ages_beyond_the_basis(records, table):
    with pytest.warns(DataWarning, match="row 1: exit_date .* above the basis's last, 80"):
        experience(records, table.mort.close(80))
    certain = xmort.adjust(table, qx_factor={0: 1, 80: 9.9})
    records.loc[1, "date_of_birth"] = "1915-01-01"
    with pytest.raises(OptionError, match=r"row 1: .* nobody survives"):
        experience(records, certain)


def test_a_total_beside_the_sexes_gets_no_empty_row(records, table):
    three = xr.concat([table, table.mort.aggregate("sex", weights=[1, 1])], "sex")
    xr.testing.assert_allclose(experience(records, three), experience(records, table))


def test_one_cohorts_table_for_all_lives_gets_a_warning(records, table):
    with pytest.warns(DataWarning, match="one birth cohort"):
        experience(records, table.assign_coords(birth_year=1940))


TOTALS = ["exposure", "actual", "expected"]


def test_years_and_columns_split_the_study(years):
    lives = simulated(years.sel(year=2010), 3000, seed=4)
    lives["band"] = pd.cut(lives["amount"], [0, 5000, 15_000, np.inf])
    study = experience(lives, years, by=["band", "year"])
    assert study["band"].values.tolist() == list(map(str, lives["band"].cat.categories))
    for band, some in lives.groupby("band", observed=True):
        alone = experience(some.drop(columns="band"), years, start="2011-01-01", end="2011-12-31")
        for name in (*TOTALS, "upper_by_amount", "credible_ratio"):
            split = study[name].sel(band=str(band), year=2011)
            np.testing.assert_allclose(split, alone[name], rtol=3e-4)
    deaths = lives["exit_date"][lives["died"]].dt.year.value_counts()
    assert study["actual"].sum(["sex", "band"]).to_series()[deaths.index].eq(deaths).all()
    for name in TOTALS:
        np.testing.assert_allclose(study[f"{name}_by_single_age"].sum("single_age"), study[name])
    with pytest.raises(OptionError, match="not 'site'"):
        experience(lives, years, by="site")


def test_a_pandemic_is_named_with_its_effect_and_can_be_left_out(table, tmp_path):
    lives = simulated(table, 20_000, seed=5)
    for name in ("date_of_birth", "entry_date", "exit_date"):
        lives[name] += pd.DateOffset(years=8)
    lives.loc[(lives["exit_date"].dt.year == 2020) & (lives.index % 10 == 0), "died"] = True
    with pytest.warns(DataWarning, match=r"2020-2022.*exclude_years=\[2020, 2021, 2022\]") as said:
        study = experience(lives, table)
    with warnings.catch_warnings(action="error"):
        clean = experience(lives, table, exclude_years=range(2020, 2023))
    before = experience(lives, table, end="2019-12-31")[TOTALS]
    after = experience(lives, table, start="2023-01-01")[TOTALS]
    xr.testing.assert_allclose(clean[TOTALS], before + after, rtol=3e-4)
    assert (study["ratio"] > clean["ratio"] + 0.03).all()
    for ending in ("", "_by_amount"):
        np.testing.assert_allclose(study["ratio_without_shocks" + ending], clean["ratio" + ending])
    for one in (study, clean):
        assert f"{one['ratio_by_amount'][0].item():.1%}" in str(said[0].message)
    assert study.attrs["shock_years"] == clean.attrs["excluded_years"] == "2020-2022"
    xmort.save(study, tmp_path / "study.nc")
    xr.testing.assert_identical(xmort.load(tmp_path / "study.nc"), study)
    with pytest.warns(DataWarning, match="2021.*cannot be measured.*10% more deaths") as said:
        only = experience(lives, table, start="2021-01-01", end="2021-12-31")
    assert f"{only['ratio_by_amount'][0].item() / 1.1:.1%}" in str(said[0].message)
    with pytest.raises(OptionError, match="leaves no exposure"):
        experience(lives, table, exclude_years=range(2000, 2030))


@pytest.mark.filterwarnings("ignore::xmort.ForecastWarning")
def test_a_forecast_knows_its_own_shock_years(records, years, table):
    factor = xr.where(years["year"] == 2013, 1.3, 1)
    shocked = xmort.from_mx(years.mort.life_table()["mx"] * factor)
    forecast = xmort.forecast(shocked, horizon=2, levels=())
    for basis in (forecast, xmort.project(table, forecast, base_year=2008, to_year=2019)):
        with pytest.warns(DataWarning, match="shock years 2013,"):
            experience(records, basis)


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({"status": ["Surrender", "Death", "Active"]}, {}),
        ({"status": ["Widow(er)", "DECEASED", "Preserved pensioner"]}, {}),
        ({"status": ["TV", "DTH", "Pensioner"]}, {"statuses": {"dth": "dead", "TV": "alive"}}),
        ({"died": [3, 9, 3]}, {"statuses": {9: "dead", 3: "alive"}}),
        ({"date_of_death": ["9999-12-31", "2013-03-15", None], "status": ["P", "P", "D"]}, {}),
        ({"date_of_death": [None, "2013-03-15", None], "exit_date": ["2014-09-30", "", ""]}, {}),
    ],
)
def test_any_way_of_marking_deaths_gives_the_same_study(records, years, columns, options):
    marked = records.drop(columns="died").assign(
        exit_date=[*records["exit_date"][:2], "9999-12-31"]
    )
    with pytest.raises(OptionError, match="`end`"):
        experience(marked.assign(**columns), years, **options)
    study = experience(marked.assign(**columns), years, end="2016-12-31", **options)
    xr.testing.assert_identical(study, experience(records, years))


def test_deaths_are_never_lost_in_silence(records, years):
    unmarked = records.drop(columns="died")
    for role in ("died", "status", "date_of_death"):
        with pytest.raises(OptionError, match=f"`{role}`.* blank in every row"):
            experience(unmarked.assign(**{role: ""}), years)
    coded = unmarked.assign(status=["A", "D", "X"])
    for statuses in (None, {"Died": "dead"}):
        with pytest.raises(OptionError, match=r"row 0: status 'A'.*statuses=\{'A'"):
            experience(coded, years, statuses=statuses)
    with pytest.warns(DataWarning, match="taken for alive: 'A'; 'X'"):
        assert experience(coded, years, statuses={"D": "dead"})["actual"].sum() == 1
    with pytest.raises(OptionError, match=r"row 0: died 0 .* date of death"):
        experience(records.assign(date_of_death=["2012-01-05", None, None]), years)
    with pytest.warns(DataWarning, match="row 0: date_of_death .* not counted"):
        experience(records.assign(date_of_death=["2016-01-05", None, None]), years)


@pytest.mark.filterwarnings("ignore::xmort.DataWarning")
def test_files_of_statuses_as_they_come(shared, table):
    records = xmort.read_policies(shared / "data/small/status_records.csv")
    with pytest.raises(OptionError, match=r"`end`.*'Death'.*`statuses`"):
        experience(records, table)
    study = experience(records, table, end="2022-12-31").sel(sex="male")
    assert study["actual"] == 1
    assert study["exposure"] == pytest.approx(8 + (5 + 257 / 366) + (4 + 55 / 365))
    census = xmort.read_policies(shared / "data/actuarial/census_dat.rda")
    study = experience(census, table, end="2020-12-31", by="product")
    deaths = census["product"][census["status"] == "Death"].value_counts().sort_index()
    assert study["actual"].sum("sex").values.tolist() == deaths.tolist()


def test_an_age_at_entry_serves_for_a_date_of_birth(records, years):
    dated = records.assign(date_of_birth=["1940-02-10", "1931-07-01", "1948-01-01"])
    with pytest.warns(DataWarning, match="exact age on `entry_date`"):
        study = experience(records.drop(columns="date_of_birth").assign(age=[68, 80, 61]), years)
    xr.testing.assert_identical(study, experience(dated, years))


@pytest.mark.parametrize("born", ["1940-01-01", "1940-02-29", "1939-03-01", "1939-12-31"])
def test_a_death_lies_where_its_life_has_exposure(table, born):
    days = pd.date_range("2011-12-30", "2012-03-03").append(pd.date_range("2013-02-27", periods=5))
    lives = pd.DataFrame({"exit_date": days, "life": range(len(days)), "sex": "M", "died": 1})
    lives = lives.assign(date_of_birth=born, entry_date="2011-06-01")
    study = experience(lives, table, by="life", bands=1).sel(sex="male")
    assert study["actual_by_age"].where(study["exposure_by_age"] > 1e-6).sum() == len(days)
    by_year = experience(lives[2:3].drop(columns="life"), table, by="year").sel(sex="male")
    assert by_year["actual"].to_series().to_dict() == {2011: 1}


def test_counts_give_what_their_records_give(years, tmp_path):
    lives = simulated(years.sel(year=2010), 2000, seed=6).drop(columns="amount")
    study = experience(lives, years, by="year")
    cells = study[["actual_by_single_age", "exposure_by_single_age"]].rename(
        actual_by_single_age="deaths", exposure_by_single_age="exposure", single_age="age"
    )
    cells = cells.drop_attrs()
    cells.to_dataframe().rename(columns=str.title).to_csv(tmp_path / "counts.csv")
    options = {"start": "2009-01-01", "exclude_years": 2012}
    expected = experience(lives, years, **options)
    for counts in (cells, xmort.read_policies(tmp_path / "counts.csv")):
        xr.testing.assert_allclose(experience(counts, years, **options), expected, rtol=2e-2)
        xr.testing.assert_allclose(experience(counts, years, by="year"), study, rtol=1e-3)
    with pytest.raises(OptionError, match="whole years"):
        experience(cells, years, end="2012-06-30")
    with pytest.raises(OptionError, match="no `year`"):
        experience(cells.sum("year"), years)


def test_an_age_group_meets_the_tables_own_rate(table):
    columns = table.sel(sex="male").mort.life_table()
    alive, to_live = (columns[name].sel(age=[60, 65, 90]).values for name in ("lx", "Tx"))
    counts = {"deaths": -np.diff(alive, append=0), "exposure": -np.diff(to_live, append=0)}
    counts |= {"age": ["60-64", "65-89", "90+"], "sex": "M"}
    study = experience(counts, table, bands=[60, 65, 90]).sel(sex="male")
    np.testing.assert_allclose(study["ratio_by_age"], 1, atol=0.01)


@pytest.fixture
def tranches(records):
    parts = {"Pre 97": 0.25, "Post 97": 0.75}
    rows = [records.assign(tranche=name, amount=records.amount * p) for name, p in parts.items()]
    return pd.concat(rows, ignore_index=True).iloc[[4, 0, 1, 5, 3, 2]]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("period", [{}, {"start": "2012-01-01", "end": "2013-12-31"}])
def test_tranches_in_rows_are_one_life(tranches, records, table, period):
    study = experience(tranches, table, **period)
    xr.testing.assert_allclose(study, experience(records, table, **period))
    assert study.attrs["n_records"] == 3


@pytest.mark.parametrize(
    ("column", "value", "named"),
    [
        ("date_of_birth", "1941-04-20", "date_of_birth"),
        ("sex", "female", "sex"),
        ("entry_date", "2009-02-10", "entry_date"),
        ("exit_date", "2014-10-30", "exit"),
        ("died", 1, "died"),
        ("site", "south", "site"),
    ],
)
def test_a_life_s_tranches_must_agree(tranches, table, column, value, named):
    tranches = tranches.assign(site="north")
    tranches.loc[3, column] = value
    with pytest.raises(OptionError, match=rf"row 3: .*{named} differs .* row 0"):
        experience(tranches, table, by="site")


def test_tranches_in_columns_are_added_up(records, table):
    split = records.drop(columns="amount").assign(a=[400, None, 400], b=[600, 2500, None])
    study = experience(split, table, columns={"amount": ["a", "b"]})
    xr.testing.assert_allclose(study, experience(records, table))

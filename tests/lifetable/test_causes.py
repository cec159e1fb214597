"""Deaths by cause."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xmort

pytestmark = pytest.mark.filterwarnings("error::xmort.XmortWarning")
CAUSES = ["Neoplasms", "Circulatory", "Other"]


@pytest.fixture(scope="module")
def counts(usa):
    table = usa.sel(year=[1990, 2017]).mort.close(105)
    return xmort.datasets.simulate_counts(table, 2e7).drop_vars("open_factor")


@pytest.fixture(scope="module", params=["one exposure", "repeated", "with a total", "chunked"])
def by_cause(counts, request):
    shares = np.random.default_rng(0).dirichlet([5, 7, 9], counts["deaths"].shape)
    deaths = counts["deaths"] * xr.DataArray(shares, dims=[*counts["deaths"].dims, "cause"])
    deaths = deaths.assign_coords(cause=CAUSES)
    if request.param == "with a total":
        deaths = xr.concat([counts["deaths"].expand_dims(cause=["All causes"]), deaths], "cause")
    split = xr.Dataset({"deaths": deaths, "exposure": counts["exposure"]})
    if request.param == "repeated":
        return split.assign(exposure=split["exposure"].broadcast_like(deaths))
    return split.chunk(cause=1, age=40) if request.param == "chunked" else split


def test_causes_add_up_their_deaths_and_share_their_exposure(counts, by_cause):
    xr.testing.assert_allclose(by_cause.mort.aggregate("cause"), counts)
    both = by_cause.mort.aggregate(["sex", "cause"])
    xr.testing.assert_allclose(both, counts.mort.aggregate("sex"))
    groups = {"main": CAUSES[:2], "rest": CAUSES[2:]}
    grouped = by_cause.sel(cause=CAUSES).mort.aggregate("cause", groups)
    xr.testing.assert_allclose(grouped.mort.aggregate("cause"), counts)


def test_the_standardised_rates_of_causes_add_up(counts, by_cause):
    rates = by_cause.mort.standardised_rate().sel(cause=CAUSES)
    assert_allclose(rates.sum("cause"), counts.mort.standardised_rate())


def test_without_a_cause_the_others_are_left(by_cause):
    spared = by_cause.mort.without_cause("Neoplasms")
    xr.testing.assert_allclose(spared, by_cause.sel(cause=CAUSES[1:]).mort.aggregate("cause"))
    with pytest.raises(xmort.OptionError, match="There is Neoplasms\\."):
        by_cause.mort.without_cause("neoplasm")


@pytest.mark.parametrize(("dim", "ends"), [("year", (1990, 2017)), ("sex", ("male", "female"))])
def test_the_parts_of_causes_add_up_and_follow_their_rates(counts, by_cause, dim, ends):
    parts = by_cause.mort.decompose(*ends, dim=dim)
    assert_allclose(
        parts.sum("cause", skipna=False), counts.mort.decompose(*ends, dim=dim), atol=1e-10
    )
    rates = (by_cause["deaths"] / by_cause["exposure"]).sel(age=60, cause=CAUSES)
    change = (rates.sel({dim: ends[1]}) - rates.sel({dim: ends[0]})).transpose(..., "cause")
    at_60 = parts.sel(age=60, cause=CAUSES)
    assert_allclose(at_60 / at_60.sum("cause"), change / change.sum("cause"))


def test_causes_that_offset_each_other_have_the_parts_of_nearly_doing_so(counts):
    still = counts.sel(year=2017, sex="male", drop=True).expand_dims(year=[2016, 2017])

    def parts(rise):
        shares = xr.DataArray(
            [[0.3, 0.7], [0.2, 0.8 + rise]], {"year": [2016, 2017], "cause": ["a", "b"]}
        )
        return still.assign(deaths=still["deaths"] * shares).mort.decompose(2016, 2017).sum("age")

    assert parts(0).sel(cause="a") > 0.5
    assert_allclose(parts(0), parts(1e-4), rtol=0.01)


def test_a_table_or_a_forecast_of_one_cause_says_what_it_is(usa):
    counts = xmort.datasets.simulate_counts(usa.mort.close(110), 1e9)
    cancer = counts.assign(deaths=counts["deaths"] * 0.25).assign_coords(cause="Neoplasms")
    for call in (
        xmort.life_expectancy,
        lambda data: xmort.life_expectancy(data, method="chiang"),
        lambda data: xmort.forecast(data, "naive", horizon=1, levels=()),
        lambda data: xmort.from_counts(data["deaths"], data["exposure"]),
    ):
        with pytest.warns(xmort.DataWarning, match=r"single cause \(Neoplasms\).*nothing else"):
            call(cancer)


def test_what_would_count_anyone_twice_is_refused(counts):
    def split(shares):
        labelled = xr.DataArray(list(shares.values()), {"cause": list(shares)})
        return counts.assign(deaths=counts["deaths"] * labelled)

    coded = split({"A00-Y89": 1, "C": 0.3, "I": 0.7})
    moved = counts["deaths"] * counts["age"] / 500 * coded["cause"].copy(data=[0, 1, -1])
    with pytest.raises(xmort.TableError, match="'A00-Y89' is, by its numbers, the total"):
        coded.assign(deaths=coded["deaths"] + moved.variable).mort.aggregate("cause")
    xr.testing.assert_allclose(
        split({"C": 0.2, "I": 0.3, "R": 0.5}).mort.aggregate("cause"), counts
    )
    with pytest.raises(xmort.OptionError, match="overlap"):
        split({"Total": 1, "C": 0.3, "C34": 0.1, "I": 0.7}).mort.decompose(1990, 2017)
    with pytest.raises(xmort.TableError, match="exposures differ"):
        (counts * xr.DataArray([1, 2], {"cause": ["a", "b"]})).mort.aggregate("cause")


def test_the_causes_of_the_united_states_in_2020(shared):
    with pytest.warns(xmort.DataWarning, match="suppressed"):
        counts = xmort.read_counts(shared / "data/untidy/Underlying Cause of Death, 1999-2020.txt")
    whole = counts.mort.aggregate("icd_sub_chapter")
    # The National Center for Health Statistics gives 835.4 and 77.0, from single ages and Medicare.
    assert 1e5 * whole.mort.standardised_rate("usa-2000") == pytest.approx(835.4, abs=1)
    assert whole.mort.life_expectancy() == pytest.approx(77.0, abs=0.6)
    spared = counts.mort.without_cause("Malignant neoplasms")
    share = counts["deaths"].sel(icd_sub_chapter="Malignant neoplasms") / whole["deaths"]
    reduced = (whole["deaths"] / whole["exposure"] * (1 - share)).drop_attrs()
    assert_allclose(spared.mort.life_expectancy(), xmort.from_mx(reduced).mort.life_expectancy())


@pytest.mark.parametrize("name", ["ICD-10", "Cause of death", "icd_chapter"])
def test_causes_are_known_by_other_names(counts, by_cause, name):
    for dim in (name, "cause"):
        xr.testing.assert_allclose(by_cause.rename(cause=name).mort.aggregate(dim), counts)


def test_causes_that_are_added_up_as_people_are_warned_of(counts):
    shares = xr.DataArray([0.2, 0.35, 0.45], {"chapter": CAUSES})
    split = xr.broadcast(counts.assign(deaths=counts["deaths"] * shares))[0]
    with pytest.warns(xmort.DataWarning, match="'chapter': 'cause'"):
        split.mort.aggregate("chapter")
    xr.testing.assert_allclose(split.rename(chapter="cause").mort.aggregate("cause"), counts)
    # Regions of the same size are no causes.
    split.assign(deaths=counts["deaths"] * (shares + 0.7)).mort.aggregate("chapter")


def test_one_cause_that_is_read_by_itself_says_so_once(shared):
    file = shared / "data/untidy/Underlying Cause of Death, 1999-2020.txt"
    with pytest.warns(xmort.DataWarning, match="taken as 0"):
        one = xmort.read_counts(file, select={"ICD Sub-Chapter": "Ischaemic heart diseases"})
    for counts in (one, one.assign(deaths=one["deaths"] / 10)):
        with pytest.warns(xmort.DataWarning, match="single cause.*Ischaemic") as said:
            counts.mort.life_expectancy()
        assert len(said) == 1

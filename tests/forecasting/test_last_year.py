"""A last year that lacks deaths, one that only looks like a shock, and advice that suits."""

import re

import numpy as np
import pytest
import xarray as xr

import xmort
from xmort.models.base import Status

QUIET = pytest.mark.filterwarnings("ignore::xmort.XmortWarning")
POINT = {"horizon": 1, "levels": ()}


def incomplete(result):
    return result.status & Status.INCOMPLETE_LAST_YEAR.value != 0


def cut_short(counts, share=0.75):
    return counts.assign(deaths=counts.deaths * xr.where(counts.year == counts.year[-1], share, 1))


@pytest.fixture(scope="module")
def counts(usa):
    return xmort.datasets.simulate_counts(usa.sel(year=slice(1990, None)), 3_000_000, seed=1)


@pytest.mark.parametrize("model", ["auto", "lee-carter"])
@pytest.mark.parametrize("as_table", [False, True])
def test_an_incomplete_year_is_flagged_and_the_advice_works(counts, model, as_table):
    data = cut_short(counts)
    data = xmort.from_counts(data.deaths, data.exposure) if as_table else data
    advice = r"2017, looks incomplete.*\.sel\(year=slice\(None, 2016\)\)"
    with pytest.warns(xmort.ForecastWarning) as caught:
        fc = data.mort.forecast(model, **POINT)
    assert incomplete(fc).all()
    assert any(re.search(advice, str(each.message)) for each in caught)
    assert any(re.search(advice, note) for note in fc.mort.diagnose())
    assert not incomplete(data.sel(year=slice(None, 2016)).mort.forecast(model, **POINT)).any()
    assert not incomplete(data.mort.forecast(model, year_weights={2017: 0}, **POINT)).any()


def test_a_lazy_forecast_and_a_fit_name_the_year_too(counts):
    data = cut_short(counts)
    with pytest.warns(xmort.ForecastWarning, match="2017, looks incomplete"):
        data.chunk().mort.forecast(**POINT).compute(scheduler="synchronous")
    with pytest.warns(xmort.ForecastWarning, match="2017, looks incomplete"):
        data.mort.fit()


@QUIET
def test_one_late_region_is_named_and_a_late_nation_flags_even_its_smallest(usa):
    recent = usa.sel(year=slice(2000, None)).mort.close(90)
    sizes = {"big": 9e6, "late": 1e6, "tiny": 5e3}
    parts = [
        xmort.datasets.simulate_counts(recent, n, seed=i) for i, n in enumerate(sizes.values())
    ]
    regions = xr.concat(parts, "population").assign_coords(population=[*sizes])
    late = cut_short(regions, xr.where(regions.population == "late", 0.75, 1))
    flags = incomplete(late.mort.forecast("regional", **POINT)).all("sex")
    assert flags.values.tolist() == [False, True, False]
    assert incomplete(cut_short(regions).mort.forecast("regional", **POINT)).all()


@QUIET
def test_the_end_of_a_pandemic_is_no_incomplete_year():
    years = xmort.datasets.usa().sel(year=slice(1900, 1923))
    assert not incomplete(years.mort.backtest(origins=range(1919, 1923), **POINT)).any()


@pytest.mark.study
@QUIET
@pytest.mark.parametrize("people", [5_000, 50_000])
def test_chance_seldom_sets_it_off(usa, people):
    recent = usa.sel(year=slice(2005, None)).mort.close(90).expand_dims(population=range(300))
    towns = xmort.datasets.simulate_counts(recent, people, seed=1)
    assert incomplete(towns.mort.forecast("naive", on_error="flag", **POINT)).mean() < 0.002


@QUIET
@pytest.mark.study
def test_no_real_population_sets_it_off_but_each_would_at_three_quarters(shared):
    data = shared / "data"
    nations = [
        xmort.read_counts(file, str(file).replace("Deaths", "Exposures"))
        for file in sorted(data.glob("counts/*Deaths*"))
    ]
    others = [xmort.read(file) for file in sorted(data.glob("hmd/*ltper*"))]
    others += [xmort.read_counts(data / "regions/aus_states.csv.gz")]
    others += [xmort.read(data / "regions/us-states")]
    for real in nations + others:
        recent = real.sel(year=slice(1975, None))
        origins = recent.year.values[-21:-1].tolist()
        assert not incomplete(recent.mort.backtest("naive", origins=origins, **POINT)).any()
        assert not incomplete(recent.mort.forecast(**POINT)).any()
    for real in nations:
        assert incomplete(cut_short(real.sel(year=slice(1975, 2019))).mort.forecast(**POINT)).all()


@QUIET
def test_a_period_in_which_life_expectancy_rose_is_no_shock(shared):
    rates = xmort.read(shared / "data/publishers/mxF.txt", sex="female").sel(year=slice(None, 2017))
    weights = rates.mort.forecast(horizon=5, levels=()).year_weight.squeeze("sex")
    assert (weights.sel(population="Lebanon") == 1).all()
    assert weights.sel(population="Cambodia", training_year=1977) == 0


@pytest.mark.parametrize(("model", "names_default"), [("auto", False), ("naive", True)])
@QUIET
def test_only_other_models_are_told_to_try_the_default(usa, model, names_default):
    fc = usa.sel(year=slice(2000, None)).mort.forecast(model, **POINT)
    (note,) = fc.assign(status=fc.status + Status.PATHS_COLLAPSE.value).mort.diagnose()
    assert ('"auto"' in note) == names_default


def test_a_short_series_is_told_to_borrow_improvements(usa):
    short = usa.sel(year=slice(2014, None))
    for table in (short, short.sel(year=2017)):
        with pytest.raises(xmort.XmortError, match=r"borrow.*mort\.project"):
            table.mort.forecast()
    basis = short.sel(year=2017).mort.project(usa.mort.forecast(levels=()), to_year=2030)
    assert (np.diff(basis.point.mort.life_expectancy().sel(year=[2017, 2030])) > 0).all()

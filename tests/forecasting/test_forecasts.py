import json
import warnings

import numpy as np
import pytest
import xarray as xr

import xmort
from xmort.models.presets import PRESETS


def point(table, model="ufts", horizon=10, **options):
    return table.mort.forecast(model, horizon=horizon, levels=(), **options).point


def regions(usa):
    """Three populations that differ."""
    shifted = [usa.sel(year=slice(1980 + i, 2011 + i)) for i in (0, 3, 6)]
    years = np.arange(1986, 2018)
    labels = xr.DataArray(["west", "east", "north"], dims="region")
    return xr.concat([table.assign_coords(year=years) for table in shifted], labels)


def test_the_layout_of_a_forecast(usa):
    fc = usa.mort.forecast("mlfts", horizon=5, n_draws=50, seed=1)
    assert fc.point.dims == ("sex", "year", "age")
    assert fc.lower.dims == fc.upper.dims == ("sex", "level", "year", "age")
    assert fc.paths.sizes == {"sex": 2, "path": 50, "year": 5, "age": 111}
    assert fc.origin == 2017
    assert (fc.year == fc.origin + fc.horizon).all()
    np.testing.assert_allclose(fc.training, usa.mort.close(110))
    np.testing.assert_allclose(fc.lower.sel(level=80), fc.paths.quantile(0.1, "path"))
    np.testing.assert_allclose(fc.upper.sel(level=95), fc.paths.quantile(0.975, "path"))
    assert json.loads(fc.attrs["model"])["structure"] == "multilevel"
    with pytest.raises(xmort.TableError, match="not life tables"):
        fc.upper.sel(level=95).mort.life_expectancy()


def test_a_recorded_seed_and_model_repeat_the_forecast(usa):
    first = usa.mort.forecast("ufts", horizon=3, n_draws=20)
    model = json.loads(first.attrs["model"])
    again = usa.mort.forecast(model, horizon=3, n_draws=20, seed=first.attrs["seed"])
    xr.testing.assert_identical(first, again)


def test_options_that_leave_variables_out(usa):
    def names(**options):
        return {"lower", "paths"} & set(usa.mort.forecast("ufts", horizon=2, n_draws=9, **options))

    assert names(levels=()) == set()
    assert names(keep_paths=False) == names(uncertainty="bootstrap") == {"lower"}


@pytest.mark.filterwarnings("ignore::xmort.XmortWarning")
@pytest.mark.parametrize("model", PRESETS)
def test_every_preset_gives_life_tables_on_the_bundled_data(model):
    data = xmort.datasets.usa()
    if PRESETS[model].fit_seconds >= 1:
        data = data.sel(year=slice(2000, None))
    if PRESETS[model].needs_counts:
        data = xmort.datasets.simulate_counts(data)
    others = [dim for dim in PRESETS[model].joint_dims if dim != "sex"]
    ahead = point(data.expand_dims({dim: ["a", "b"] for dim in others}), model, horizon=50)
    assert ahead.age[-1] == 110
    assert ahead.min(skipna=False) >= 0
    np.testing.assert_allclose(ahead.sum("age"), 1)


def test_naive_repeats_the_last_year(usa):
    last = usa.mort.close(110).sel(year=2017)
    np.testing.assert_allclose(point(usa, "naive").isel(year=-1), last, rtol=1e-9)


def test_lee_carter_matches_the_textbook_steps(usa):
    table = usa.sel(sex="male").mort.close(100)
    logs = np.log(table.mort.life_table().mx.values[:, :-1])
    u, s, vt = np.linalg.svd(logs - logs.mean(axis=0))
    index = u[:, 0] * s[0]
    expected = logs.mean(axis=0) + (index[-1] + 10 * np.diff(index).mean()) * vt[0]
    found = point(table, "lee-carter").mort.life_table().mx.values[-1, :-1]
    np.testing.assert_allclose(np.log(found), expected, atol=1e-8)


def test_a_short_half_life_follows_the_recent_years(usa):
    def misfit(half_life):
        model = xmort.FunctionalModel(structure="univariate", n_components=1, half_life=half_life)
        return (usa.mort.fit(model).residuals.isel(year=slice(-3, None)) ** 2).sum()

    assert misfit(2) < misfit(None) / 4


@pytest.mark.parametrize("model", ["ufts", "mfts", "mlfts"])
def test_order_and_chunking_change_nothing(usa, model, no_compute):
    table, options = regions(usa), {"horizon": 3, "n_draws": 30, "seed": 4}
    eager = table.mort.forecast(model, **options)
    shuffled = table.isel(sex=[1, 0], region=[2, 0, 1], year=slice(None, None, -1))
    shuffled = shuffled.transpose("age", "sex", "year", "region").chunk(region=1, sex=1, year=7)
    with no_compute():
        lazy = shuffled.mort.forecast(model, **options)
    assert lazy.paths.chunks is not None
    found = lazy.compute().reindex_like(eager)
    for name, expected in eager.items():
        xr.testing.assert_equal(found[name].transpose(*expected.dims), expected)


def test_draws_do_not_depend_on_the_other_populations(usa):
    table, options = regions(usa), {"horizon": 2, "n_draws": 30, "seed": 4}
    everyone = table.mort.forecast("ufts", **options).paths
    alone = table.sel(region="east", sex="male").mort.forecast("ufts", **options).paths
    xr.testing.assert_equal(alone, everyone.sel(region="east", sex="male"))


def test_any_dimension_can_be_joint(usa):
    as_regions = usa.rename(sex="region").assign_coords(region=["a", "b"])
    found = point(as_regions, xmort.FunctionalModel(joint_dim="region"))
    np.testing.assert_array_equal(found, point(usa, "mlfts"))


@pytest.mark.parametrize("structure", ["multivariate", "multilevel"])
def test_many_regions_can_be_joint(usa, structure):
    table = regions(usa).stack(group=["region", "sex"]).drop_vars(["group", "region", "sex"])
    found = point(table, xmort.FunctionalModel(structure=structure, joint_dim="group"), horizon=1)
    last = table.isel(year=-1).mort.life_expectancy()
    np.testing.assert_allclose(found.isel(year=0).mort.life_expectancy(), last, atol=0.5)


def test_the_total_is_fitted_apart_from_the_sexes(usa):
    total = usa.mean("sex").expand_dims(sex=["total"])
    found = point(xr.concat([total, usa], "sex"), "mlfts")
    np.testing.assert_allclose(found.sel(sex=["female", "male"]), point(usa, "mlfts"), atol=1e-10)
    np.testing.assert_allclose(found.sel(sex=["total"]), point(total, "ufts"), atol=1e-10)


def test_five_year_periods_forecast_in_five_year_steps():
    periods = xmort.datasets.usa().sel(year=slice(1952, None, 5))
    fc = periods.mort.forecast("lee-carter", horizon=22, levels=())
    assert fc.year.values.tolist() == [2022, 2027, 2032, 2037]
    yearly = periods.assign_coords(year=np.arange(periods.sizes["year"]))
    np.testing.assert_array_equal(fc.point, point(yearly, "lee-carter", horizon=4))
    with pytest.raises(xmort.OptionError, match="at least 5"):
        periods.mort.forecast(horizon=3)


@pytest.mark.parametrize("model", ["ufts", "mfts", "clr", "lee-carter"])
def test_ages_that_never_have_deaths_come_back_as_zero(usa, model):
    table = usa.where((usa.age < 105) | (usa.sex == "female") & (usa.age < 108), 0)
    ahead = point(table.where(table.age != 10, 0), model)
    never = (ahead.age == 10) | (ahead.age >= xr.where(ahead.sex == "male", 105, 108))
    assert ((ahead == 0) == never).all()
    np.testing.assert_allclose(ahead.sum("age"), 1)


def test_replaced_zeros_are_counted(usa):
    table = usa.where((usa.age != 10) | (usa.year > 1982), 0)
    assert table.mort.forecast("clr", levels=()).n_zeros.values.tolist() == [3, 3]
    assert table.mort.forecast("ufts", levels=()).n_zeros.values.tolist() == [0, 0]


def test_training_on_a_projection_warns(usa):
    with pytest.warns(xmort.DataWarning, match="lie in the future"):
        point(usa.assign_coords(year=usa.year + 200))


def test_an_ordinary_forecast_is_silent(usa):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fc = usa.mort.forecast("lee-carter", n_draws=20)
    assert not fc.status.any()
    assert fc.mort.diagnose() == []


@pytest.mark.parametrize("chunked", [False, True])
def test_rising_mortality_is_flagged_as_implausible(usa, chunked):
    backwards = usa.assign_coords(year=usa.year.values[::-1])
    backwards = backwards.chunk(sex=1) if chunked else backwards
    with pytest.warns(xmort.ForecastWarning, match="falls more than 2 years.*sex=male.*Try"):
        fc = backwards.mort.forecast("lee-carter", horizon=50, levels=()).compute()
    assert fc.status.sel(sex="male") == 1


def test_a_jump_in_the_first_year_is_flagged(usa):
    table = usa.copy()
    table[:, -1] = xmort.datasets.usa().sel(year=1950).values
    with pytest.warns(xmort.ForecastWarning, match="jumps"):
        fc = table.mort.forecast("clr-evr", horizon=5, levels=())
    assert (fc.status & 2).all()


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda t: point(t.isel(year=slice(6))), xmort.ModelError, "at least 7 training years"),
        (lambda t: point(t.sel(sex="male"), "mlfts"), xmort.ModelError, "both sexes.*only male"),
        (lambda t: point(t.sel(sex=["male"]), "mfts"), xmort.ModelError, "both sexes"),
        (
            lambda t: point(t, xmort.FunctionalModel(joint_dim="region")),
            xmort.ModelError,
            "no `region`",
        ),
        (
            lambda t: point(t, xmort.FunctionalModel(n_components=40)),
            xmort.ModelError,
            "40 is too large",
        ),
        (lambda t: point(t, {"a": "naive"}), xmort.ModelError, "takes one model"),
        (lambda t: point(t, "mlts"), xmort.ModelError, "Did you mean 'mlfts'"),
        (lambda t: point(t.expand_dims(level=[1])), xmort.TableError, "`level` has a name"),
        (lambda t: point(t.isel(year=0)), xmort.TableError, "needs a `year` dimension"),
        (lambda t: point(t, horizon=0), xmort.OptionError, "`horizon`"),
        (lambda t: point(t, year_weights={2000: 2}), xmort.OptionError, "from 0 to 1"),
        (lambda t: point(t, year_weights={2020: 0}), xmort.OptionError, "names 2020"),
        (lambda t: t.mort.forecast(levels=0.95), xmort.OptionError, "percentages"),
        (lambda t: t.mort.forecast(seed=-1), xmort.OptionError, "`seed`"),
        (lambda t: t.mort.forecast(uncertainty="normal"), xmort.OptionError, "paths, bootstrap"),
        (
            lambda t: t.mort.forecast("ufts", uncertainty="bootstrap", horizon=28),
            xmort.ModelError,
            'only 27 ahead.*"paths"',
        ),
        (lambda t: t.mort.forecast(n_draws=10**8), xmort.TooLargeError, "lower n_draws"),
        (lambda t: t.chunk(sex=1).mort.forecast(n_draws=10**8), xmort.TooLargeError, "One task"),
        (lambda t: point(t, horizon=10**11), xmort.TooLargeError, "shorten the horizon"),
    ],
)
def test_each_bad_request_has_its_own_error(usa, call, error, message):
    with pytest.raises(error, match=message):
        call(usa)


class SquareRoot(xmort.Transform):
    rejects_zeros = "none"

    def forward(self, deaths, ages):
        return np.sqrt(deaths)

    def inverse(self, curves, ages):
        return curves**2 / (curves**2).sum(axis=-1, keepdims=True)


class LastValue(xmort.Forecaster):
    def forecast(self, series, steps):
        return np.repeat(series[:, -1:], steps, axis=1)


@pytest.mark.parametrize("uncertainty", ["paths", "bootstrap"])
def test_a_users_own_transform_and_forecaster(usa, uncertainty):
    model = xmort.FunctionalModel(SquareRoot(), forecaster=LastValue(), jump_off="observed")
    fc = usa.mort.forecast(model, horizon=9, n_draws=200, uncertainty=uncertainty, seed=1)
    np.testing.assert_allclose(fc.point.isel(year=-1), fc.training.isel(training_year=-1))
    width = (fc.upper - fc.lower).sum(["age", "level", "sex"])
    assert width[-1] > 1.5 * width[0] > 0
    assert json.loads(fc.attrs["model"])["transform"] == {"type": "SquareRoot"}


def test_a_transform_that_loses_deaths_is_caught(usa):
    class Leaky(SquareRoot):
        def inverse(self, curves, ages):
            return curves**2 / 2

    with pytest.raises(xmort.ModelError, match="not a life table"):
        point(usa, xmort.FunctionalModel(Leaky()))


@pytest.mark.parametrize("structure", ["multivariate", "multilevel"])
def test_the_only_member_of_a_joint_dimension_is_fitted_alone(usa, structure):
    model = xmort.FunctionalModel(structure=structure, joint_dim="region")
    table = usa.expand_dims(region=["a"])
    found, alone = (table.mort.forecast(m, horizon=5, n_draws=10) for m in (model, "ufts"))
    xr.testing.assert_allclose(found.point, alone.point)
    assert table.mort.fit(model).n_components.values.tolist() == [[6, 6]]


def test_a_stacked_dimension_keeps_its_index(usa):
    table = xr.concat([usa, usa.roll(sex=1)], xr.DataArray(["a", "b"], dims="region"))
    stacked, plain = (
        given.mort.forecast("ufts", horizon=3, levels=()).point
        for given in (table.stack(group=["region", "sex"]), table)
    )
    xr.testing.assert_equal(stacked.unstack("group").transpose(*plain.dims), plain)

import numpy as np
import pytest
import xarray as xr

import xmort


@pytest.fixture(scope="module")
def lazy(usa):
    return usa.mort.backtest(
        ["ufts", "lee-carter"],
        origins=range(2012, 2017),
        horizon=6,
        n_draws=50,
        seed=1,
        quantities="e65",
    )


@pytest.fixture(scope="module")
def bt(lazy):
    return lazy.compute()


def test_lazy_equals_eager(lazy, bt):
    xr.testing.assert_identical(lazy.mort.evaluate().compute(), bt.mort.evaluate())


def test_metrics_match_their_definitions_written_with_xarray(bt):
    errors, cells = bt.mort.evaluate(), ["origin", "age"]
    known = bt.observed.notnull()
    inside = ((bt.lower <= bt.observed) & (bt.observed <= bt.upper)).where(known)
    outside = (bt.lower - bt.observed).clip(min=0) + (bt.observed - bt.upper).clip(min=0)
    ex = bt.point.mort.life_table().ex - bt.observed.mort.life_table().ex
    e65 = bt.e65_point - bt.e65_observed
    e65_inside = (bt.e65_lower <= bt.e65_observed) & (bt.e65_observed <= bt.e65_upper)
    expected = {
        "coverage": inside.mean(cells),
        "cpd": abs(inside.mean(cells) - bt.level / 100),
        "interval_score": (bt.upper - bt.lower + outside * 200 / (100 - bt.level)).mean(cells),
        "ex_rmsfe": np.sqrt((ex**2).mean(cells)),
        "ex_mafe": abs(ex).mean(cells),
        "e65_bias": e65.mean("origin"),
        "e65_rmsfe": np.sqrt((e65**2).mean("origin")),
        "e65_coverage": e65_inside.where(e65.notnull()).mean("origin"),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(errors[name], values.transpose(*errors[name].dims), err_msg=name)


def test_a_horizon_beyond_the_data_has_no_score(bt):
    errors = bt.mort.evaluate()
    assert errors.n_origins.sel(model="ufts", sex="male").values.tolist() == [5, 4, 3, 2, 1, 0]
    assert errors.drop_vars("n_origins").sel(horizon=6).isnull().to_dataarray().all()


@pytest.mark.parametrize(
    "pick", [{"model": "ufts"}, {"level": 95}, {"horizon": 2}, {"sex": "male"}]
)
def test_a_selection_scores_as_the_whole_does(bt, pick):
    xr.testing.assert_allclose(bt.sel(pick).mort.evaluate(), bt.mort.evaluate().sel(pick))


def test_one_origin_can_be_scored(bt):
    xr.testing.assert_equal(
        bt.sel(origin=2013).mort.evaluate(), bt.sel(origin=[2013]).mort.evaluate()
    )


def test_failed_cases_are_left_out_summarised_and_never_favour_a_model(usa):
    table = usa.where((usa.year >= 2006) | (usa.sex == "female"))
    bt = table.mort.backtest(
        ["ufts", "mlfts"], origins=range(2010, 2015), horizon=1, levels=(), on_error="flag"
    )
    with pytest.warns(xmort.ForecastWarning, match="fewer than 7 training years in 6 of 20") as w:
        errors = bt.mort.evaluate().compute().sel(sex="female", horizon=1)
    assert len(w) == 1
    assert errors.n_origins.values.tolist() == [5, 3]
    with pytest.warns(xmort.ForecastWarning):
        common = bt.mort.evaluate(common_cases=True).compute()
    completed = bt.sel(origin=slice(2012, None)).mort.evaluate()
    xr.testing.assert_allclose(common, completed)


def test_only_a_whole_backtest_can_be_scored(usa, bt):
    with pytest.raises(xmort.OptionError, match="Only a backtest"):
        usa.mort.forecast("naive", levels=()).mort.evaluate()
    with pytest.raises(xmort.TableError, match="open age group"):
        bt.sel(age=slice(90)).mort.evaluate()


@pytest.mark.parametrize("levels", [(), 80])
@pytest.mark.parametrize("chunk", [False, True])
def test_a_single_origin_is_scored_lazily_as_it_is_eagerly(levels, chunk, usa):
    table = usa.chunk() if chunk else usa
    lazy = table.mort.backtest("mlfts", origins=2015, horizon=4, levels=levels, n_draws=20)
    for part in (lazy, lazy.isel(origin=0), lazy.isel(origin=0, model=0, sex=0)):
        xr.testing.assert_identical(part.mort.evaluate().compute(), part.compute().mort.evaluate())


def test_divergences_of_old_ages_compare_distributions(bt):
    old = bt.sel(age=slice(90, None), origin=2012, horizon=1)
    point, observed = (old[name] / old[name].sum("age") for name in ("point", "observed"))
    expected = (observed * np.log(observed / point)).sum("age").transpose("model", "sex")
    np.testing.assert_allclose(old.mort.evaluate().kullback_leibler, expected)


def test_the_order_of_ages_does_not_matter(bt):
    backwards = bt.drop_vars("age_width").isel(age=slice(None, None, -1))
    xr.testing.assert_allclose(backwards.mort.evaluate(), bt.mort.evaluate())


def test_what_has_lost_its_ages_or_origins_is_refused(bt):
    for part in (bt.sel(age=65), bt.mort.life_expectancy()):
        with pytest.raises(xmort.OptionError, match="deaths by age"):
            part.mort.evaluate()
    with pytest.raises(xmort.OptionError, match="`origin` dimension"):
        bt.mean("origin").mort.evaluate()

"""Skill, ranks and the model confidence set."""

import numpy as np
import pytest
import xarray as xr

import xmort
from xmort import OptionError
from xmort.evaluation.comparison import confidence_set

pytestmark = pytest.mark.filterwarnings("ignore::xmort.ForecastWarning")
MODELS = {
    "naive": "naive",
    "auto": "auto",
    "twin": "auto",
    "wild": xmort.TrendModel(damping=0, long_run_rate=-0.08),
}


@pytest.fixture(scope="module")
def lazy(usa):
    options = {"horizon": 4, "n_draws": 40, "quantities": ["e65"], "seed": 1}
    return xmort.backtest(usa, MODELS, origins=range(1997, 2017), **options)


@pytest.fixture(scope="module")
def backtest(lazy):
    return lazy.compute()


@pytest.mark.parametrize("metric", ["kld", "ex_rmsfe", "e65_mafe", "interval_score"])
def test_errors_are_the_headline_figures_of_evaluate(backtest, metric):
    headline = xmort.evaluate(backtest)[metric].mean("horizon")
    result = xmort.compare_models(backtest, metric=metric, baseline="auto")
    np.testing.assert_allclose(result["error"].transpose(*headline.dims), headline)
    skill = 1 - headline / headline.sel(model="auto", drop=True)
    np.testing.assert_allclose(result["skill"].transpose(*skill.dims), skill, atol=1e-12)


def test_identical_models_tie_and_a_wild_one_is_excluded(backtest):
    result = xmort.compare_models(backtest, over="sex")
    assert result["ranking"].values.tolist() == [3, 1, 1, 4]
    assert result["p_value"].sel(model=["auto", "twin"]).values.tolist() == [1, 1]
    assert not result["in_confidence_set"].sel(model="wild")
    assert result["skill"].sel(model="naive") == 0
    xr.testing.assert_allclose(result["error"], xmort.compare_models(backtest)["error"].mean("sex"))


def walk_backtest(origins, horizon, drifts, seed):
    """Life expectancy as a random walk, forecast with each of ``drifts``."""
    walk = 20 + np.random.default_rng(seed).normal(size=origins + horizon).cumsum()
    labels = {
        "model": list(map(str, drifts)),
        "origin": range(origins),
        "horizon": range(1, horizon + 1),
    }
    bt = xr.Dataset(coords=labels)
    walk = xr.DataArray(walk, dims="year")
    point = walk[bt["origin"]] + xr.Variable("model", drifts) * bt["horizon"]
    return bt.assign(e65_point=point, e65_observed=walk[bt["origin"] + bt["horizon"]])


def test_the_test_is_of_the_errors_that_are_ranked():
    bt = walk_backtest(30, 3, [0, 1.0, -0.2], seed=1)
    losses = ((bt["e65_point"] - bt["e65_observed"]) ** 2).transpose("model", ...).values[..., None]
    expected = confidence_set(losses, np.arange(30), np.arange(1, 4), np.ones((3, 1)), 0.5)
    result = xmort.compare_models(bt, metric="e65_rmsfe")
    np.testing.assert_allclose(result["p_value"], expected.p_values)
    assert result["p_value"][result["error"].argmin("model")] == 1
    assert result["in_confidence_set"].values.tolist() == [True, False, True]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("horizon", [1, 3, 10])
def test_it_says_when_the_origins_cannot_tell_and_the_advice_works(horizon):
    with pytest.warns(xmort.ForecastWarning, match="cannot tell.*over 5 times the horizon"):
        few = xmort.compare_models(
            walk_backtest(max(horizon, 4), horizon, [1, -1], 0), metric="e65_mafe"
        )
    assert few["p_value"].isnull().all()
    assert few["in_confidence_set"].all()
    more = xmort.compare_models(
        walk_backtest(5 * horizon, horizon, [0, 0.01], 0), metric="e65_mafe"
    )
    assert more["p_value"].notnull().all()


def test_only_the_chosen_ages_are_ranked(backtest):
    result = xmort.compare_models(backtest, metric="log_rate_mse", ages=(55, 89))
    errors = xmort.evaluate(backtest, ages=(55, 89))["log_rate_mse"].mean("horizon")
    np.testing.assert_allclose(result["error"], errors)
    assert result.attrs["ages"] == "55-89"


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_model_without_intervals_is_left_out_of_their_comparison_only(backtest):
    bounded = backtest["model"] != "naive"
    mixed = backtest.assign(backtest[["lower", "upper"]].where(bounded))
    xr.testing.assert_identical(xmort.compare_models(mixed), xmort.compare_models(backtest))
    result = xmort.compare_models(mixed, metric="interval_score")
    others = xmort.compare_models(backtest.isel(model=bounded), metric="interval_score")
    xr.testing.assert_allclose(result.isel(model=bounded), others)
    assert result["ranking"].sel(model="naive").isnull().all()
    assert not result["in_confidence_set"].sel(model="naive").any()
    with pytest.raises(OptionError, match="has no intervals"):
        xmort.compare_models(mixed, metric="interval_score", baseline="naive")


def test_a_failure_removes_that_case_for_every_model(backtest):
    failed = (backtest["model"] == "wild") & (backtest["origin"] < 2002)
    result = xmort.compare_models(backtest.assign(point=backtest["point"].where(~failed)))
    xr.testing.assert_allclose(result, xmort.compare_models(backtest.sel(origin=slice(2002, None))))
    assert (result["n_cases"] == 15 + 14 + 13 + 12).all()


def test_a_population_without_common_cases_has_no_figures(backtest):
    broken = backtest.assign(point=backtest["point"].where(backtest["sex"] == "male"))
    result = xmort.compare_models(broken)
    for name in ("error", "skill", "ranking", "p_value"):
        assert result[name].sel(sex="female").isnull().all()
    pooled = xmort.compare_models(broken, over="sex")
    np.testing.assert_allclose(pooled["error"], result["error"].sel(sex="male"))


def test_few_origins_exclude_nothing(backtest):
    result = xmort.compare_models(backtest.sel(origin=2000))
    assert result["p_value"].isnull().all()
    assert result["in_confidence_set"].all()
    assert (result["ranking"].sel(model="wild") == 4).all()


def test_a_lazy_backtest_gives_the_same(lazy, backtest):
    xr.testing.assert_allclose(lazy.mort.compare_models(), xmort.compare_models(backtest))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"baseline": "mlfts"}, "Unknown baseline"),
        ({"metric": "coverage"}, "interval_score"),
        ({"metric": "e65_bias"}, "e65_mafe"),
        ({"over": "horizon"}, "Choose from: sex"),
        ({"confidence": 0.9}, "percentage"),
        ({"ages": (90, 55)}, "backwards"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_options_are_refused_before_any_work(lazy, no_compute, options, cause):
    with no_compute(), pytest.raises(OptionError, match=cause):
        xmort.compare_models(lazy, **options)


def test_nothing_to_compare(backtest):
    with pytest.raises(OptionError, match="two models"):
        xmort.compare_models(backtest.sel(model="auto"))
    with pytest.raises(OptionError, match="completed by every model"):
        xmort.compare_models(backtest.assign(point=backtest["point"] * np.nan))


def test_averaging_over_a_selected_or_repeated_dimension(backtest):
    men = backtest.sel(sex="male")
    xr.testing.assert_identical(xmort.compare_models(men, over="sex"), xmort.compare_models(men))
    twice = xmort.compare_models(backtest, over=["sex", "sex"])
    xr.testing.assert_identical(twice, xmort.compare_models(backtest, over="sex"))
    with pytest.raises(OptionError, match="average over 3"):
        xmort.compare_models(backtest, over=3)


@pytest.mark.filterwarnings("error")
def test_a_model_that_always_loses_by_the_same_amount_is_excluded(backtest):
    same = backtest.sel(model=["auto", "wild"]).isel(origin=[0] * 6).assign_coords(origin=range(6))
    assert xmort.compare_models(same, over="sex")["p_value"].values.tolist() == [1, 0]


@pytest.mark.filterwarnings("ignore::xmort.ForecastWarning")
def test_the_total_is_no_third_sex_and_origins_won_are_counted(usa):
    total = usa.mort.aggregate("sex", weights={"female": 1, "male": 1})
    table = xr.concat([usa, total.drop_vars("weights", errors="ignore")], "sex")
    options = {"origins": range(2000, 2015), "horizon": 2, "levels": ()}
    tested = table.mort.backtest(["naive", "ufts"], **options).compute()
    compared = tested.mort.compare_models(over="sex")
    two_sexes = tested.sel(sex=["female", "male"])
    xr.testing.assert_allclose(compared, two_sexes.mort.compare_models(over="sex"))
    errors = [two_sexes.sel(origin=[year]).mort.evaluate()["kld"] for year in options["origins"]]
    winners = [error.mean(["sex", "horizon"]).argmin("model").item() for error in errors]
    np.testing.assert_allclose(compared["share_won"], np.bincount(winners, minlength=2) / 15)

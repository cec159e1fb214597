import numpy as np
import pytest
import xarray as xr

import xmort
from xmort.evaluation.scoring import chosen_ages
from xmort.kernels.lifetable import deaths_from_qx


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


def test_log_rates_are_scored_at_the_closed_ages(bt):
    point, observed = (bt[name].mort.life_table() for name in ("point", "observed"))
    squares = np.log(point.mx / observed.mx) ** 2
    for ages, chosen in {(55, 89): slice(55, 89), (100, None): slice(100, 109)}.items():
        errors = bt.mort.evaluate(ages=ages)
        expected = squares.sel(age=chosen).mean(["origin", "age"])
        np.testing.assert_allclose(errors.log_rate_mse, expected)
        ex = abs(point.ex - observed.ex).sel(age=slice(*ages)).mean(["origin", "age"])
        np.testing.assert_allclose(errors.ex_mafe, ex)


def test_other_ages_do_not_enter_the_scores_of_the_chosen_ones(bt):
    qx = bt.point.mort.life_table().qx.reset_coords(drop=True)
    outside = (qx.age < 55) | (qx.age > 89)

    def scores(factor):
        point = bt.point.copy(data=deaths_from_qx((qx * factor).transpose(*bt.point.dims).values))
        errors = bt.assign(point=point).mort.evaluate(ages=(55, 89))
        return errors[["kld", "jsd", "kullback_leibler", "log_rate_mse"]]

    xr.testing.assert_allclose(scores(1 - 0.5 * outside), scores(1))
    assert (scores(0.5).kld > 20 * scores(1).kld).sel(horizon=1).all()
    inside = ((bt.lower <= bt.observed) & (bt.observed <= bt.upper)).sel(age=slice(55, 89))
    coverage = bt.mort.evaluate(ages=(55, 89)).coverage.sel(horizon=1)
    np.testing.assert_allclose(coverage, inside.sel(horizon=1).mean(["origin", "age"]))


def test_ages_to_the_end_score_as_that_selection_does(lazy, bt):
    chosen = lazy.mort.evaluate(ages=(60, None)).compute()
    xr.testing.assert_allclose(chosen, bt.sel(age=slice(60, None)).mort.evaluate())
    assert chosen.attrs["ages"] == "60+"


@pytest.mark.parametrize(
    "ages", [65, (57, 89), (55, 88), (89, 55), (55.5, 89), range(55, 57), "55"]
)
def test_ages_must_be_whole_groups(ages):
    starts = np.arange(0, 101, 5)
    assert chosen_ages(starts, (55, 89)) == chosen_ages(starts, [55, 85]) == slice(11, 18)
    with pytest.raises(xmort.OptionError, match=r"[Aa]ges"):
        chosen_ages(starts, ages)


@pytest.mark.filterwarnings("ignore::xmort.XmortWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("chunk", [False, True])
def test_counts_are_the_observed_rates_and_ages_without_deaths_are_left_out(usa, chunk):
    counts = xmort.datasets.simulate_counts(usa.sel(year=slice(2000, None)), 2e5, seed=1)
    assert (counts.deaths.sel(year=2017) == 0).any()
    given = counts.chunk(sex=1) if chunk else counts
    bt = given.mort.backtest("auto", origins=[2015, 2016], horizon=2, levels=())
    rates = (counts.deaths / counts.exposure).where(counts.deaths > 0).sel(year=2017)
    point = bt.point.sel(origin=2015, horizon=2).mort.life_table().mx
    expected = (np.log(point / rates) ** 2).sel(age=slice(109)).mean("age")
    for part in (bt, bt.sel(origin=2015)):
        np.testing.assert_allclose(part.mort.evaluate().log_rate_mse.sel(horizon=2), expected)
    assert np.isfinite(bt.drop_vars("deaths").mort.evaluate().log_rate_mse).all()


def test_life_expectancy_uses_the_open_groups_own_rate(usa):
    bt = usa.mort.close(85).mort.backtest("naive", origins=2010, horizon=3, levels=()).compute()
    point, observed = (bt[name].mort.life_expectancy(85) for name in ("point", "observed"))
    expected = abs(point - observed).mean("origin")
    np.testing.assert_allclose(bt.mort.evaluate(ages=(85, None)).ex_mafe, expected)


@pytest.mark.filterwarnings("error")
def test_a_model_without_intervals_has_no_coverage_and_spoils_nothing(bt):
    bounds = bt[["lower", "upper", "e65_lower", "e65_upper"]].where(bt.model == "ufts")
    whole, mixed = (b.mort.evaluate(common_cases=True) for b in (bt, bt.assign(bounds)))
    of_intervals = [name for name in whole if "level" in whole[name].dims]
    assert mixed[of_intervals].sel(model="lee-carter").isnull().to_dataarray().all()
    xr.testing.assert_identical(mixed.sel(model="ufts"), whole.sel(model="ufts"))
    xr.testing.assert_identical(mixed.drop_vars(of_intervals), whole.drop_vars(of_intervals))

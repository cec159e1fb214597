import pytest
from numpy.testing import assert_allclose, assert_array_equal

import xmort


@pytest.mark.parametrize("metric", ["kld", "ex_mafe", "e65_bias"])
def test_errors_have_a_line_for_each_model(backtest, metric):
    male = backtest.sel(sex="male")
    scores = xmort.evaluate(male)
    for data in (male, scores):
        lines = data.mort.plot.errors(metric)
        assert_allclose([line.get_ydata() for line in lines], scores[metric])
        assert_array_equal(lines[0].get_xdata(), [1, 2, 3, 4])
        assert [line.get_label() for line in lines] == ["ufts", "naive"]


def test_a_backtest_is_drawn_on_the_cases_that_all_models_completed(backtest):
    male = backtest.sel(sex="male").copy(deep=True)
    male["point"].loc[{"model": "naive", "origin": 2016}] = float("nan")
    common = xmort.evaluate(male.drop_sel(origin=2016))
    assert_allclose([line.get_ydata() for line in male.mort.plot()], common["kld"])


def test_a_metric_of_intervals_has_a_panel_for_each_level(backtest):
    scores = xmort.evaluate(backtest.sel(sex="male"))
    facets = scores.mort.plot.errors("coverage")
    assert facets.name_dicts.tolist() == [[{"level": 80}, {"level": 95}]]
    assert_allclose(facets.artists[1][0].get_ydata(), scores["coverage"].sel(level=95)[0])
    assert facets.axs[0, 1].lines[0].get_ydata()[0] == 0.95


@pytest.mark.parametrize(("quantity", "metric"), [(None, "coverage"), ("e65", "e65_coverage")])
def test_coverage_against_nominal(backtest, quantity, metric):
    scores = xmort.evaluate(backtest.sel(sex="male"))
    lines = scores.mort.plot.coverage(quantity)
    assert_allclose(lines[0].get_xdata(), [0.8, 0.95])
    assert_allclose([line.get_ydata() for line in lines], scores[metric].mean("horizon"))
    assert_allclose(*lines[0].axes.lines[0].get_data())


def test_what_cannot_be_drawn_is_explained(backtest, forecast):
    with pytest.raises(xmort.OptionError, match="Did you mean 'ex_mafe'"):
        backtest.mort.plot.errors("ex_mae")
    with pytest.raises(xmort.OptionError, match="without `levels`"):
        backtest.drop_dims("level").mort.plot.coverage()
    with pytest.raises(xmort.OptionError, match="needs a backtest"):
        forecast.mort.plot.errors()


def test_a_model_without_intervals_has_no_line_of_coverage(backtest):
    male = backtest.sel(sex="male")
    male = male.assign(male[["lower", "upper"]].where(male["model"] == "naive"))
    assert [line.get_label() for line in male.mort.plot.coverage()] == ["naive"]
    assert len(male.mort.plot.errors()) == 2


def test_the_axis_names_the_ages_that_were_scored(backtest):
    scores = backtest.sel(sex="male").mort.evaluate(ages=(55, 89))
    for metric in ("kld", "ex_mafe", "log_rate_mse"):
        assert "ages 55-89" in scores.mort.plot.errors(metric)[0].axes.get_ylabel()

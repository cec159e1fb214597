import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import xmort


def edges(band):
    x, y = band.get_paths()[0].vertices.T
    return np.array([(y[x == at].min(), y[x == at].max()) for at in np.unique(x)]).T


@pytest.mark.parametrize(
    ("options", "summary", "label"),
    [
        ({}, xmort.life_expectancy, "Life expectancy at birth (years)"),
        ({"age": 65}, lambda d: xmort.life_expectancy(d, 65), "Life expectancy at 65 (years)"),
        ({"summary": xmort.median_age}, xmort.median_age, "Median age at death (years)"),
    ],
)
def test_a_fan_has_the_quantiles_of_the_paths(forecast, table, options, summary, label):
    male = forecast.sel(sex="male")
    wide, narrow, point, past = male.mort.plot.fan(**options)
    by_path = summary(male["paths"]).values
    assert_allclose(edges(wide), np.percentile(by_path, [2.5, 97.5], axis=0))
    assert_allclose(edges(narrow), np.percentile(by_path, [10, 90], axis=0))
    assert_allclose(point.get_ydata(), summary(male["point"]))
    assert_array_equal(point.get_xdata(), np.arange(2018, 2030))
    assert_allclose(past.get_ydata(), summary(table.sel(sex="male")))
    assert_array_equal(past.get_xdata(), table["year"])
    assert point.axes.get_ylabel() == label


def test_a_fan_of_a_summary_a_table_or_a_forecast_without_paths(forecast, table):
    summary = forecast.sel(sex="male", level=80).mort.life_expectancy(65)
    band, _ = summary.mort.plot()
    assert_allclose(edges(band), [summary["lower"], summary["upper"]])
    (line,) = table.sel(sex="male").mort.plot.fan()
    assert_allclose(line.get_ydata(), table.sel(sex="male").mort.life_expectancy())
    drawn = forecast.sel(sex="male").drop_vars("paths").mort.plot.fan()
    assert [artist.get_label() for artist in drawn] == ["forecast", "observed"]
    with pytest.raises(xmort.OptionError, match="`age` applies only"):
        summary.mort.plot.fan(age=70)


def test_one_forecast_year_still_shows_its_interval(forecast):
    one = forecast.sel(sex="male", level=95, year=2020)
    bar, point, _ = one.mort.plot.fan()
    expected = one.mort.life_expectancy()
    assert_allclose(bar.get_segments()[0], [[2020, expected["lower"]], [2020, expected["upper"]]])
    assert point.get_marker() == "o"


def test_one_axes_takes_both_sexes_in_two_colours(forecast):
    ax = Figure().subplots()
    drawn = forecast.mort.plot.fan(ax=ax, history=False)
    lines = [artist for artist in drawn if artist.get_label() == "forecast"]
    assert_allclose([line.get_ydata() for line in lines], forecast["point"].mort.life_expectancy())
    assert lines[0].get_color() != lines[1].get_color()
    key = [text.get_text() for text in ax.get_legend().get_texts()]
    assert key == ["female", "male", "forecast", "80% interval", "95% interval"]


def test_deaths_with_their_interval(forecast, table):
    male = forecast.sel(sex="male")
    wide, _, point, past = male.mort.plot.deaths(2020)
    year = male.sel(year=2020, level=95, age=slice(109))
    assert_allclose(edges(wide), [year["lower"], year["upper"]])
    assert_allclose(point.get_ydata(), year["point"])
    assert_allclose(past.get_ydata(), table.sel(sex="male", year=2017)[:-1])
    assert_allclose(male.mort.plot.deaths()[2].get_ydata(), male["point"][-1, :-1])
    assert_allclose(male.sel(year=2020).mort.plot()[2].get_ydata(), year["point"])
    titles = [ax.get_title() for ax in male.mort.plot.deaths([2020, 2025]).axs.flat]
    assert titles == ["male, year 2020", "male, year 2025"]
    with pytest.raises(xmort.OptionError, match="2018-2029"):
        male.mort.plot.deaths(2050)


def test_a_table_without_years_is_drawn_as_deaths(forecast, table):
    cohort = forecast.sel(sex="male", level=80).mort.cohort(1915)
    band, line = cohort.mort.plot()
    assert_allclose(edges(band), [cohort["lower"][:-1], cohort["upper"][:-1]])
    assert_allclose(line.get_ydata(), cohort["point"][:-1])
    undated = table.sel(sex="male", year=2005, drop=True)
    assert_allclose(undated.mort.plot()[0].get_ydata(), undated[:-1])


def test_a_projection_of_life_tables_is_drawn_beside_a_forecast(forecast, table):
    official = xmort.forecast(table, "naive", horizon=20, levels=())["point"].mort.close(100)
    fans = forecast.mort.plot.fan(age=65, beside={"Official": official})
    curves = forecast.mort.plot.deaths(2025, beside={"Official": official})
    for sex, fan, curve in zip(["female", "male"], fans.artists, curves.artists, strict=True):
        own = official.sel(sex=sex)
        assert_allclose(fan[-1].get_ydata(), own.mort.life_expectancy(65)[:12])
        assert_allclose(curve[-1].get_ydata(), own.sel(year=2025)[:-1])
    assert fans.axs[0, 0].get_legend().get_texts()[-1].get_text() == "Official"


def test_a_projection_of_life_expectancy_is_drawn_for_its_own_sex_with_bounds(forecast):
    point = xr.DataArray([82.0, 83.0], {"year": [2022, 2027]})
    official = xr.Dataset({"point": point, "lower": point - 1, "upper": point + 1})
    beside = {"UN": official.assign_coords(age=0, level=95, sex="female")}
    women, men = forecast.mort.plot.fan(beside=beside).artists
    assert_array_equal([line.get_ydata() for line in women[len(men) :]], official.to_dataarray())
    for data, options, cause in [
        (forecast, {"age": 65}, "no `age` that this picture shows"),
        (forecast, {"summary": xmort.modal_age}, "only beside the same"),
        (forecast.sel(sex="male"), {}, "no `sex`"),
    ]:
        with pytest.raises(xmort.OptionError, match=cause):
            data.mort.plot.fan(beside=beside, **options)

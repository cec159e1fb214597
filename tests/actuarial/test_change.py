import inspect
from pathlib import Path

import pandas as pd
import pytest

import xmort
from xmort import OptionError, explain_change

MEMBERS = pd.DataFrame(
    {
        "date_of_birth": ["1945-03-15", "1938-11-20", "1941-06-01"],
        "sex": ["F", "M", "M"],
        "amount": [1e4, 2e4, 5e3],
    }
)
LOW, HIGH = (xmort.TrendModel(long_run_rate=rate) for rate in (0.01, 0.02))


@pytest.fixture(scope="module")
def forecast(usa):
    def made(last_year, model, **options):
        return xmort.forecast(usa.sel(year=slice(1995, last_year)), model, horizon=45, **options)

    return made


@pytest.fixture(scope="module")
def before(forecast):
    data = forecast(2014, LOW, n_draws=20, seed=1)
    return {"data": data, "policies": MEMBERS, "rate": 0.03, "date": "2015-06-30"}


def value(arguments, name="point"):
    valuation = xmort.value_portfolio(**arguments, levels=(), stress=())
    return valuation.get(name, valuation["best_estimate"]).item()


def moved(explained):
    change = explained["change"].to_series()
    return change.index[change.abs() > 1e-6].tolist()


def test_each_step_is_the_difference_of_two_valuations_and_they_add_up(before, forecast):
    last = forecast(2017, HIGH, n_draws=20, seed=2)
    steps = {
        "new data": {"data": forecast(2017, LOW, levels=())},
        "long-run rate": {"data": last},
        "other mortality": {"multiplier": 0.9},
        "interest": {"rate": {1: 0.01, 20: 0.025}},
        "terms": {"frequency": 12},
        "date": {"date": "2018-06-30"},
        "members": {"policies": MEMBERS[:2]},
    }
    after, expected = dict(before), {}
    for step, arguments in steps.items():
        expected[step] = value(after | arguments) - value(after)
        after |= arguments
    explained = explain_change(before, after)
    assert explained["change"].to_series().drop("paths").to_dict() == pytest.approx(expected)
    ends = value(before, "best_estimate"), value(after, "best_estimate")
    assert (explained["before"], explained["after"]) == ends
    assert explained["change"].sum() == pytest.approx(ends[1] - ends[0], rel=1e-12)
    assert explained["value"][-1] == ends[1]


def test_another_seed_moves_only_the_paths(before, forecast):
    after = {"data": forecast(2014, LOW, n_draws=20, seed=2)}
    assert moved(explain_change(before, after)) == ["paths"]


def test_what_was_done_after_the_fit_is_not_called_new_data(before):
    point = before["data"].drop_dims(["path", "level"])
    altered = point.assign(point=xmort.adjust(point["point"], qx_factor=0.9))
    assert moved(explain_change(before | {"data": altered}, {"data": point})) == ["other mortality"]


def test_another_percentage_is_other_mortality(before):
    before = before | {"qx_factor": 0.9}
    explained = explain_change(before, {"qx_factor": 0.8, "age_shift": -1})
    assert moved(explained) == ["other mortality", "paths"]
    basis = before["data"].mort.adjust(qx_factor=0.8, age_shift=-1)
    del before["qx_factor"]
    assert explained["after"] == value(before | {"data": basis}, "best_estimate")


def test_a_forecasts_default_year_is_a_step_of_its_own(forecast):
    old, new = (forecast(year, LOW, levels=()) for year in (2014, 2015))
    by_age = MEMBERS.drop(columns="date_of_birth").assign(age=75)
    explained = explain_change({"data": old, "policies": by_age, "rate": 0.03}, {"data": new})
    assert moved(explained) == ["new data", "date"]


def test_a_base_table_and_a_projected_basis(before, forecast, usa):
    base, new = usa.sel(year=2010), forecast(2017, LOW, levels=())
    before = before | {"data": forecast(2014, LOW, levels=())}
    explained = explain_change(before | {"base": base}, {"data": new, "force": 0.03})
    assert moved(explained) == ["new data", "interest"]
    old, later = (xmort.project(base, each) for each in (before["data"], new))
    whole = explain_change(before | {"data": old}, {"data": later})
    assert whole["change"].sel(step="mortality") == pytest.approx(explained["change"][0].item())


def test_every_argument_of_a_valuation_is_taken(before):
    parameters = inspect.signature(xmort.value_portfolio).parameters
    defaults = {name: p.default for name, p in parameters.items() if p.default is not p.empty}
    plain = before | {"data": before["data"]["point"]}
    assert moved(explain_change(plain, defaults | plain)) == []


def test_mistakes_are_named(before):
    with pytest.raises(OptionError, match="Did you mean 'rate'"):
        explain_change(before, {"rates": 0.02})
    with pytest.raises(OptionError, match="not its result"):
        explain_change(before["data"], before["data"])
    with pytest.raises(OptionError, match=r"the valuation after\. .* row 0"):
        explain_change(before, {"date": "1944-01-01"})


def test_an_adjusted_forecast_is_not_new_data(before):
    after = {"data": before["data"].mort.adjust(qx_factor=0.9)}
    assert moved(explain_change(before, after)) == ["mortality", "paths"]


def test_one_region_of_a_regional_forecast_has_one_step_of_mortality(before, usa):
    tables = usa.sel(year=slice(2000, 2014)).expand_dims(population=["a", "b"])
    model = xmort.RegionalModel(weights=[1, 2])
    region = xmort.forecast(tables, model, horizon=45, levels=()).sel(population="a")
    with pytest.warns(xmort.ForecastWarning, match="one step"):
        explained = explain_change(before | {"data": region}, {"rate": 0.02})
    assert moved(explained) == ["interest"]


def test_an_edited_history_does_not_make_a_factor_new_data(before):
    adjusted = before["data"].mort.adjust(qx_factor=0.8).assign_attrs(history="for the trustees")
    assert moved(explain_change(before, {"data": adjusted})) == ["mortality", "paths"]


def test_slicing_young_ages_off_changes_nothing(before):
    assert moved(explain_change(before, {"data": before["data"].sel(age=slice(50, None))})) == []


def test_nor_does_slicing_observed_years_off(before):
    shorter = before["data"].sel(training_year=slice(2000, None))
    assert moved(explain_change(before, {"data": shorter})) == []


@pytest.mark.filterwarnings("error:All changes of mortality")
def test_a_forecast_in_the_first_format_is_fitted_again():
    saved = xmort.load(Path(__file__).parents[1] / "io/format-1/forecast.nc")
    members = pd.DataFrame({"age": [int(saved.age[-2])], "sex": ["F"], "amount": [1]})
    arguments = {"data": saved, "policies": members, "rate": 0.03, "basis": "period"}
    assert "new data" in explain_change(arguments, {"rate": 0.02}).step

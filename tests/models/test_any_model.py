"""Every model, a user's own included, through the one interface."""

import json
from dataclasses import dataclass

import numpy as np
import pytest
import xarray as xr

import xmort
from xmort.models.presets import PRESETS

# These take a second or more for each fit, so the battery runs on fewer components.
CHEAPER = {"mlfts-arima": xmort.FunctionalModel(forecaster="arima", n_components=1)}


@dataclass(frozen=True)
class Falling(xmort.Fitted):
    training: xmort.Training
    rate: float

    def predict(self, steps):
        ahead = self.training.future_years(steps) - self.training.years[-1]
        rates = self.training.mx[:, -1:] * (1 - self.rate) ** ahead[:, None]
        return self.training.deaths_from_mx(rates)


@dataclass(frozen=True)
class SteadyFall(xmort.Model):
    rate: float = 0.01

    def fit(self, training):
        return Falling(training, self.rate)


def model_of(fitted, **attributes):
    return type("Own", (xmort.Model,), {"fit": lambda _, t: fitted(t, 0.01), **attributes})()


@pytest.mark.parametrize("name", PRESETS)
def test_a_built_in_model_passes_the_battery(name):
    xmort.check_model(CHEAPER.get(name, name))


@pytest.mark.parametrize(
    "model",
    [
        SteadyFall(),
        xmort.Ensemble(["auto", "lee-carter"]),
        xmort.TrendModel(joint_dim=["region", "sex"]),
        xmort.FunctionalModel(joint_dim=("region", "sex")),
    ],
    ids=["own", "ensemble", "trend over two dimensions", "functional over two dimensions"],
)
def test_other_models_pass_the_battery(model):
    xmort.check_model(model)


class Unseeded(Falling):
    def simulate(self, steps, n_draws, streams):
        for mx in self.training.mx[:, [-1] * steps].swapaxes(0, 1):
            noise = np.random.default_rng().normal(0, 0.1, (len(mx), n_draws, 1))
            yield self.training.deaths_from_mx(mx[:, None] * np.exp(noise))


class NeedsEveryYear(Falling):
    def predict(self, steps):
        return np.repeat(self.training.deaths[:, -8:].mean(axis=1, keepdims=True), steps, axis=1)


class Rates(Falling):
    def predict(self, steps):
        return self.training.mx[:, [-1] * steps]


class StopsEarly(Falling):
    def simulate(self, steps, n_draws, streams):
        yield self.training.deaths[:, [-1] * n_draws]


@pytest.mark.parametrize(
    ("model", "complaint"),
    [
        (model_of(Unseeded, simulates=True), "the same for the same seed"),
        (model_of(NeedsEveryYear), "A missing year is accepted"),
        (model_of(Rates), "not a life table"),
        (model_of(StopsEarly, simulates=True), "simulate must yield 3 arrays"),
        (model_of(Falling, simulates=True), "Falling has no simulate"),
        (model_of(lambda *_: None), "must return an xmort.Fitted"),
    ],
    ids=["unseeded", "gaps", "rates", "short", "no simulate", "no fit"],
)
def test_the_battery_names_what_is_wrong(model, complaint):
    with pytest.raises(xmort.ModelError, match=complaint):
        xmort.check_model(model)


def test_a_model_sees_calendar_years_labels_and_counts(usa):
    seen = []

    def remember(training, rate):
        seen.append(training)
        return Falling(training, rate)

    counts = xmort.datasets.simulate_counts(usa.mort.close(100)).expand_dims(region=["north"])
    model = model_of(remember, joint=True, needs_counts=True)
    counts.sel(sex=["male", "female"], year=slice(1994, 2005)).mort.forecast(model, levels=())
    (training,) = seen
    assert training.years.tolist() == list(range(1994, 2006))
    assert training.labels == [{"region": "north", "sex": sex} for sex in ("female", "male")]
    cut = counts.sel(region="north", year=slice(1994, 2005))
    np.testing.assert_array_equal(training.counts, [cut.deaths, cut.exposure])


def test_a_point_forecast_has_the_models_own_rates_and_no_intervals(usa):
    with pytest.warns(xmort.ForecastWarning, match="no intervals for SteadyFall"):
        fc = usa.mort.forecast(SteadyFall(0.02), horizon=4)
    assert not {"lower", "upper", "paths"} & set(fc)
    ages = {"age": slice(0, 109)}
    last = usa.sel(year=2017, drop=True).mort.life_table().mx.sel(ages)
    np.testing.assert_allclose(
        fc.point.sel(year=2021).mort.life_table().mx.sel(ages), last * 0.98**4
    )
    again = usa.mort.forecast(json.loads(fc.attrs["model"]), horizon=4, levels=())
    xr.testing.assert_equal(again.point, fc.point)


def test_beside_other_models_its_intervals_are_missing(usa):
    with pytest.warns(xmort.ForecastWarning, match="no intervals for own,"):
        bt = usa.mort.backtest({"own": SteadyFall(), "auto": "auto"}, horizon=2, n_draws=20, seed=1)
    known = bt.lower.notnull().compute()
    assert known.sel(model="auto").all()
    assert not known.sel(model="own").any()


def test_without_fitted_rates_a_fit_shows_one_step_forecasts(usa):
    parts = usa.mort.fit(SteadyFall(0.02)).sel(age=slice(0, 109))
    rates = usa.mort.life_table().mx.sel(age=slice(0, 109))
    expected = np.log(rates / (0.98 * rates.shift(year=1))).where(rates.year >= 1987)
    np.testing.assert_allclose(parts.residuals, expected, atol=1e-9)


def test_a_model_that_its_record_cannot_rebuild_is_not_rebuilt_otherwise(usa):
    class Hidden(xmort.Model):
        def __init__(self, rate=0.01):
            self._rate = rate

        def fit(self, training):
            return Falling(training, self._rate)

    with pytest.raises(xmort.ModelError, match="Cannot rebuild a Hidden"):
        usa.mort.forecast(Hidden(0.05).to_dict(), levels=())


@pytest.mark.parametrize("model", [xmort.TrendModel, xmort.FunctionalModel])
@pytest.mark.parametrize("joint_dim", ["regoin", ("sex", "regoin")])
def test_a_misspelt_joint_dimension_is_refused(usa, model, joint_dim):
    with pytest.raises(xmort.ModelError, match=r"no `regoin` dimension.*Did you mean 'region'"):
        usa.expand_dims(region=["a", "b"]).mort.forecast(model(joint_dim=joint_dim))


def test_two_joint_dimensions_are_one_stacked_dimension(usa):
    data = xmort.datasets.simulate_counts(usa.mort.close(100).expand_dims(region=["a", "b"]))
    table = xmort.from_counts(data.deaths, data.exposure)
    both = table.mort.forecast(xmort.FunctionalModel(joint_dim=["region", "sex"]), levels=())
    flat = table.stack(member=["region", "sex"], create_index=False).drop_vars(["region", "sex"])
    one = flat.mort.forecast(xmort.FunctionalModel(joint_dim="member"), levels=())
    np.testing.assert_allclose(both.point.values.reshape(one.point.shape), one.point, atol=1e-12)

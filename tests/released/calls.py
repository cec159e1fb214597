"""A wide set of small, seeded calls on the bundled data, whose results each release records.

Add calls freely. Never change one that a release has recorded: its numbers could not be compared.
"""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd
import xarray as xr

import xmort
from xmort import FunctionalModel, PoissonModel, RegionalModel, TrendModel

FEW = {"horizon": 3, "n_draws": 12, "levels": 80, "seed": 1}
CURVE = {1: 0.02, 10: 0.03, 30: 0.035}
YEARS = [2030, 2045]
APC = PoissonModel("apc", ages=(60, 89))
URBAN = {"urban": ["Port", "City"], "rural": ["Hills"]}
# Out of alphabetical order, to notice values that are taken by position.
PEOPLE = xr.DataArray([500e3, 900e3, 60e3], {"population": ["Port", "City", "Hills"]})
BY_SEX = xr.DataArray([0.85, 0.95], {"sex": ["male", "female"]})
AGES_AND_AMOUNTS = pd.DataFrame(
    {"age": [68, 75, 82], "sex": ["F", "M", "F"], "amount": [12_000, 8_000, 15_000]}
)
MEMBERS = pd.DataFrame(
    {
        "Member ID": ["A1", "A2", "A3"],
        "Date of birth": ["15/03/1955", "01/12/1949", "17/06/1958"],
        "Sex": ["F", "M", "M"],
        "Pension": [12_000, 8_000, 15_000],
        "NRA": [60, 65, 65],
        "Spouse %": [50, 50, 0],
    }
)


@cache
def table():
    return xmort.datasets.usa().sel(year=slice(1998, 2017))


@cache
def short():
    """From age 60, with an open group at 90 that keeps its own rate."""
    return table().sel(age=slice(60, None)).mort.close(90)


@cache
def base():
    return table().sel(year=2012)


@cache
def counts():
    return xmort.datasets.simulate_counts(short(), 2_000_000, seed=3)


@cache
def districts():
    columns = short().sel(year=slice(2005, None)).mort.life_table()
    exposure = PEOPLE / 2 * columns["Lx"] / columns["Lx"].sum("age")
    expected = exposure * PEOPLE.copy(data=[1.2, 0.9, 1.0]) * columns["mx"]
    deaths = exposure.copy(data=np.random.default_rng(1).poisson(expected))
    return xr.Dataset({"deaths": deaths, "exposure": exposure}).drop_attrs()


@cache
def district_tables():
    return xmort.from_counts(districts()["deaths"], districts()["exposure"])


@cache
def forecast():
    return table().mort.forecast(horizon=62, n_draws=12, seed=1)


@cache
def short_forecast():
    return short().mort.forecast(horizon=50, n_draws=12, levels=80, seed=2)


@cache
def old_forecast():
    model = TrendModel(long_run_rate=0.015)
    return table().sel(year=slice(2014)).mort.forecast(model, horizon=62, n_draws=12, seed=1)


@cache
def counts_forecast():
    return counts().mort.forecast(APC, **FEW)


@cache
def regional():
    return districts().mort.forecast("regional", **FEW)


@cache
def weighted():
    return district_tables().mort.forecast(RegionalModel(weights=PEOPLE), **FEW)


@cache
def backtest():
    models = {"default": "auto", "paper": "mlfts", "naive": "naive"}
    origins = range(2009, 2017)
    return short().mort.backtest(models, origins=origins, quantities=["e65"], **FEW).compute()


@cache
def basis():
    return base().mort.project(forecast(), base_year=2012, to_year=2079)


@cache
def abridged():
    qx = xr.DataArray([0.05, 0.08, 0.13, 0.2, 0.33, 0.5, 1], {"age": range(60, 95, 5)})
    return xmort.from_qx(qx)


@cache
def five_yearly():
    periods = xmort.datasets.usa().sel(year=slice(1962, 2017, 5), age=slice(60, None))
    return periods.mort.forecast(**FEW | {"horizon": 15})


@cache
def pandemic():
    return xmort.datasets.usa().sel(year=slice(1900, 1922))


@cache
def records():
    random, n = np.random.default_rng(1), 300
    age = random.uniform(60, 90, n)
    days = 365 * random.exponential(100 * np.exp(-0.1 * (age - 58)))
    entry = pd.Timestamp("2014-01-01")
    return pd.DataFrame(
        {
            "date_of_birth": entry - pd.to_timedelta(np.rint(365.25 * age), "D"),
            "sex": random.choice(["F", "M"], n),
            "entry_date": entry,
            "exit_date": entry + pd.to_timedelta(np.rint(np.minimum(days, 1400)), "D"),
            "died": days < 1400,
            "amount": random.lognormal(9, 0.7, n),
        }
    )


def predicted(data, model="auto", **options):
    return lambda: data().mort.forecast(model, **FEW | options)


def tested(data, models, **options):
    return lambda: data().mort.backtest(models, origins=[2014, 2016], **FEW | options)


def call(data, method, *args, **options):
    """``data().mort.method(...)``, later."""
    return lambda: getattr(data().mort, method)(*args, **options)


def exported(data, name, read, **options):
    def run():
        data().mort.export(name, **options)
        return read(name)

    return run


def written(frame, read):
    def run():
        frame().to_csv("input.csv", index=False)
        return read("input.csv")

    return run


def saved(result):
    result().mort.save("result.nc")
    return xmort.load("result.nc")


def counts_frame():
    return districts().to_dataframe().reset_index()[[*districts().dims, "deaths", "exposure"]]


def change(before, after):
    return xmort.explain_change({"policies": AGES_AND_AMOUNTS, "rate": 0.03} | before, after)


def life_tables():
    yield "usa", table
    yield "simulate_counts", counts
    yield "from_qx", abridged
    yield "from_mx", lambda: xmort.from_mx(short().mort.life_table()["mx"])
    yield "from_counts", district_tables
    sources = {"table": table, "short": short, "forecast": short_forecast}
    for label, data in sources.items():
        for method in (
            *("life_table", "median_age", "modal_age", "interquartile_range", "life_disparity"),
            *("gini_lifespan", "gini_concentration", "improvement_rates", "survival_ratios"),
        ):
            yield f"{method}-{label}", call(data, method)
        yield f"life_expectancy-{label}", call(data, "life_expectancy", [60, 85])
        yield f"close-{label}", call(data, "close", 80)
        yield f"decompose-{label}", call(data, "decompose", 2000, 2017, age=65)
    yield "life_table-abridged", call(abridged, "life_table", radix=1000)
    yield "life_table-open_ex", call(short, "life_table", ax=0.5, open_ex=4.0)
    yield "life_expectancy-birth", call(forecast, "life_expectancy")
    yield "life_expectancy-backtest", call(backtest, "life_expectancy", 65)
    yield "extend-table", call(short, "extend", to_age=110)
    yield "extend-forecast", call(counts_forecast, "extend", to_age=105, fit_from=75)
    yield "ungroup", call(abridged, "ungroup")
    yield "interpolate_years", call(five_yearly, "interpolate_years")
    yield "decompose-sexes", call(base, "decompose", "male", "female", dim="sex")
    yield "decompose-future", call(forecast, "decompose", 2017, 2040)
    for name in ("cdf", "cloglog", "clr", "clr-weighted", "alpha", "log-rate"):
        yield f"transform-{name}", call(short, "transform", name)
        yield f"inverse_transform-{name}", call(call(short, "transform", name), "inverse_transform")


def cohorts():
    yield "forecast", call(forecast, "cohort", 1955)
    yield "from_age", call(short_forecast, "cohort", 1945, from_age=65)
    yield "life_table", call(call(forecast, "cohort", 1955), "life_table")
    yield "life_expectancy", call(forecast, "life_expectancy", 65, basis="cohort")
    yield "observed_first", call(short_forecast, "life_expectancy", 65, basis="cohort", year=2010)


def forecasts():
    yield "auto", forecast
    yield "auto-short", short_forecast
    yield "auto-five_yearly", five_yearly
    yield "auto-one_sex", predicted(lambda: short().sel(sex="male"))
    yield "auto-gap", predicted(lambda: short().drop_sel(year=2005))
    yield "auto-lazy", predicted(lambda: short().chunk())
    yield "auto-point", predicted(short, levels=())
    yield "auto-no_paths", predicted(short, keep_paths=False)
    yield "auto-settings", predicted(short, TrendModel(damping=0.5, long_run_rate=0.01))
    yield "mlfts-all_ages", predicted(table, "mlfts")
    for name in (
        *("ufts", "mfts", "mlfts", "clr", "mlfts-evr", "mlfts-arima", "clr-centred"),
        *("lee-carter", "lee-carter-coda", "naive"),
    ):
        yield name, predicted(short, name)
    recent = FunctionalModel("cloglog", n_components=2, forecaster="ar", half_life=10)
    yield "cloglog", predicted(short, replace(recent, jump_off="observed", window=15))
    alpha = FunctionalModel(xmort.AlphaTransform(0.3), n_components=2, forecaster="drift")
    yield "alpha", predicted(short, alpha)
    yield "year_weights", predicted(short, "mlfts", year_weights={2009: 0, 2010: 0.5})
    yield "outliers", predicted(pandemic, "lee-carter", outliers="auto")
    yield "shock", predicted(lambda: pandemic().sel(year=slice(1918)))
    yield "ensemble", predicted(short, xmort.Ensemble(["auto", "lee-carter"], [0.7, 0.3]))
    yield "ensemble-backtest", predicted(short, xmort.Ensemble(["auto", "naive"], "backtest"))
    for name in ("mlfts", "lee-carter"):
        yield f"fit-{name}", call(short, "fit", name)
    with_gap = predicted(lambda: short().drop_sel(year=2005), "mlfts")
    yield "diagnose", lambda: ["2005" in note for note in with_gap().mort.diagnose()]


def of_counts():
    yield "apc", counts_forecast
    for name in (
        *("auto", "mlfts", "lee-carter-poisson", "cbd", "m7", "plat", "renshaw-haberman"),
        *("li-lee", "hyndman-ullah", "product-ratio"),
    ):
        yield name, predicted(counts, name)
    settings = PoissonModel("plat", ages=(62, 85), window=15, jump_off="observed", clip_cohorts=3)
    yield "settings", predicted(counts, settings, year_weights={2015: 0.5})
    yield "bootstrap", predicted(counts, PoissonModel(ages=(60, 89), n_bootstrap=4))
    for form in ("lee-carter", "apc", "m7"):
        yield f"fit-{form}", call(counts, "fit", PoissonModel(form, ages=(60, 89)))


def regions():
    yield "counts", regional
    yield "weights", weighted
    yield "independent", predicted(districts)
    yield "noise", predicted(districts, RegionalModel(model="lee-carter", sampling_noise=True))
    pooled = FunctionalModel(joint_dim=("population", "sex"), n_components=2, forecaster="drift")
    yield "pooled", predicted(districts, pooled)
    yield "fit", call(districts, "fit", "regional")
    yield "life_expectancy", call(regional, "life_expectancy", 65)


def totals():
    yield "counts", call(districts, "aggregate")
    yield "counts-groups", call(districts, "aggregate", groups=URBAN)
    yield "tables", call(district_tables, "aggregate", weights=PEOPLE)
    yield "forecast", call(regional, "aggregate")
    yield "forecast-groups", call(regional, "aggregate", groups=URBAN)
    yield "forecast-sex", call(regional, "aggregate", "sex")
    yield "forecast-everyone", call(regional, "aggregate", ["population", "sex"])
    yield "forecast-twice", call(call(regional, "aggregate"), "aggregate", "sex")
    yield "weights", call(weighted, "aggregate")
    yield "sexes", call(counts_forecast, "aggregate", "sex")
    yield "sexes-weights", call(short_forecast, "aggregate", "sex", weights=BY_SEX)
    yield "independent", call(predicted(districts), "aggregate")
    yield "backtest", call(tested(districts, "regional"), "aggregate")


def backtests():
    yield "tables", backtest
    yield "counts", tested(counts, {"apc": APC, "auto": "auto"})
    yield "window", tested(short, "lee-carter", window=10, levels=())
    yield "regional", tested(districts, "regional")
    yield "evaluate", call(backtest, "evaluate")
    yield "evaluate-ages", call(backtest, "evaluate", ages=(65, 84), common_cases=True)
    yield "evaluate-counts", call(tested(counts, "auto"), "evaluate")
    yield "compare_models", call(backtest, "compare_models", baseline="paper")
    yield "compare_models-over", call(backtest, "compare_models", metric="log_rate_mse", over="sex")
    yield "score_forecast", lambda: xmort.score_forecast(old_forecast(), table())
    yield (
        "score_forecast-point",
        lambda: xmort.score_forecast(old_forecast()["point"], table(), ages=(55, 89)),
    )
    yield "compare_forecasts", lambda: xmort.compare_forecasts(old_forecast(), forecast())


def bases():
    target = xr.DataArray([[83.0, 84.5], [78.5, 80.5]], {"sex": ["female", "male"], "year": YEARS})
    yield "align-forecast", call(forecast, "align", target)
    yield "align-short", call(short_forecast, "align", {2030: 22.0}, age=65)
    yield "align-table", call(base, "align", 20.0, age=65)
    yield "variants", call(forecast, "variants")
    yield "variants-named", call(short_forecast, "variants", {"short": 10, "long": 90}, age=65)
    yield "adjust", call(base, "adjust", qx_factor=0.95, age_shift=-1)
    yield "adjust-sexes", call(short, "adjust", qx_factor={"female": 0.9, "male": 0.85})
    yield "adjust-bands", call(base, "adjust", qx_factor={60: 0.8, 75: 0.9, 90: 1})
    yield "adjust-forecast", call(short_forecast, "adjust", qx_factor=BY_SEX)
    yield "adjust-counts_forecast", call(counts_forecast, "adjust", qx_factor=0.9)
    yield "splice", lambda: xmort.splice(base().mort.adjust(qx_factor=0.8), base(), age=62)
    yield "improvement_scale", call(forecast, "improvement_scale")
    yield "project-rate", call(base, "project", 0.0125, base_year=2012, to_year=2060)
    yield "project-forecast", basis
    scale = call(forecast, "improvement_scale")
    yield "project-scale", lambda: base().mort.project(scale(), base_year=2012, to_year=2090)


def prices():
    annuity = partial(call, forecast, "annuity")
    yield "annuity", annuity([60, 65], term=[10, None], rate=[0.01, 0.03])
    yield "annuity-monthly", annuity(65, rate=0.03, timing="due", frequency=12, growth=0.02)
    yield "annuity-woolhouse", annuity(65, rate=0.03, frequency=12, fractional="woolhouse")
    yield "annuity-curve", annuity(60, deferral=5, rate=CURVE)
    yield "annuity-stress", annuity(65, force=0.03, multiplier=BY_SEX, qx_stress=0.8)
    for status in ("joint", "last_survivor"):
        couple = {"partner_age": 62, "partner_sex": "opposite", "status": status}
        yield f"annuity-{status}", annuity(65, rate=0.03, **couple)
        yield f"insurance-{status}", call(forecast, "insurance", 65, rate=0.03, **couple)
    yield "annuity-period", call(table, "annuity", 65, rate=0.03, year=2017, basis="period")
    yield "annuity-short", call(short_forecast, "annuity", 70, rate=0.03, year=2015)
    yield "annuity-basis", call(basis, "annuity", 65, rate=0.04, year=2021)
    yield "insurance", call(forecast, "insurance", 60, term=[10, None], rate=0.03)
    yield "insurance-deferred", call(short_forecast, "insurance", 70, deferral=5, force=0.02)


def portfolios():
    value = partial(call, forecast, "value_portfolio")
    dated = {"date": "2020-06-30", "frequency": 12, "growth": 0.025}
    yield "ages", value(AGES_AND_AMOUNTS, rate=0.03)
    yield "dates", value(MEMBERS, rate=CURVE, qx_stress=0.8, **dated)
    yield "deaths", value(MEMBERS, rate=0.04, individual_deaths=True, seed=1, **dated)
    yield "basis", call(basis, "value_portfolio", MEMBERS, rate=0.04, **dated)
    period = {"rate": 0.03, "basis": "period", "year": 2017}
    yield "period", call(table, "value_portfolio", AGES_AND_AMOUNTS, **period)
    risk = {"rate": 0.03, "n_draws": 10, "levels": 80, "seed": 1}
    yield "one_year_risk", lambda: xmort.one_year_risk(short(), AGES_AND_AMOUNTS, **risk)
    yield (
        "one_year_risk-base",
        lambda: xmort.one_year_risk(table(), AGES_AND_AMOUNTS, base=base(), qx_factor=0.9, **risk),
    )
    yield (
        "one_year_risk-counts",
        lambda: xmort.one_year_risk(counts(), AGES_AND_AMOUNTS, model=APC, **risk),
    )
    after = {"policies": AGES_AND_AMOUNTS[:2], "rate": CURVE, "growth": 0.01, "year": 2021}
    yield (
        "explain_change",
        lambda: change({"data": old_forecast(), "year": 2020}, after | {"data": forecast()}),
    )
    yield (
        "explain_change-adjusted",
        lambda: change({"data": forecast()}, {"data": forecast().mort.adjust(qx_factor=0.8)}),
    )
    yield (
        "explain_change-base",
        lambda: change(
            {"data": old_forecast(), "base": base(), "year": 2020},
            {"data": forecast(), "qx_factor": 0.9},
        ),
    )


def experience():
    yield "table", lambda: xmort.experience(records(), base())
    yield "years", lambda: xmort.experience(records(), table(), bands=[60, 75], level=90)
    yield "basis", lambda: xmort.experience(records(), basis(), start="2015-01-01")


def files():
    yield "read", exported(short, "table.csv", xmort.read)
    yield "read-wide", exported(counts_forecast, "table.xlsx", xmort.read, layout="wide")
    yield "read_table", exported(call(short, "life_table"), "columns.csv", xmort.read_table)
    yield "inspect", exported(short, "table.csv", lambda file: xmort.inspect(file).table)
    yield "read_counts", written(counts_frame, xmort.read_counts)
    scale = call(short_forecast, "improvement_scale")
    yield "read_improvements", exported(scale, "scale.csv", xmort.read_improvements, layout="wide")
    spot = {"Maturity": ["6M", "10Y", "30Y"], "Spot rate (%)": [2.1, 2.9, 3.2]}
    yield "read_curve", written(lambda: pd.DataFrame(spot), xmort.read_curve)
    yield "read_policies", written(lambda: AGES_AND_AMOUNTS, xmort.read_policies)
    yield "export-table", exported(short, "table.csv", pd.read_csv)
    yield "export-forecast", exported(counts_forecast, "forecast.csv", pd.read_csv)
    price = call(forecast, "annuity", [60, 65], rate=0.03)
    yield "export-price", exported(price, "price.csv", pd.read_csv)
    yield "load", partial(saved, weighted)


AREAS = {
    "tables": life_tables,
    "cohorts": cohorts,
    "models": forecasts,
    "counts": of_counts,
    "regions": regions,
    "totals": totals,
    "backtests": backtests,
    "bases": bases,
    "prices": prices,
    "portfolios": portfolios,
    "experience": experience,
    "files": files,
}
# Those of "files" write in the current folder.
CALLS = {f"{area}:{name}": run for area, calls in AREAS.items() for name, run in calls()}

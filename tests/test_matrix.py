"""Every producer of a result, through each harmless edit, into every consumer.

The numbers must be those of the result as it was made, and only what makes no sense is refused.
A new public function joins by one line in PRODUCERS or CONSUMERS.
"""

import functools
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xmort

pytestmark = pytest.mark.filterwarnings("ignore::xmort.XmortWarning")
DRAWS = {"n_draws": 12, "seed": 1, "levels": (50, 90)}
MEMBERS = pd.DataFrame({"age": [70, 82], "sex": ["male", "female"], "amount": [2, 3], "term": 6})


def usa():
    """It closes early, so that the open group's own rate matters."""
    return xmort.datasets.usa().sel(year=slice(2002, 2017), age=slice(60, None)).mort.close(95)


def counts():
    mx = made("table").mort.life_table().mx.reset_coords(drop=True).drop_attrs()
    exposure = xr.ones_like(mx) * 1e4 * (100 - mx.age)
    exposure = exposure * xr.DataArray([1.5, 1], {"sex": ["female", "male"]})
    deaths = exposure.copy(data=np.random.default_rng(0).poisson(mx * exposure).astype(float))
    return xr.Dataset({"deaths": deaths, "exposure": exposure})


def regions():
    """Unequal in size and in mortality, so that weights that are taken by position show."""
    sizes = xr.DataArray([1, 0.3, 0.1], {"population": ["A", "B", "C"]})
    parts = made("counts") * sizes
    expected = parts.deaths * sizes.copy(data=[1, 1.2, 0.8])
    return parts.assign(deaths=expected.copy(data=np.random.default_rng(1).poisson(expected) * 1.0))


def causes():
    shares = xr.DataArray([0.2, 0.3, 0.5], {"cause": ["Neoplasms", "Circulatory", "Other"]})
    return made("counts").assign(deaths=made("counts").deaths * shares)


def base():
    return made("table").sel(year=2015).mort.adjust(qx_factor=0.9)


# What each is, which decides the consumers that must take it, and how it is made.
PRODUCERS = {
    "table": ("years", usa),
    "counts": ("years", counts),
    "regions": ("years", regions),
    "causes": ("causes", causes),
    "early": ("forecast", lambda: made("counts").sel(year=slice(2014)).mort.forecast(horizon=15, **DRAWS)),
    "timeline": ("years", lambda: made("forecast").mort.timeline()),
    "variants": ("tables", lambda: made("forecast").mort.variants(age=65)),
    "fitted rates": ("years", lambda: xmort.from_mx(made("counts").mort.fit("apc").fitted_mx)),
    "forecast": ("forecast", lambda: made("table").mort.forecast(horizon=12, **DRAWS)),
    "poisson": ("forecast", lambda: made("counts").mort.forecast("lee-carter", horizon=12, **DRAWS)),
    "regional": ("forecast", lambda: made("regions").mort.forecast("regional", horizon=12, **DRAWS)),
    "total": ("forecast", lambda: made("regional").mort.aggregate("population")),
    "aligned": ("forecast", lambda: made("poisson").mort.align({2025: 21}, age=65)),
    "aligned regions": ("forecast", lambda: made("regional").mort.align({2025: 21}, age=65)),
    "regional variants": ("tables", lambda: made("regional").mort.variants(age=65)),
    "tied regions": ("forecast", lambda: xmort.from_counts(made("regions").deaths, made("regions").exposure).mort.forecast(xmort.RegionalModel(whole=made("table")), horizon=12, **DRAWS)),
    "adjusted": ("forecast", lambda: made("forecast").mort.adjust(qx_factor=0.8)),
    "extended": ("forecast", lambda: made("poisson").mort.extend(100)),
    "spliced": ("forecast", lambda: xmort.splice(made("adjusted"), made("forecast"), 75)),
    "basis": ("basis", lambda: base().mort.project(made("forecast"), to_year=2029)),
    "scale with risk": ("basis", lambda: base().mort.project(0.01, to_year=2029, risk=made("forecast"))),
    "graduated": ("tables", lambda: made("counts").mort.graduate(["age", "year"], smoothing=100).point),
    "cohort": ("cohort", lambda: made("forecast").mort.cohort(1930, from_age=75)),
    "backtest": ("backtest", lambda: made("counts").mort.backtest(["auto", "naive"], horizon=3, quantities="e65", **DRAWS).compute()),
}  # fmt: skip
MAIN_PRODUCERS = ["table", "counts", "forecast", "cohort", "backtest"]

FORECASTS = ("forecast", "basis")
DATED = ("years", "tables", *FORECASTS)
CURVES = (*DATED, "cohort", "backtest")
LIVES = (*DATED, "cohort")


def last_year(data):
    return {"year": ends(data)[1] - 6} if "year" in data.coords else {}


def ends(data):
    years = data.coords.get("year", [2000])
    return int(np.min(years)), int(np.max(years))


def third_years(data):
    return np.ravel(data.coords.get("year", [])) % 3 == 0


def exported(data):
    with tempfile.TemporaryDirectory() as folder:
        xmort.export(data, Path(folder, "out.csv"))
        rows = pd.read_csv(Path(folder, "out.csv"))
    return xr.DataArray(np.sort(rows.get("qx", rows.get("deaths"))))


# What each must take, and how it is called.
CONSUMERS = {
    "life_expectancy": (CURVES, lambda x: x.mort.life_expectancy([80, 90])),
    "life_table": (CURVES, lambda x: x.mort.life_table()[["qx", "ex"]]),
    "modal_age": (CURVES, xmort.modal_age),
    "median_age": (CURVES, xmort.median_age),
    "interquartile_range": (CURVES, xmort.interquartile_range),
    "life_disparity": (CURVES, xmort.life_disparity),
    "gini_lifespan": (CURVES, xmort.gini_lifespan),
    "gini_concentration": (CURVES, xmort.gini_concentration),
    "survival_ratios": (CURVES, xmort.survival_ratios),
    "standardised_rate": (CURVES, xmort.standardised_rate),
    "abridge": (CURVES, xmort.abridge),
    "without_cause": (("causes",), lambda x: x.mort.without_cause("Neoplasms")),
    "decompose by cause": (("causes",), lambda x: x.mort.decompose(*ends(x), age=65)),
    "aggregate causes": (("causes",), lambda x: x.mort.aggregate("cause")),
    "excess_deaths": (("causes",), lambda x: x.mort.aggregate("cause").mort.excess_deaths(made("early"))),
    "close": (CURVES, lambda x: x.mort.close(90)),
    "extend": (CURVES, lambda x: x.mort.extend(105)),
    "ungroup": (CURVES, xmort.ungroup),
    "adjust": (CURVES, lambda x: x.mort.adjust(qx_factor={"male": 0.9, "female": 1.1})),
    "aggregate": (CURVES, lambda x: x.mort.aggregate("sex")),
    "export": (CURVES, exported),
    "decompose": (DATED, lambda x: x.mort.decompose(*ends(x), age=65)),
    "improvement_rates": (DATED, xmort.improvement_rates),
    "interpolate_years": (DATED, lambda x: x.isel(year=third_years(x), missing_dims="ignore").mort.interpolate_years()),
    "align": (DATED, lambda x: x.mort.align(19, age=65)),
    "cohort": (DATED, lambda x: x.mort.cohort(ends(x)[1] - int(x.age.max()), from_age=88)),
    "timeline": (LIVES, xmort.timeline),
    "splice": (LIVES, lambda x: xmort.splice(x.mort.adjust(qx_factor=0.5), x, 85)),
    "annuity": (LIVES, lambda x: x.mort.annuity(80, 6, rate=0.03, **last_year(x))),
    "insurance": (LIVES, lambda x: x.mort.insurance(80, 6, rate=0.03, **last_year(x))),
    "endowment": (LIVES, lambda x: x.mort.endowment(80, 6, rate=0.03, **last_year(x))),
    "premium": (LIVES, lambda x: x.mort.premium(80, 6, rate=0.03, **last_year(x))),
    "reserve": (LIVES, lambda x: x.mort.reserve(80, 6, duration=[2, 4], rate=0.03, **last_year(x))),
    "value_portfolio": (FORECASTS, lambda x: x.mort.value_portfolio(members(x), rate=0.03, levels=50)),
    "variants": (FORECASTS, lambda x: x.mort.variants(age=65)),
    "diagnose": ((*FORECASTS, "backtest"), lambda x: xr.DataArray(len(x.mort.diagnose()))),
    "improvement_scale": (FORECASTS, xmort.improvement_scale),
    "project": (("forecast",), lambda x: base().mort.project(x, to_year=2029)),
    "risk": (("forecast",), lambda x: base().mort.project(0.01, to_year=2029, risk=x)),
    "graduate": (("years",), lambda x: xmort.graduate(x if isinstance(x, xr.Dataset) else made("counts").sel(age=slice(89)), smoothing=100, standard=x)),
    "mp_scale": (("years",), lambda x: x.mort.mp_scale(xr.DataArray(np.ones((30, 100)), {"year": range(2000, 2030), "age": range(100)}))),
    "compare_forecasts": (("forecast",), lambda x: xmort.compare_forecasts(x, x, quantities="e65", term=5)),
    "score_forecast": (("forecast",), lambda x: x.mort.score_forecast(x.mort.adjust(qx_factor=1.1).mort.timeline())),
    "transform": (("years", "tables"), xmort.transform),
    "fit": (("years",), lambda x: x.mort.fit("naive")[["fitted_mx"]]),
    "forecast": (("years",), lambda x: x.mort.forecast(horizon=3, **DRAWS)),
    "backtest": (("years",), lambda x: x.mort.backtest("naive", horizon=2, levels=())),
    "evaluate": (("backtest",), xmort.evaluate),
    "compare_models": (("backtest",), lambda x: x.mort.compare_models(baseline="naive")),
}  # fmt: skip
# `save` is one of the edits, and these take curves, give pictures or simulate many fits.
TESTED_ELSEWHERE = {"save", "inverse_transform", "plot", "one_year_risk"}


def members(data):
    return MEMBERS.assign(population=["A", "C"]) if "population" in data.dims else MEMBERS


def along(data):
    return next(dim for dim in ("year", "origin", "sex") if dim in data.dims)


def concatenated(data):
    dim = along(data)
    parts = [data.isel({dim: slice(1)}), data.isel({dim: slice(1, None)})]
    options = {"data_vars": "all"} if isinstance(data, xr.Dataset) else {}
    return xr.concat(parts, dim, coords="different", compat="equals", **options)


def rejoined(data):
    """From single labels, with every coordinate copied for each."""
    options = {"data_vars": "all"} if isinstance(data, xr.Dataset) else {}
    return xr.concat([data.sel(sex=sex) for sex in data.sex.values], "sex", coords="all", **options)


def unstacked(data):
    return data.stack(cell=list(dict.fromkeys([along(data), "sex", "age"]))).unstack("cell")


def labelled(data):
    dim = along(data)
    return data.assign_coords(place=(dim, np.arange(data.sizes[dim])), band=data.age // 10)


def saved(data):
    with tempfile.TemporaryDirectory() as folder:
        xmort.save(data, Path(folder, "result.nc"))
        return xmort.load(Path(folder, "result.nc"))


EDITS = {
    "reversed": lambda x: x.isel(dict.fromkeys(x.dims, slice(None, None, -1))),
    "transposed": lambda x: x.transpose(*list(x.dims)[::-1]),
    "chunked": lambda x: x.chunk({"sex": 1, "age": 30}),
    "where": lambda x: x.where(x[along(x)].notnull()),
    "float32": lambda x: x.astype("float32"),
    "concat": concatenated,
    "rejoined": rejoined,
    "unstacked": unstacked,
    "labelled": labelled,
    "saved": saved,
    "drop_attrs": lambda x: x.drop_attrs(),
}
# Without its attributes a result has no recipe, which these read.
NEED_RECIPE = {"improvement_scale", "project", "diagnose"}
ROUNDING = {"atol": 2e-5, "rtol": 2e-4}


@functools.cache
def made(producer):
    with warnings.catch_warnings(action="ignore", category=xmort.XmortWarning):
        return PRODUCERS[producer][1]()


@functools.cache
def expected(producer, consumer):
    return numbers(CONSUMERS[consumer][1](made(producer)))


def numbers(result):
    """The numeric variables, sorted by their labels."""
    result = result.compute()
    if isinstance(result, xr.DataArray):
        result = result.to_dataset(name="value")
    result = result.reset_coords([name for name in result.coords if "open_factor" in name])
    result = result.reset_coords(drop=True).sortby(list(result.indexes))
    # These are digests of the labels and the attributes, and only their equality has a meaning.
    result = result.drop_vars(["simulation_id", "recipe_id"], errors="ignore")
    return {n: v.transpose(*sorted(v.dims)) for n, v in result.items() if v.dtype.kind in "fiub"}


def consumers_of(producer):
    return [name for name, (takes, _) in CONSUMERS.items() if PRODUCERS[producer][0] in takes]


def check(producer, edited, consumers, tolerance):
    faults = []
    for consumer in consumers:
        try:
            wanted, found = expected(producer, consumer), numbers(CONSUMERS[consumer][1](edited))
            assert found.keys() >= wanted.keys()
            for name, values in wanted.items():
                assert found[name].dims == values.dims, name
                np.testing.assert_allclose(found[name], values, **tolerance, err_msg=name)
        except Exception as error:
            faults.append(f"{consumer}: {type(error).__name__}: {str(error)[:400]}")
    assert not faults, "\n".join(faults)


@pytest.mark.study
@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize("producer", PRODUCERS)
def test_an_edit_changes_no_number(producer, edit):
    consumers = [c for c in consumers_of(producer) if edit != "drop_attrs" or c not in NEED_RECIPE]
    tolerance = ROUNDING if edit == "float32" else {"atol": 1e-9, "rtol": 1e-7}
    check(producer, EDITS[edit](made(producer)), consumers, tolerance)


@pytest.mark.parametrize(
    "producer",
    [p if p in MAIN_PRODUCERS else pytest.param(p, marks=pytest.mark.study) for p in PRODUCERS],
)
def test_nor_do_the_edits_together(producer):
    edited = made(producer)
    for edit in ("concat", "where", "reversed", "transposed", "float32", "saved"):
        edited = EDITS[edit](edited)
    check(producer, edited, consumers_of(producer), ROUNDING)


@pytest.mark.parametrize("producer", MAIN_PRODUCERS)
def test_anything_else_is_answered_or_refused_but_never_crashes(producer):
    crashes = []
    for consumer in sorted(CONSUMERS.keys() - consumers_of(producer)):
        try:
            CONSUMERS[consumer][1](made(producer))
        except xmort.XmortError:
            continue
        except Exception as error:
            crashes.append(f"{consumer}: {error!r}")
    assert crashes == []


def test_every_method_is_in_the_matrix():
    methods = {name for name in dir(made("table").mort) if not name.startswith("_")}
    assert methods - CONSUMERS.keys() == TESTED_ELSEWHERE

"""The design of Shang and Haberman's study, and its tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xmort.actuarial.pricing import annuity
from xmort.core.labels import year_step
from xmort.errors import OptionError, TableError, no_warnings
from xmort.evaluation.backtesting import backtest
from xmort.evaluation.scoring import evaluate
from xmort.evaluation.vintages import why_no_price
from xmort.forecasting.diagnostics import gap_notes, status_notes, warn_of
from xmort.forecasting.forecast import forecast
from xmort.forecasting.series import Series
from xmort.models.fitting import bootstrap_reach, bootstrap_years
from xmort.models.presets import PRESETS
from xmort.validation import whole_number

MODELS = ("ufts", "mfts", "mlfts", "clr")
SEXES = ["female", "male"]
FIRST_AGE, LAST_AGE = 60, 110
_SUFFIXES = {"6": "", "evr": "-evr"}
PAPER_YEARS = 48
_MOST_STEPS = 16
_LONG_HORIZON = 50
_TERMS = range(5, 35, 5)
_KEPT = "The study keeps it, because the paper uses {} for {}."


class ErrorTable(NamedTuple):
    """One of the paper's tables of errors."""

    name: str
    caption: str
    metrics: tuple[str, str]
    components: tuple[str, ...]


class PriceTable(NamedTuple):
    """One of the paper's grids of annuity prices."""

    name: str
    caption: str
    force: float


_DEATHS, _EXPECTANCY = ("kld_x100", "jsd_x100"), ("ex_rmsfe", "ex_mafe")
_AT_80, _AT_95 = ("interval_score_80", "cpd_80"), ("interval_score_95", "cpd_95")
_BY_RATIO = "components chosen by eigenvalue ratio"
TABLES: tuple[ErrorTable | PriceTable, ...] = (
    ErrorTable("point_errors_k6", "Errors of deaths, six components", _DEATHS, ("6",)),
    ErrorTable(
        "life_expectancy_k6", "Errors of life expectancy, six components", _EXPECTANCY, ("6",)
    ),
    ErrorTable("intervals_80_k6", "80% intervals, six components", _AT_80, ("6",)),
    PriceTable("annuities_0.25_percent", "Annuity prices at a force of interest of 0.25%", 0.0025),
    ErrorTable("point_errors_evr", f"Errors of deaths, {_BY_RATIO}", _DEATHS, ("evr",)),
    ErrorTable(
        "life_expectancy_evr", f"Errors of life expectancy, {_BY_RATIO}", _EXPECTANCY, ("evr",)
    ),
    ErrorTable("intervals_80_evr", f"80% intervals, {_BY_RATIO}", _AT_80, ("evr",)),
    ErrorTable("intervals_95", "95% intervals, both choices of components", _AT_95, ("6", "evr")),
    PriceTable("annuities_3_percent", "Annuity prices at a force of interest of 3%", 0.03),
)


@dataclass(frozen=True)
class Study:
    """The data, the backtest's errors, and the two forecasts that the paper shows."""

    table: xr.DataArray
    origins: list[int]
    errors: xr.Dataset
    implausible: xr.DataArray
    short: xr.Dataset
    long: xr.Dataset
    cautions: list[str]
    n_draws: int
    seed: int

    @classmethod
    def run(cls, table: xr.DataArray, n_years: int | None, n_draws: int, seed: int) -> "Study":
        table = _two_sexes(table, n_years)
        years, step = table["year"].values, year_step(table)
        # The first origin must leave the bootstrap enough errors at the longest horizon.
        steps = min(_MOST_STEPS, bootstrap_reach(len(years)) // 2)
        if steps < 1:
            raise OptionError(
                f"The study needs at least {bootstrap_years(1) + 1} years of both sexes, to train "
                f"on and to test on, and there are {len(years)}."
            )
        origins = years[-1 - steps : -1].tolist()
        tested = backtest(
            table,
            [model + suffix for suffix in _SUFFIXES.values() for model in MODELS],
            origins=origins,
            horizon=steps * step,
            levels=(80, 95),
            n_draws=n_draws,
            uncertainty="bootstrap",
            seed=seed,
        ).compute()
        # The design is fixed, so the usual advice to try another model could not be followed.
        with no_warnings():
            short = forecast(table, "ufts", horizon=max(_MOST_STEPS, step), levels=())
            long = forecast(table, "mlfts", horizon=_LONG_HORIZON, levels=())
        gaps = gap_notes(table)
        on_short = status_notes(short["status"], advice=_KEPT.format("ufts", "figures 5 and 6"))
        on_long = status_notes(long["status"], advice=_KEPT.format("mlfts", "its annuity prices"))
        warn_of(gaps, dict.fromkeys(on_short + on_long))
        return cls(
            table,
            origins,
            _as_tabled(evaluate(tested.drop_vars("status"))),
            tested["status"] != 0,
            short,
            long,
            gaps + on_long,
            n_draws,
            seed,
        )

    def error_table(self, design: ErrorTable) -> pd.DataFrame:
        """A row for each horizon and for their mean, and a column for each model and metric."""
        errors = self.errors.sel(components=list(design.components))
        means = errors.mean("horizon", skipna=False).expand_dims(horizon=["mean"])
        labels = [str(horizon) for horizon in errors["horizon"].values]
        errors = xr.concat([errors.assign_coords(horizon=labels), means], "horizon")
        columns = {
            f"{model}_{metric}": errors[metric].sel(model=model, drop=True)
            for model in MODELS
            for metric in design.metrics
        }
        return _frame(columns, ["components", "sex", "horizon"])

    def mean_errors(self) -> pd.DataFrame:
        """A row for each choice of components, sex and model, and a column for each metric."""
        means = self.errors.mean("horizon", skipna=False)
        return means.to_dataframe(dim_order=["components", "sex", "model"])

    def price_table(self, design: PriceTable) -> pd.DataFrame:
        """Every row follows the cohort that is 60 in the first forecast year, as the paper's do."""
        if reason := why_no_price(self.long):
            raise OptionError(reason)
        ages = [age for age in range(FIRST_AGE, LAST_AGE, 5) if age in self.long["age"]]
        if not ages:
            raise OptionError(f"The table has none of the ages {FIRST_AGE} to {LAST_AGE - 5}.")
        age = xr.DataArray(ages, {"age": ages})
        year = self.long["origin"].item() + 1 + age - FIRST_AGE
        columns = {}
        for term in _TERMS:
            prices = annuity(self.long["point"], age, term, force=design.force, year=year)
            columns[f"term_{term}"] = prices.reset_coords(drop=True).where(age + term <= LAST_AGE)
        return _frame({"purchase_year": year, **columns}, ["sex", "age"])


def _two_sexes(table: xr.DataArray, n_years: int | None) -> xr.DataArray:
    table = Series.parse(table, [PRESETS[model] for model in MODELS]).table.to_xarray()
    sexes = np.ravel(table["sex"].values).tolist() if "sex" in table.coords else []
    if not set(SEXES) <= set(sexes):
        raise TableError(
            "The study needs a female and a male life table, and these data have "
            f"{'only ' + ', '.join(sexes) if sexes else 'no sex'}."
        )
    others = [dim for dim in table.dims if dim not in ("sex", "year", "age")]
    if several := [dim for dim in others if table.sizes[dim] > 1]:
        raise TableError(
            f"The study is of one population, and `{several[0]}` has {table.sizes[several[0]]}: "
            f"{', '.join(map(str, table[several[0]].values[:5]))}. Select one."
        )
    table = table.squeeze(others).sel(sex=SEXES).compute()
    shared = table["year"].values[table.notnull().all(["sex", "age"]).values]
    if not shared.size:
        raise TableError("The female and the male life table have no year in common.")
    table = table.sel(year=slice(shared[0], shared[-1]))
    if n_years is None:
        return table
    return table.isel(year=slice(-whole_number("n_years", n_years, error=OptionError), None))


def _as_tabled(errors: xr.Dataset) -> xr.Dataset:
    """The paper's metrics on its scales, by model and choice of components."""
    tabled = errors[list(_EXPECTANCY)]
    for name in ("kld", "jsd"):
        tabled[f"{name}_x100"] = 100 * errors[name]
    for level in errors["level"].values:
        for name in ("interval_score", "cpd"):
            tabled[f"{name}_{level}"] = errors[name].sel(level=level, drop=True)
    labels = xr.DataArray(
        [[model + suffix for model in MODELS] for suffix in _SUFFIXES.values()],
        {"components": list(_SUFFIXES), "model": list(MODELS)},
    )
    return tabled.rename(model="label").sel(label=labels).reset_coords(drop=True)


def _frame(columns: dict[str, xr.DataArray], order: Sequence[str]) -> pd.DataFrame:
    return xr.Dataset(columns).to_dataframe(dim_order=order).reset_index()

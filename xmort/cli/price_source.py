"""What a command prices on: a saved forecast, the observed years, or a new forecast."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import xarray as xr

import xmort
from xmort.cli.flags.forecasting import Assumptions, ForecastFlags, ModelFlags
from xmort.cli.flags.inputs import Inputs
from xmort.cli.flags.members import members_advice
from xmort.cli.flags.options import refuse_given
from xmort.core.labels import year_step
from xmort.core.recipe import Kind, kind_of
from xmort.errors import DataWarning, OptionError, warn

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Valued:
    """Members, and the options with which `value_portfolio` will value them."""

    members: "pd.DataFrame"
    options: dict[str, Any]

    def start_year(self) -> int | None:
        from xmort.io.dates import as_date, decimal_year

        year, date = self.options.get("year"), self.options.get("date")
        return year if year or not date else int(decimal_year(as_date(date, "date")))


@dataclass(frozen=True)
class PriceSource:
    """Forecasts the ``inputs`` as far as a price needs, unless they are a forecast already."""

    inputs: Inputs
    flags: ForecastFlags
    modelling: ModelFlags
    assumptions: Assumptions
    basis: str

    def __post_init__(self) -> None:
        if self.flags.uncertainty == "bootstrap":
            raise OptionError(
                "The bootstrap's years are drawn apart, so they give no interval for a price. Use "
                "--uncertainty paths, or --levels none for the price alone."
            )

    def for_life(self, age: float, years: float, start: int | None) -> Any:
        """Mortality long enough to price a life of ``age`` for ``years``, from ``start``."""
        from xmort.lifetable.survival import horizon_needed

        def needed(table: xr.DataArray, first: int) -> int:
            return horizon_needed(
                table["age"].values, age, years, delay=first - int(table["year"][-1]) - 1
            )

        return self._saved() if self.is_saved else self._made(start, needed)

    def for_members(
        self, *valued: Valued, ages_of: xr.DataArray | None = None, youngest: int | None = None
    ) -> Any:
        """Mortality long enough to value the members, and to follow a life aged ``youngest``.

        ``ages_of`` is a base table, whose ages may run on beyond the population's.
        """
        from xmort.actuarial.members import horizon_for, in_last_year_of
        from xmort.lifetable.survival import horizon_needed

        def needed(table: xr.DataArray, first: int) -> int:
            if ages_of is not None:
                table = in_last_year_of(table, ages_of)
            with members_advice():
                horizon = max(horizon_for(table, each.members, each.options) for each in valued)
            # Tables that already reach as far as the members are a projection, to be used as it is.
            if youngest is None or horizon < 1:
                return horizon
            delay = first - int(table["year"][-1]) - 1
            return max(horizon, horizon_needed(table["age"].values, youngest, delay=delay))

        return self._saved() if self.is_saved else self._made(valued[0].start_year(), needed)

    @property
    def is_saved(self) -> bool:
        from xmort.io.archive import is_archive

        return len(self.inputs.files) == 1 and is_archive(self.inputs.files[0])

    @contextmanager
    def advice(self) -> Iterator[None]:
        """--horizon cannot lengthen a saved forecast, so say where it belongs."""
        try:
            yield
        except OptionError as error:
            if "horizon=" not in str(error) or not self.is_saved:
                raise
            raise OptionError(
                f"{error} Give that to `xmort forecast`, or give this command the life tables."
            ) from error

    def prepared(self, data: Any) -> Any:
        data = xmort.ungroup(data) if self.modelling.ungroup else data
        to_age = self.modelling.extend_to
        return data if to_age is None else xmort.extend(data, to_age)

    def refuse_forecast_flags(self, cause: str) -> None:
        """Where no forecast is made, they would do nothing. The seed also draws deaths."""
        usual = vars(ForecastFlags()) | {"seed": self.flags.seed, "model": "auto", "horizon": None}
        given = vars(self.flags) | vars(self.modelling)
        changed = {name: given[name] != value for name, value in usual.items()}
        refuse_given(changed | dict.fromkeys(self.assumptions.given(), True), cause)

    def _saved(self) -> Any:
        saved, file = self.inputs.archive(), self.inputs.files[0]
        if kind_of(saved) not in (Kind.FORECAST, Kind.PROJECTION, Kind.TABLE):
            raise OptionError(f"{file} holds a {kind_of(saved)}, and prices need a forecast.")
        self.refuse_forecast_flags(f"cannot change the forecast that is saved in {file}")
        return self._yearly(self.prepared(saved))

    def _made(self, start: int | None, needed: Callable[[xr.DataArray, int], int]) -> Any:
        from xmort.models.descriptions import resolve_model

        table, modelling = self.prepared(self.inputs.table()), self.modelling
        if table.sizes.get("year", 1) == 1:
            return self._as_given(table)
        last, step = int(table["year"][-1]), year_step(table)
        start = last + 1 if start is None else start
        if self.basis != "cohort" and (start - last) % step:
            raise OptionError(
                f"The years are {step} apart. Give a --year such as {last} or {last + step}."
            )
        reach = needed(table, start) if self.basis == "cohort" else start - last
        if reach < 1 and modelling.horizon is None:
            return self._yearly(self._as_given(table))
        horizon = step * math.ceil(reach / step) if modelling.horizon is None else modelling.horizon
        model, options = self.assumptions.model(modelling.model), self.flags.keywords()
        options |= {"model": model, "horizon": horizon}
        if not (modelling.ungroup or modelling.extend_to):
            return self._yearly(xmort.forecast(self.inputs.data(), **options))
        # Counts cannot be split by age, so a model that rests on them is forecast first.
        resolved, counts = resolve_model(model), self.inputs.counts()
        if counts is not None and resolved.reads_counts:
            return self._yearly(self.prepared(xmort.forecast(counts, **options)))
        return self._yearly(xmort.forecast(table, **options))

    def _as_given(self, table: xr.DataArray) -> xr.DataArray:
        cause = "is an assumption of a forecast, but the files' own years are used"
        refuse_given(dict.fromkeys(self.assumptions.given(), True), cause)
        return table

    def _yearly(self, data: Any) -> Any:
        if self.basis != "cohort" or "year" not in data.dims or (step := year_step(data)) == 1:
            return data
        from xmort.lifetable.reshape import interpolate_years

        warn(f"The years are {step} apart, and those in between are interpolated.", DataWarning)
        return interpolate_years(data)

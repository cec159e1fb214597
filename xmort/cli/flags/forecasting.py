"""The flags that say how to forecast, and on what assumptions."""

import dataclasses
import re
import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any

import pandas as pd
import xarray as xr
from typer import Option

from xmort.cli.flags.inputs import Inputs
from xmort.cli.flags.options import flag_group, fraction, percentages
from xmort.errors import OptionError

# What a flag's values are, what they vary by, and an example.
_FORMS = {
    "long-run-rate": ("rate", "age", "85:1.5%,110:0"),
    "target": ("life expectancy", "year", "2035=83,2050=85"),
}
_OF_REGIONS = ("weights", "whole")
_SEX = re.compile(r"(?:^|,)\s*(female|male|total)\s*[:=]")


ModelName = Annotated[
    str,
    Option(
        "--model",
        metavar="NAME",
        help="auto, regional, mlfts, lee-carter, naive, ...; with counts also apc, cbd, plat, ...",
    ),
]


@dataclass(frozen=True)
class ForecastFlags:
    """Each field is a flag. ``keywords()`` passes them to ``forecast`` or ``backtest``."""

    levels: Annotated[
        str, Option(metavar="80,95", help="Coverage of the intervals in percent, or none.")
    ] = "80,95"
    n_draws: Annotated[int, Option(metavar="N", help="Number of paths or draws.")] = 1000
    uncertainty: Annotated[
        str, Option(metavar="METHOD", help="paths, or the paper's bootstrap.")
    ] = "paths"
    seed: Annotated[
        int | None, Option(metavar="N", help="Fixes the draws. Archives record it.")
    ] = None
    year_weights: Annotated[
        str | None,
        Option(metavar="YEAR=WEIGHT,...", help="Down-weight years, as in 2020=0,2021=0."),
    ] = None
    outliers: Annotated[
        str | None,
        Option(metavar="auto|keep", help="Down-weight shock years, or keep them."),
    ] = None
    on_error: Annotated[
        str,
        Option(metavar="raise|flag", help="flag goes on past populations that fail."),
    ] = "raise"

    def keywords(self) -> dict[str, Any]:
        levels = percentages("levels", self.levels)
        return vars(self) | {"levels": levels, "year_weights": self._year_weights()}

    def _year_weights(self) -> dict[int, float]:
        pairs = self.year_weights.split(",") if self.year_weights else []
        try:
            return {int(year): float(weight) for year, weight in (p.split("=") for p in pairs)}
        except ValueError:
            raise OptionError(
                f"--year-weights takes pairs such as 2020=0,2021=0.5, not {self.year_weights!r}."
            ) from None


forecasts = flag_group("flags", ForecastFlags)
"""Decorates a command that has a parameter ``flags: ForecastFlags``."""


@dataclass(frozen=True)
class ModelFlags:
    """The flags that choose the forecast on which a command prices."""

    model: ModelName = "auto"
    horizon: Annotated[
        int | None,
        Option(metavar="YEARS", help="How far to forecast. By default, as needed."),
    ] = None
    ungroup: Annotated[
        bool,
        Option("--ungroup", help="First split abridged tables into single years of age."),
    ] = False
    extend_to: Annotated[
        int | None,
        Option(metavar="AGE", help="First carry the tables to this age (Kannisto)."),
    ] = None


models = flag_group("modelling", ModelFlags)
"""Decorates a command that has a parameter ``modelling: ModelFlags``."""


def seeded(flags: ForecastFlags) -> ForecastFlags:
    """With one seed for the paths and for individual deaths, so that --seed repeats both."""
    return (
        flags
        if flags.seed is not None
        else dataclasses.replace(flags, seed=secrets.randbelow(10**6))
    )


@dataclass(frozen=True)
class Assumptions:
    """Each field is a flag, and the model's argument of the same name."""

    long_run_rate: Annotated[
        list[str] | None,
        Option(
            metavar="RATE",
            help="Yearly fall in death rates in the long run: 1.5%, or by age, 85:1.5%,110:0. "
            "For each sex in turn: female=1.2% and male=85:1.5%,110:0.",
        ),
    ] = None
    shock_half_life: Annotated[
        float | None,
        Option(metavar="YEARS", help="How fast a shock at the end of the data fades."),
    ] = None
    future_shock_rate: Annotated[
        str | None,
        Option(metavar="RATE", help="Yearly chance of a pandemic on a path; 0 for none."),
    ] = None

    weights: Annotated[
        str | None,
        Option(metavar="NAME=SIZE,...", help="Regions' sizes, if the files lack exposures."),
    ] = None
    whole: Annotated[
        list[Path] | None,
        Option(
            metavar="FILE", help="The nation's table, for regions to add up to. Can be repeated."
        ),
    ] = None

    def given(self) -> dict[str, Any]:
        settings: dict[str, Any] = {}
        if self.long_run_rate:
            settings["long_run_rate"] = _by_sex("long-run-rate", ",".join(self.long_run_rate))
        if self.shock_half_life is not None:
            settings["shock_half_life"] = self.shock_half_life
        if self.future_shock_rate is not None:
            settings["future_shock_rate"] = fraction("future-shock-rate", self.future_shock_rate)
        if self.weights is not None:
            settings["weights"] = _sizes(self.weights)
        if self.whole:
            settings["whole"] = self._whole
        return settings

    @cached_property
    def _whole(self) -> xr.Dataset | xr.DataArray:
        return Inputs(self.whole or []).data()

    def model(self, name: str) -> Any:
        """The named model, with these assumptions."""
        return self.models([name])[name]

    def models(self, names: Sequence[str]) -> dict[str, Any]:
        """The named models, with these assumptions in those that make them."""
        models: dict[str, Any] = {name: name for name in names}
        for argument, value in self.given().items():
            changed = {name: _assuming(model, argument, value) for name, model in models.items()}
            if not any(changed.values()):
                raise OptionError(
                    f"--{argument.replace('_', '-')} is no assumption of {', '.join(names)}. Leave "
                    f"it out, or use --model {'regional' if argument in _OF_REGIONS else 'auto'}."
                )
            models = {name: changed[name] or model for name, model in models.items()}
        return models


assumes = flag_group("assumptions", Assumptions)
"""Decorates a command that has a parameter ``assumptions: Assumptions``."""


def _assuming(model: Any, argument: str, value: Any) -> Any:
    """``model`` with this argument, or with it in the model that it wraps; None if neither."""
    from xmort.models.descriptions import resolve_model

    resolved: Any = resolve_model(model)
    fields = {field.name for field in dataclasses.fields(resolved)}
    if argument in fields:
        return dataclasses.replace(resolved, **{argument: value})
    if "model" in fields and (inner := _assuming(resolved.model, argument, value)):
        return dataclasses.replace(resolved, model=inner)
    return None


def _sizes(text: str) -> dict[str, float]:
    # A name may hold commas, so only one that follows a number ends a pair.
    pairs = re.findall(r"\s*([^=]+?)\s*=\s*(\d+\.?\d*)\s*(?:,(?!\d+(?:,|$))|$)", text)
    if not pairs or len(dict(pairs)) != text.count("="):
        raise OptionError(f"--weights takes each region's size, as in AK=0.7,TX=29, not {text!r}.")
    return {name: float(size) for name, size in pairs}


def _by_sex(flag: str, text: str) -> Any:
    """A number, numbers by age or year, or either of those for each sex."""
    for_all, *parts = _SEX.split(text)
    if not parts:
        return _by_label(flag, for_all)
    sexes, texts = parts[::2], parts[1::2]
    if for_all.strip() or len(set(sexes)) < len(sexes):
        raise OptionError(
            f"--{flag} takes one {_FORMS[flag][0]}, or one for each sex, not {text!r}."
        )
    return {sex: _by_label(flag, text) for sex, text in zip(sexes, texts, strict=True)}


def _by_label(flag: str, text: str) -> float | dict[int, float]:
    if not re.search("[:=]", text):
        return fraction(flag, text)
    pairs = [re.fullmatch(r"\s*(\d+)\s*[:=](.*)", part) for part in text.split(",")]
    values = {int(pair[1]): fraction(flag, pair[2]) for pair in pairs if pair}
    if len(values) < len(pairs):
        noun, label, example = _FORMS[flag]
        raise OptionError(
            f"--{flag} takes each {label} once with its {noun}, as in {example}, not {text!r}."
        )
    return values


@dataclass(frozen=True)
class TargetFlags:
    """The flags for a population projection's assumptions: a target, and variants."""

    target: Annotated[
        list[str] | None,
        Option(
            metavar="YEAR=E0,...",
            help="Align to this life expectancy, of all regions together: 2035=83,2050=85. For "
            "each sex in turn: female=2050=87 and male=2050=83.",
        ),
    ] = None
    variants: Annotated[
        str | None,
        Option(metavar="10,50,90", help="Print and export variants at these percentiles."),
    ] = None
    target_age: Annotated[
        int, Option(metavar="AGE", help="The age of life expectancy in --target and --variants.")
    ] = 0

    def __post_init__(self) -> None:
        if self.target_age and not (self.target or self.variants):
            raise OptionError("--target-age applies only with --target or --variants.")

    def expectancies(self) -> Any:
        """The target as `align` takes it, or None."""
        if not self.target:
            return None
        target = _by_sex("target", ",".join(self.target))
        if not isinstance(target, dict) or not isinstance(next(iter(target)), str):
            return target
        if not any(isinstance(by_year, dict) for by_year in target.values()):
            return xr.DataArray([*target.values()], {"sex": [*target]})
        if not all(isinstance(by_year, dict) for by_year in target.values()):
            raise OptionError("--target needs its years for every sex, or for none.")
        return xr.DataArray(pd.DataFrame(target), dims=["year", "sex"])

    def percentiles(self) -> list[float] | None:
        if self.variants is None:
            return None
        if len(chosen := percentages("variants", self.variants)) != 3 or chosen != sorted(chosen):
            raise OptionError("--variants takes three rising percentiles, as in 10,50,90.")
        return chosen


targets = flag_group("targeting", TargetFlags)
"""Decorates a command that has a parameter ``targeting: TargetFlags``."""

"""A valuation's assumptions in words, for a reviewer who reads no code."""

import calendar
import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xmort.actuarial.by_status import TABLE_FOR
from xmort.actuarial.interest import Interest
from xmort.actuarial.portfolio import Portfolio
from xmort.actuarial.scheme_basis import SchemeBasis
from xmort.actuarial.terms import Terms
from xmort.core.labels import shortlist
from xmort.core.result import Data, Result
from xmort.core.table import ALWAYS_EXTRAPOLATED

_PERIODS = {1: "yearly", 2: "half-yearly", 4: "quarterly", 12: "monthly"}
_MOST_LISTED = 6
_CODE = re.compile(r"mort\.|[{}\[\]]|\w=[\"'(]|\w\(|with `")


def describe_payments(terms: Terms, start: object = None) -> str:
    """One line on how pensions are paid and discounted, and from when."""
    often = _PERIODS.get(terms.frequency, f"{terms.frequency} times a year")
    name, interest = ("rate", terms.rate) if terms.force is None else ("force", terms.force)
    rises = isinstance(terms.growth, float | int) and terms.growth
    parts = [
        f"Paid {often} in {'advance' if terms.timing == 'due' else 'arrears'}",
        *(["by Woolhouse's formula"] if terms.fractional == "woolhouse" else []),
        *([f"rising {_percent(rises)} a year"] if rises else []),
        f"at a {name} of {_percent(interest)}" if np.isscalar(interest) else "on a yield curve",
        *([f"from {start}"] if start else []),
    ]
    return ", ".join(parts)


def start_of(valuation: xr.Dataset) -> str | None:
    year = valuation.attrs.get("valuation_year")
    return valuation.attrs.get("valuation_date", year and f"the start of {year}")


def basis_steps(basis: SchemeBasis, sources: Mapping[str, str]) -> list[str]:
    """How the mortality was built. ``sources`` name the files behind the basis's fields."""
    data = Result.parse(basis.data, paths=False)
    origin = sources.get("data") or data.point.source or (data.training or data.point).source
    described = f"as in {origin or 'the tables that were given'}"
    if basis.has_forecast:
        described = _forecast_in_words(data) + (f", from {origin}" if origin else "")
        described += data.recipe.later_steps
    is_projected = basis.base is not None or basis.improvements is not None
    if is_projected:
        base = data if basis.base is None else Result.parse(basis.base)
        name = sources.get("base") or base.point.source or "as given"
        steps = [f"Base table: {name}.", *filter(None, [sources.get("splice")])]
    else:
        base, steps = data, [f"Mortality: {described}."]
    if TABLE_FOR in base.point.dims:
        statuses = sources.get("statuses") or ", ".join(base.point.deaths[TABLE_FOR].values)
        steps.append(f"These have a table of their own: {statuses}.")
    if basis.age_shift is not None:
        steps.append(f"Each life has the rates of its age {_by_label(basis.age_shift, '+g')}.")
    if basis.qx_factor is not None:
        origin = f": {sources['qx_factor']}" if "qx_factor" in sources else ""
        steps.append(f"Each q is multiplied by {_by_label(basis.qx_factor, '.1%')}{origin}.")
    if is_projected:
        first = basis.base_year or int(basis.central.mortality["year"][0])
        trend = described if basis.improvements is None else _scale_in_words(basis, sources)
        steps.append(f"Improvements from {first}: {trend}.")
    if basis.improvements is not None and basis.has_forecast:
        steps.append(f"The variation around those improvements: {described}.")
    return steps


def _forecast_in_words(forecast: Result) -> str:
    if "degrees_of_freedom" in forecast.records and forecast.recipe.label is None:
        return "a graduated table"
    text = f"a forecast by the model {forecast.recipe.label or 'of unknown name'}"
    if "base_year" in forecast.recipe.settings:
        text = f"a table of {forecast.recipe.settings['base_year']}, projected with {text}"
    if forecast.training is not None:
        years = forecast.training.years
        text += f", fitted to the years {years[0]} to {years[-1]}"
    if (rate := (forecast.recipe.model or {}).get("long_run_rate")) is not None:
        text += f", with a long-run rate of {_by_label(rate, '.2%')}"
    return text


def _scale_in_words(basis: SchemeBasis, sources: Mapping[str, str]) -> str:
    scale = basis.improvements
    if "year" in getattr(scale, "dims", ()):
        text = f"the scale in {sources.get('improvements') or scale.attrs.get('source', 'use')}"  # type: ignore[union-attr]
    elif np.isscalar(scale):
        text = f"{_percent(scale)} a year at every age"
    else:
        text = f"{_by_label(scale, '.2%')} a year"
    if basis.long_run_rate is None:
        return text
    rate = _by_label(basis.long_run_rate, ".2%")
    return f"{text}, carried from {basis.scale.attrs['jump_off']} to a long-term rate of {rate}"


def describe_mortality(mortality: Data, terms: Terms, source: str = "") -> str:
    """One line on how the mortality is followed."""
    parts = [f"{terms.basis.capitalize()} basis", *filter(None, [source])]
    if (open_age := int(mortality["age"].max())) < ALWAYS_EXTRAPOLATED:
        parts.append(f"extrapolated beyond age {open_age}")
    if np.any(np.asarray(terms.multiplier) != 1):
        parts.append(f"mortality times {_by_label(terms.multiplier, 'g')}")
    return ", ".join(parts)


def describe_retiming(change: xr.Dataset) -> str:
    """One line on the part of the step "terms" that changes no term; empty if it rounds to 0."""
    if not (amount := round(change.attrs["retiming"])):
        return ""
    return (
        f"Of the step for terms, {amount:+,} is no change of terms. It comes from counting "
        "instalments and rises from the new date, as for members who have retired since."
    )


def describe_spouses(valuation: xr.Dataset) -> str:
    """One line on the spouses' ages that were assumed; empty if there are none."""
    if not (count := valuation.attrs.get("n_assumed_spouse_ages")):
        return ""
    return (
        f"{count:,} {'spouse has' if count == 1 else 'spouses have'} no age: a husband is taken "
        f"to be {valuation.attrs['age_gap']:g} years older than his wife"
    )


def interest_steps(terms: Terms) -> list[str]:
    if terms.interest.flat:
        return []
    curve = terms.force if terms.rate is None else terms.rate
    source = getattr(curve, "attrs", {}).get("source")
    date = terms.curve_dates.get("The yield curve")
    parts = [source, f"dated {date}" if date else "with no date", _curve_in_words(terms.interest)]
    return [f"Yield curve: {', '.join(filter(None, parts))}."]


def member_assumptions(portfolio: Portfolio, valuation: xr.Dataset) -> list[str]:
    """Whatever was filled in for the members, or applied to them, with how many it concerns."""
    lines = [*_of_statuses(portfolio), *_of_increases(portfolio)]
    lines += filter(None, [describe_spouses(valuation)])
    return [f"{line}." for line in [*lines, *_of_benefits(portfolio)]]


def _counted(portfolio: Portfolio, sentences: Mapping[str, np.ndarray]) -> Iterator[str]:
    for sentence, chosen in sentences.items():
        if count := portfolio.members.count_lives(chosen):
            yield f"{sentence}: {count:,} {'member' if count == 1 else 'members'}"


def _of_statuses(portfolio: Portfolio) -> Iterator[str]:
    members = portfolio.members
    if n_dead := portfolio.count_dead():
        yield f"Dead by the valuation date, and given no value: {n_dead:,}"
    if stated := portfolio.terms.statuses:
        yield f"Statuses: {', '.join(f'{word} is {status}' for word, status in stated.items())}"
    shares_life = np.bincount(members.life)[members.life] > 1
    yield from _counted(
        portfolio,
        {
            "No known status, so deferred until any retirement age": members.assumed["status"],
            "Deferred but at or past the retirement age, so paid at once with no uplift": (
                (members.status == "deferred") & (members.start == 0)
            ),
            "Several tranches, which end with one life": shares_life,
        },
    )


def _of_increases(portfolio: Portfolio) -> Iterator[str]:
    members, terms = portfolio.members, portfolio.terms
    day = "each anniversary of the valuation"
    if terms.increase_date:
        month, number = map(int, terms.increase_date.split("-"))
        day = f"each {number} {calendar.month_name[month]}, by the full year's rate"
    yield f"Pensions in payment rise on {day}"
    for label, rise in terms.increases.by_label.items():
        if label:
            date = terms.curve_dates.get(f"The curve of the increase {label!r}")
            dated = f", dated {date}" if date else ""
            yield f"The increase {label} is {_rise_in_words(rise)}{dated}"
    if "growth" in portfolio.rows:
        # So that a column which was read in the wrong unit is seen.
        rates = members.growth.rate[members.growth.curve == 0]
        if rates.size:
            low, high = (f"{round(100 * rate, 4):g}%" for rate in (rates.min(), rates.max()))
            span = low if low == high else f"from {low} to {high}"
            yield f"The flat increases in payment are {span} a year"
    default = _rise_in_words(terms.increases.by_label.get("", 0.0))
    is_waiting = members.start > 0
    yield from _counted(
        portfolio,
        {
            f"No increase stated, so {default}": members.assumed["growth"],
            "Revalued on each anniversary of the valuation until payments start": is_waiting,
            "No revaluation stated, so the same as the increase in payment": (
                members.assumed["revaluation"] & is_waiting
            ),
        },
    )


def _of_benefits(portfolio: Portfolio) -> Iterator[str]:
    members = portfolio.members
    is_married = members.spouse_part > 0
    start = "at once" if portfolio.terms.spouse_in_deferment else "from the day of retirement"
    return _counted(
        portfolio,
        {
            "No sex stated for the spouse, so the other sex": members.assumed["spouse_sex"],
            "No proportion married, so certainly married": members.assumed["proportion_married"],
            f"On a death in deferment, the spouse is paid {start}": is_married
            & (members.start > 0),
            "No spouse's pension": ~np.isin(members.life, members.life[is_married]),
            "Paid for certain until a guarantee ends": members.guarantee > 0,
            "Paid for a limited term": np.isfinite(members.term),
            "A multiplier of mortality of their own": ~np.isnan(members.lives.multiplier),
        },
    )


def _rise_in_words(rise: float | Interest) -> str:
    if isinstance(rise, Interest):
        return f"a curve of {_curve_in_words(rise)}"
    return f"{_percent(rise)} a year"


def _curve_in_words(curve: Interest) -> str:
    spots = curve.values.to_series()
    shown = spots.iloc[np.unique(np.linspace(0, len(spots) - 1, 4).round().astype(int))]
    rates = (f"{spot:.2%} for {years:g} year{'s' * (years != 1)}" for years, spot in shown.items())
    return f"spot rates such as {', '.join(rates)}"


def _percent(rate: Any) -> str:
    return f"{100 * rate:g}%"


def _by_label(value: Any, spec: str) -> str:
    """``95.0% (female) and 90.0% (male)``, or the range of many."""
    if isinstance(value, xr.DataArray):
        if value.size > _MOST_LISTED:
            dims = " and ".join(map(str, value.dims))
            return f"{float(value.min()):{spec}} to {float(value.max()):{spec}}, by {dims}"
        value = value.to_series().to_dict() if value.ndim else value.item()
    if not isinstance(value, Mapping):
        return format(value, spec)
    if any(isinstance(item, Mapping) for item in value.values()):
        return "; ".join(f"{key}, {_by_label(item, spec)}" for key, item in value.items())
    labels = (" ".join(map(str, key)) if isinstance(key, tuple) else key for key in value)
    pairs = zip(labels, value.values(), strict=True)
    return " and ".join(f"{_by_label(item, spec)} ({label})" for label, item in pairs)


def settings_in_words(attrs: Mapping[Any, Any]) -> dict[str, str]:
    """A valuation's attributes, with those of its forecast's model and settings spelt out."""
    settings = {name: value for name, value in attrs.items() if not name.endswith("_curve")}
    model, forecast = (json.loads(settings.pop(name, "{}")) for name in ("model", "settings"))
    settings |= {f"forecast's {name}": value for name, value in forecast.items()}
    settings |= {f"model's {name}": value for name, value in model.items()}
    texts = {name.replace("_", " "): _in_words(value) for name, value in settings.items()}
    return {name[0].upper() + name[1:]: text for name, text in texts.items() if text}


def _in_words(value: Any) -> str:
    if isinstance(value, Mapping):
        texts = {str(name).replace("_", " "): _in_words(item) for name, item in value.items()}
        return "; ".join(f"{name}: {text}" for name, text in texts.items() if text)
    if isinstance(value, list):
        return shortlist(map(_in_words, value), _MOST_LISTED)
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "" if value is None else str(value)


def without_code(warning: str) -> str:
    """A warning's facts, without the advice that was for whoever ran the valuation."""
    first, *others = re.split(r"(?<=\.) (?=[A-Z])", warning)
    text = " ".join([first, *(sentence for sentence in others if not _CODE.search(sentence))])
    text = re.sub(r"`(\w+)`", lambda name: name[1].replace("_", " "), text)
    text = re.sub(
        r"(?<= )[a-z]+(_[a-z]+)+(?=[ ,]|\.$)", lambda name: name[0].replace("_", " "), text
    )
    return re.sub(r"(?<=\w)=(?=\w)", " ", text)

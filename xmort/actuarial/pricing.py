"""The prices of life annuities and life insurances."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import xarray as xr

from xmort.actuarial.interest import Interest, Rates, check_finite, warn_of_percentages
from xmort.actuarial.lives import Partner, TwoLives, status_survival
from xmort.actuarial.payments import Instalments, Timing, durations, next_year
from xmort.errors import OptionError
from xmort.lifetable.arguments import DURATION, Numbers, aligned, as_argument, with_arguments
from xmort.lifetable.mapping import Data, DataT, named
from xmort.lifetable.mortality import Basis, Mortality, on_mortality
from xmort.schema.labels import population_dims
from xmort.validation import check_choice

_Valuation = Callable[[xr.DataArray, xr.DataArray, Interest], xr.DataArray]
"""A price, from the chance of survival and the amount insured in each year."""

_LABELS = ("age", "term", "year")


def annuity(
    data: DataT,
    age: Numbers,
    term: Numbers | None = None,
    *,
    rate: Rates | None = None,
    force: Rates | None = None,
    year: Numbers | None = None,
    timing: Timing = "arrears",
    basis: Basis = "cohort",
    frequency: int = 1,
    deferral: Numbers = 0,
    growth: Numbers = 0.0,
    multiplier: Numbers = 1.0,
    partner_age: Numbers | None = None,
    partner_sex: str | None = None,
    status: TwoLives | None = None,
) -> DataT:
    """The price of a life annuity of 1 a year.

    For every numeric argument but ``frequency``, a list becomes a dimension of that name and a
    DataArray broadcasts by name.

    Parameters
    ----------
    data
        A life table by single age, or a forecast.
    age
        The exact age at purchase.
    term
        The most years of payment, counted from the end of any deferral. None is for life.
    rate, force
        Exactly one: an annual effective rate, or a force of interest. A yield curve is a mapping
        from maturity in years to spot rate, or a DataArray with a ``maturity`` dimension.
    year
        The purchase is at the start of this year. By default the first forecast year, or the
        only year of a table.
    timing
        ``"arrears"`` pays at the end of each period, ``"due"`` at its start.
    basis
        ``"cohort"`` meets each age in the year that the life reaches it. ``"period"`` holds the
        purchase year's mortality fixed.
    frequency
        Payments a year, each of ``1 / frequency``.
    deferral
        Years before the first year of payment.
    growth
        The yearly rise in the payments, on each anniversary of the purchase, deferred or not.
    multiplier
        Scales the hazard at every age: 0.8 is 20% lower mortality.
    partner_age
        The age at purchase of a second life, which dies independently of the first.
    partner_sex
        ``"female"``, ``"male"``, ``"total"`` or ``"opposite"``; required if ``data`` has several
        sexes. The result's ``sex`` is that of the first life.
    status
        With a second life: ``"joint"`` pays while both live, ``"last_survivor"`` while either does.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        For a forecast, ``point`` and, if it has paths, ``lower`` and ``upper``. Call this on
        ``forecast.paths`` for the whole distribution.
    """
    instalments = Instalments.of(frequency, timing)

    def value(alive: xr.DataArray, amounts: xr.DataArray, interest: Interest) -> xr.DataArray:
        price = _total(alive, instalments.weights(amounts, interest))
        return named(price, "annuity", "price of an annuity of 1 a year", "1")

    return _price(
        data,
        value,
        span=instalments.span,
        interest=Interest.of(rate, force),
        partner=Partner.of(partner_age, partner_sex, status),
        arguments=_arguments(age, term, deferral, growth, multiplier, partner_age),
        year=year,
        conventions={"timing": timing, "frequency": instalments.frequency, "basis": basis},
    )


def insurance(
    data: DataT,
    age: Numbers,
    term: Numbers | None = None,
    *,
    rate: Rates | None = None,
    force: Rates | None = None,
    year: Numbers | None = None,
    timing: Literal["year_end", "mid_year"] = "year_end",
    basis: Basis = "cohort",
    deferral: Numbers = 0,
    growth: Numbers = 0.0,
    multiplier: Numbers = 1.0,
    partner_age: Numbers | None = None,
    partner_sex: str | None = None,
    status: TwoLives | None = None,
) -> DataT:
    """The single premium for 1 paid on death.

    Parameters
    ----------
    data, age, rate, force, year, basis, multiplier, partner_age, partner_sex
        As for :func:`annuity`.
    term
        The years of cover, counted from the end of any deferral. None is for life.
    timing
        ``"year_end"`` pays at the end of the year of death. ``"mid_year"`` pays in its middle,
        which stands for payment at once.
    deferral
        Years before the cover starts.
    growth
        The yearly rise in the sum insured, on each anniversary of the purchase.
    status
        With a second life: ``"joint"`` pays on the first death, ``"last_survivor"`` on the second.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        For a forecast, ``point`` and, if it has paths, ``lower`` and ``upper``.
    """
    check_choice("timing", timing, ("year_end", "mid_year"), OptionError)

    def value(alive: xr.DataArray, amounts: xr.DataArray, interest: Interest) -> xr.DataArray:
        paid = durations(alive.sizes[DURATION]) + (1 if timing == "year_end" else 0.5)
        dying = (alive - next_year(alive)).clip(min=0)
        price = _total(dying, check_finite(amounts * interest.discount(paid)))
        return named(price, "insurance", "price of an insurance of 1", "1")

    return _price(
        data,
        value,
        span=lambda end: end,
        interest=Interest.of(rate, force),
        partner=Partner.of(partner_age, partner_sex, status),
        arguments=_arguments(age, term, deferral, growth, multiplier, partner_age),
        year=year,
        conventions={"timing": timing, "basis": basis},
    )


def _arguments(
    age: Numbers,
    term: Any,
    deferral: Numbers,
    growth: Numbers,
    multiplier: Numbers,
    partner_age: Numbers | None,
) -> dict[str, xr.DataArray]:
    if isinstance(term, list | tuple):
        term = [np.inf if years is None else years for years in term]
    arguments = {
        "age": as_argument(age, "age", whole=True),
        "term": as_argument(np.inf if term is None else term, "term", whole=True, endless=True),
        "deferral": as_argument(deferral, "deferral", whole=True),
        "growth": as_argument(growth, "growth", above=-1),
        "multiplier": as_argument(multiplier, "multiplier", above=0),
    }
    if partner_age is not None:
        arguments["partner_age"] = as_argument(partner_age, "partner_age", whole=True)
    warn_of_percentages(arguments["growth"], "growth")
    return arguments


def _price(
    data: Data,
    value: _Valuation,
    *,
    span: Callable[[xr.DataArray], xr.DataArray],
    interest: Interest,
    partner: Partner | None,
    arguments: dict[str, xr.DataArray],
    year: Numbers | None,
    conventions: dict[str, Any],
) -> Any:
    def price(mortality: Mortality) -> xr.DataArray:
        given = arguments | {"year": mortality.start_year(year), interest.name: interest.values}
        given = aligned(mortality.table, **given)
        if year is not None:
            mortality.check_birth_year(given["age"], given["year"])
        discounting = Interest(interest.name, given.pop(interest.name))
        plain = {name: values.reset_coords(drop=True) for name, values in given.items()}
        start, end = plain["deferral"], plain["deferral"] + plain["term"]

        def price_part(part: Mortality) -> xr.DataArray:
            alive = status_survival(part, partner, plain, span(end))
            elapsed = durations(alive.sizes[DURATION])
            amounts = ((1 + plain["growth"]) ** elapsed).where(
                (elapsed >= start) & (elapsed < end), 0
            )
            return value(alive, amounts, discounting)

        sexes = None if partner is None else partner.positions(mortality.table)
        shaping = [v for name, v in plain.items() if name not in ("term", "deferral", "growth")]
        whole = [*plain.values(), discounting.values, *([] if sexes is None else [sexes])]
        prices = mortality.in_parts(price_part, shaping, whole)
        if not mortality.years:
            del given["year"]
        given |= discounting.flat
        labels = {name: values for name, values in given.items() if values.ndim or name in _LABELS}
        stated = {name: values.item() for name, values in given.items() if name not in labels}
        order = population_dims(mortality.table) + [dim for v in whole for dim in v.dims]
        prices = prices.transpose(*dict.fromkeys(order), missing_dims="ignore")
        return with_arguments(prices, labels).assign_attrs(stated | conventions)

    if partner is not None:
        conventions["status"] = partner.status
        if partner.sex is not None:
            conventions["partner_sex"] = partner.sex
    return on_mortality(data, conventions["basis"], price)


def _total(chances: xr.DataArray, weights: xr.DataArray) -> xr.DataArray:
    return xr.dot(chances, weights, dim=DURATION, optimize=True)

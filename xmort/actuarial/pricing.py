"""The prices of life annuities and life insurances."""

from typing import Any, Literal

import numpy as np
import xarray as xr

from xmort.actuarial.contract import Contract, Partner, TwoLives
from xmort.actuarial.interest import (
    Fractional,
    Instalments,
    Interest,
    Rates,
    Timing,
    check_finite,
    durations,
    next_year,
    warn_of_unlikely_factor,
    warn_of_unlikely_rate,
)
from xmort.core.arguments import DURATION, Numbers, as_argument
from xmort.core.labels import named
from xmort.core.result import DataT
from xmort.errors import OptionError
from xmort.lifetable.survival import Basis
from xmort.validation import check_choice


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
    fractional: Fractional = "linear",
    qx_stress: Numbers | None = None,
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
    fractional
        Within a year, ``"linear"`` takes survival as linear and discounts each instalment exactly.
        ``"woolhouse"`` uses the first two terms of Woolhouse's formula.
    qx_stress
        Scales every probability of dying, after ``multiplier``: 0.8 is Solvency II's longevity
        shock.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        For a forecast, ``point`` and, if it has paths, ``lower`` and ``upper``. Call this on
        ``forecast.paths`` for the whole distribution.

    Examples
    --------
    >>> table = xmort.datasets.usa().sel(year=2017, sex="female")
    >>> float(table.mort.annuity(65, rate=0.03, basis="period"))
    14.2
    """
    instalments = Instalments.of(frequency, timing, fractional)

    def value(alive: xr.DataArray, amounts: xr.DataArray, interest: Interest) -> xr.DataArray:
        price = _total(alive, instalments.weights(amounts, interest))
        return named(price, "annuity", "price of an annuity of 1 a year", "1")

    contract = Contract(
        value=value,
        span=instalments.span,
        interest=Interest.of(rate, force),
        partner=Partner.of(partner_age, partner_sex, status),
        basis=basis,
        conventions=instalments.conventions,
    )
    arguments = _arguments(age, term, deferral, growth, multiplier, partner_age, qx_stress)
    return contract.price(data, arguments, year)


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
    qx_stress: Numbers | None = None,
) -> DataT:
    """The single premium for 1 paid on death.

    Parameters
    ----------
    data, age, rate, force, year, basis, multiplier, partner_age, partner_sex, qx_stress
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

    Examples
    --------
    >>> table = xmort.datasets.usa().sel(year=2017, sex="female")
    >>> float(table.mort.insurance(40, term=20, rate=0.03, basis="period"))
    0.045
    """
    check_choice("timing", timing, ("year_end", "mid_year"), OptionError)

    def value(alive: xr.DataArray, amounts: xr.DataArray, interest: Interest) -> xr.DataArray:
        paid = durations(alive.sizes[DURATION]) + (1 if timing == "year_end" else 0.5)
        dying = (alive - next_year(alive)).clip(min=0)
        price = _total(dying, check_finite(amounts * interest.discount(paid)))
        return named(price, "insurance", "price of an insurance of 1", "1")

    contract = Contract(
        value=value,
        span=lambda end: end,
        interest=Interest.of(rate, force),
        partner=Partner.of(partner_age, partner_sex, status),
        basis=basis,
        conventions={"timing": timing},
    )
    arguments = _arguments(age, term, deferral, growth, multiplier, partner_age, qx_stress)
    return contract.price(data, arguments, year)


def _arguments(
    age: Numbers,
    term: Any,
    deferral: Numbers,
    growth: Numbers,
    multiplier: Numbers,
    partner_age: Numbers | None,
    qx_stress: Numbers | None,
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
    if qx_stress is not None:
        arguments["qx_stress"] = as_argument(qx_stress, "qx_stress", above=0)
        warn_of_unlikely_factor(arguments["qx_stress"], "qx_stress")
    warn_of_unlikely_factor(arguments["multiplier"], "multiplier")
    warn_of_unlikely_rate(arguments["growth"], "growth")
    return arguments


def _total(chances: xr.DataArray, weights: xr.DataArray) -> xr.DataArray:
    return xr.dot(chances, weights, dim=DURATION, optimize=True)

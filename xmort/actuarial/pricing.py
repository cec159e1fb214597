"""The prices of life annuities and life insurances, and level premiums and reserves."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, TypedDict, Unpack, get_args

import numpy as np
import xarray as xr

from xmort.actuarial.contract import (
    VALUED_AT,
    Arguments,
    Contract,
    Partner,
    Policy,
    TwoLives,
    total,
)
from xmort.actuarial.interest import (
    Fractional,
    Instalments,
    Interest,
    Rates,
    Timing,
    durations,
    next_year,
    warn_of_unlikely_factor,
    warn_of_unlikely_rate,
)
from xmort.core.arguments import DURATION, Numbers, aligned, as_argument
from xmort.core.labels import named
from xmort.core.result import Data, DataT
from xmort.errors import OptionError
from xmort.lifetable.survival import Basis
from xmort.validation import check_choice

Benefit = Literal["insurance", "endowment", "pure_endowment"]
DeathTiming = Literal["year_end", "mid_year"]
_LONGEST_GUARANTEE = 100


class InsuranceTerms(TypedDict, total=False):
    """The keywords of :func:`insurance`."""

    rate: Rates | None
    force: Rates | None
    year: Numbers | None
    timing: DeathTiming
    basis: Basis
    deferral: Numbers
    growth: Numbers
    multiplier: Numbers
    partner_age: Numbers | None
    partner_sex: str | None
    status: TwoLives | None
    qx_stress: Numbers | None


def _checked(terms: InsuranceTerms) -> InsuranceTerms:
    if "frequency" in terms:
        raise OptionError(
            "Premiums are yearly, so there is no `frequency`. For a year's total of monthly "
            'premiums, divide the single premium by annuity(..., timing="due", frequency=12).'
        )
    for name in terms:
        check_choice("option", name, InsuranceTerms.__annotations__, OptionError)
    return terms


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
    guarantee: Numbers = 0,
) -> DataT:
    """The price of a life annuity of 1 a year.

    For every numeric argument but ``frequency``, a list becomes a dimension of that name and a
    DataArray broadcasts by name.

    Parameters
    ----------
    data
        A life table by single age, or a forecast.
    age
        The exact age at purchase, which may be fractional.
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
    guarantee
        The first years of payment that are certain, once the life has outlived any deferral.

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

    def value(policy: Policy) -> xr.DataArray:
        certain = xr.apply_ufunc(np.minimum, policy.terms.get("guarantee", 0), policy.terms["term"])
        amounts = policy.amounts(policy.start + certain, policy.end)
        price = total(policy.alive, instalments.weights(amounts, policy.interest))
        if certain.any():
            price = price + _guaranteed(policy, policy.start + certain, instalments)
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
    guaranteed = as_argument(guarantee, "guarantee", whole=True)
    if guaranteed.max() > _LONGEST_GUARANTEE:
        raise OptionError(f"`guarantee` is in years, and at most {_LONGEST_GUARANTEE}.")
    if guaranteed.ndim or guaranteed:
        arguments["guarantee"] = guaranteed
    return contract.price(data, arguments, year)


def _guaranteed(policy: Policy, end: xr.DataArray, instalments: Instalments) -> xr.DataArray:
    """The payments up to ``end``, which are certain for those alive when they start."""
    amounts = policy.amounts(policy.start, end, durations(int(end.max()) + 1))
    # No survival is interpolated here, so Woolhouse's formula has nothing to approximate.
    weights = replace(instalments, fractional="linear").weights(amounts, policy.interest)
    return total(policy.alive, policy.elapsed == policy.start) * weights.sum(DURATION)


def insurance(
    data: DataT,
    age: Numbers,
    term: Numbers | None = None,
    *,
    rate: Rates | None = None,
    force: Rates | None = None,
    year: Numbers | None = None,
    timing: DeathTiming = "year_end",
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
    cover = _Cover.of(
        "insurance",
        age,
        term,
        rate=rate,
        force=force,
        year=year,
        timing=timing,
        basis=basis,
        deferral=deferral,
        growth=growth,
        multiplier=multiplier,
        partner_age=partner_age,
        partner_sex=partner_sex,
        status=status,
        qx_stress=qx_stress,
    )
    return cover.price(data, cover.benefits, "insurance", "price of an insurance of 1")


def endowment(
    data: DataT, age: Numbers, term: Numbers, *, pure: bool = False, **terms: Unpack[InsuranceTerms]
) -> DataT:
    """The single premium for 1 paid on death within the term, or at its end on survival.

    Parameters
    ----------
    data, age, term, **terms
        As for :func:`insurance`. With ``growth``, survivors get the last year's sum insured.
    pure
        Pay only on survival.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        For a forecast, ``point`` and, if it has paths, ``lower`` and ``upper``.

    Examples
    --------
    >>> table = xmort.datasets.usa().sel(year=2017, sex="female")
    >>> float(table.mort.endowment(40, term=20, rate=0.03, basis="period"))
    0.5625
    """
    cover = _Cover.of("pure_endowment" if pure else "endowment", age, term, **_checked(terms))
    long_name = f"price of {'a pure' if pure else 'an'} endowment of 1"
    return cover.price(data, cover.benefits, "endowment", long_name)


def premium(
    data: DataT,
    age: Numbers,
    term: Numbers | None = None,
    *,
    benefit: Benefit = "insurance",
    premium_term: Numbers | None = None,
    **terms: Unpack[InsuranceTerms],
) -> DataT:
    """The level net premium for a benefit of 1, paid yearly in advance.

    Parameters
    ----------
    data, age, term, **terms
        As for :func:`insurance`.
    benefit
        ``"insurance"``, ``"endowment"`` or ``"pure_endowment"``.
    premium_term
        The most years of premiums, counted from the purchase. By default until the cover ends.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        For a forecast, ``point`` and, if it has paths, ``lower`` and ``upper``.

    Examples
    --------
    >>> table = xmort.datasets.usa().sel(year=2017, sex="female")
    >>> float(table.mort.premium(40, term=20, benefit="endowment", rate=0.03, basis="period"))
    0.0374
    """
    cover = _Cover.of(benefit, age, term, **_checked(terms)).paid_for(premium_term)
    return cover.price(data, cover.net_premium, "premium", "yearly net premium for a benefit of 1")


def reserve(
    data: DataT,
    age: Numbers,
    term: Numbers | None = None,
    *,
    duration: Numbers,
    benefit: Benefit = "insurance",
    premium_term: Numbers | None = None,
    premium: Numbers | None = None,
    **terms: Unpack[InsuranceTerms],
) -> DataT:
    """The prospective reserve of a policy in force: its future benefits less its future premiums.

    Parameters
    ----------
    data, age, term, benefit, premium_term, **terms
        As for :func:`premium`. The age and the year are those of the purchase, and so is a yield
        curve, whose forward rates are used.
    duration
        Whole years since the purchase. The reserve is that just before the premium then due, or
        an endowment's payment. It is 0 after the term, and NaN where nobody is left alive.
    premium
        The yearly premium that is charged. By default the net premium, on each path its own.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        For a forecast, ``point`` and, if it has paths, ``lower`` and ``upper``.

    Examples
    --------
    >>> table = xmort.datasets.usa().sel(year=2017, sex="female")
    >>> table.mort.reserve(40, duration=[10, 20], rate=0.03, basis="period").values
    array([0.13, 0.28])
    """
    cover = _Cover.of(benefit, age, term, **_checked(terms)).paid_for(premium_term)
    valued_at = as_argument(duration, DURATION, whole=True)
    extra = {
        VALUED_AT: valued_at.rename({DURATION: VALUED_AT} if DURATION in valued_at.dims else {})
    }
    if premium is not None:
        extra["premium"] = as_argument(premium, "premium")
    cover = replace(cover, arguments=cover.arguments | extra)
    reserves = cover.price(data, cover.reserve, "reserve", "reserve for a benefit of 1")
    return reserves.rename({VALUED_AT: DURATION})


@dataclass(frozen=True)
class _Cover:
    """A benefit on death, on survival or on either, with its checked arguments."""

    benefit: Benefit
    timing: DeathTiming
    interest: Interest
    partner: Partner | None
    basis: Basis
    year: Numbers | None
    arguments: Arguments

    @classmethod
    def of(
        cls,
        benefit: Benefit,
        age: Numbers,
        term: Numbers | None,
        *,
        rate: Rates | None = None,
        force: Rates | None = None,
        year: Numbers | None = None,
        timing: DeathTiming = "year_end",
        basis: Basis = "cohort",
        deferral: Numbers = 0,
        growth: Numbers = 0.0,
        multiplier: Numbers = 1.0,
        partner_age: Numbers | None = None,
        partner_sex: str | None = None,
        status: TwoLives | None = None,
        qx_stress: Numbers | None = None,
    ) -> _Cover:
        check_choice("benefit", benefit, get_args(Benefit), OptionError)
        check_choice("timing", timing, get_args(DeathTiming), OptionError)
        interest, partner = Interest.of(rate, force), Partner.of(partner_age, partner_sex, status)
        arguments = _arguments(age, term, deferral, growth, multiplier, partner_age, qx_stress)
        if benefit != "insurance" and np.isinf(arguments["term"]).any():
            raise OptionError("An endowment needs a `term`, at whose end it pays.")
        return cls(benefit, timing, interest, partner, basis, year, arguments)

    def paid_for(self, premium_term: Numbers | None) -> _Cover:
        """With yearly premiums, which stop when the cover ends at the latest."""
        years = {name: self.arguments[name] for name in ("deferral", "term")}
        if premium_term is not None:
            years["premium_term"] = _years(premium_term, "premium_term")
        years = aligned(xr.DataArray(0), **years)
        end = years["deferral"] + years["term"]
        paying = years.get("premium_term", end)
        if (paying < 1).any() or ((paying > end) & np.isfinite(paying)).any():
            raise OptionError(
                "Premiums are paid for at least a year, and not after the cover ends. Check `term` "
                "and `premium_term`."
            )
        return replace(self, arguments=self.arguments | years)

    def price(
        self, data: Data, figure: Callable[[Policy], xr.DataArray], name: str, long_name: str
    ) -> Any:
        contract = Contract(
            value=lambda policy: named(figure(policy), name, long_name, "1"),
            span=lambda end: end,
            interest=self.interest,
            partner=self.partner,
            basis=self.basis,
            conventions={"timing": self.timing, "benefit": self.benefit},
            benefits=self.benefits,
        )
        return contract.price(data, self.arguments, self.year)

    def benefits(self, policy: Policy, since: xr.DataArray | int = 0) -> xr.DataArray:
        """The value at purchase of the benefits from the duration ``since`` on."""
        elapsed, values = policy.elapsed, []
        if self.benefit != "pure_endowment":
            paid = elapsed + (1 if self.timing == "year_end" else 0.5)
            amounts = policy.amounts(policy.start, policy.end).where(elapsed >= since, 0)
            dying = (policy.alive - next_year(policy.alive)).clip(min=0)
            values.append(total(dying, amounts * policy.interest.discount(paid)))
        if self.benefit != "insurance":
            matures = (elapsed == policy.end) & (elapsed >= since) & (elapsed <= policy.cutoff)
            amounts = (1 + policy.terms["growth"]) ** (elapsed - 1).clip(min=0)
            values.append(policy.on_survival(amounts.where(matures, 0)))
        return sum(values[1:], values[0])

    def premiums(self, policy: Policy, since: xr.DataArray | int = 0) -> xr.DataArray:
        """The same for premiums of 1 a year."""
        elapsed, last = policy.elapsed, policy.terms.get("premium_term", np.inf)
        return policy.on_survival((elapsed >= since) & (elapsed < policy.end) & (elapsed < last))

    def net_premium(self, policy: Policy) -> xr.DataArray:
        return self.benefits(policy) / self.premiums(policy)

    def reserve(self, policy: Policy) -> xr.DataArray:
        since = policy.terms[VALUED_AT]
        charged = policy.terms["premium"] if "premium" in policy.terms else self.net_premium(policy)
        loss = self.benefits(policy, since) - charged * self.premiums(policy, since)
        in_force = policy.on_survival(policy.elapsed == since).where(since <= policy.end, 1)
        return loss / in_force.where(in_force > 0)


def _arguments(
    age: Numbers,
    term: Any,
    deferral: Numbers,
    growth: Numbers,
    multiplier: Numbers,
    partner_age: Numbers | None,
    qx_stress: Numbers | None,
) -> dict[str, xr.DataArray]:
    arguments = {
        "age": _age(age, "age"),
        "term": _years(term, "term"),
        "deferral": as_argument(deferral, "deferral", whole=True),
        "growth": as_argument(growth, "growth", above=-1),
        "multiplier": as_argument(multiplier, "multiplier", above=0),
    }
    if partner_age is not None:
        arguments["partner_age"] = _age(partner_age, "partner_age")
    if qx_stress is not None:
        arguments["qx_stress"] = as_argument(qx_stress, "qx_stress", above=0)
        warn_of_unlikely_factor(arguments["qx_stress"], "qx_stress")
    warn_of_unlikely_factor(arguments["multiplier"], "multiplier")
    warn_of_unlikely_rate(arguments["growth"], "growth")
    return arguments


def _age(age: Numbers, name: str) -> xr.DataArray:
    """Whole ages stay integers."""
    ages = as_argument(age, name)
    return ages if (ages % 1 != 0).any() else as_argument(age, name, whole=True)


def _years(years: Any, name: str) -> xr.DataArray:
    """None is for life."""
    if isinstance(years, list | tuple):
        years = [np.inf if each is None else each for each in years]
    return as_argument(np.inf if years is None else years, name, whole=True, endless=True)

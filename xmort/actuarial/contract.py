"""What annuities and insurances share: from arguments and life tables to labelled prices."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np
import xarray as xr

from xmort.actuarial.interest import Interest, check_finite, durations
from xmort.core.arguments import DURATION, Numbers, aligned, with_arguments
from xmort.core.labels import SEXES, population_dims
from xmort.core.result import Data, DataT, Result
from xmort.core.table import LOWEST_OPEN_AGE, Table, concat_blocks
from xmort.errors import DataWarning, OptionError, TooLargeError, warn
from xmort.kernels.arrays import Floats
from xmort.lifetable.survival import Basis, Mortality, on_mortality, survival
from xmort.memory import memory_limit
from xmort.validation import check_choice

# Most published tables close at this age or later, so there would be nothing better to advise.
_FULL_TABLE_AGE = 100
_MATERIAL_SHARE = 0.05
# From this age, the open group's own rate says how long it lives, and only the shape is a guess.
_OWN_RATE_SUFFICES_FROM = 85
_MATERIAL_SHARE_WITH_OWN_RATE = 0.25
VALUED_AT = "policy_duration"
"""A reserve's ``duration`` goes by this name while the years of that name are added up."""
_LABELS = ("age", "term", "year", VALUED_AT)
TwoLives = Literal["joint", "last_survivor"]
"""Whether a contract on two lives runs until the first death or the second."""
OPPOSITE_SEX = {"female": "male", "male": "female", "total": "total"}
Arguments = dict[str, xr.DataArray]
_CELLS_AT_ONCE = 4_000_000
_FIRST_PATH = {"path": slice(1)}
_BYTES = 8
# Temporary arrays of a block's size, and the most years for which a contract has weights.
_COPIES, _YEARS = 8, 150
# The other arguments say what a contract pays, and need no survival curves of their own.
_SHAPING = ("age", "partner_age", "year", "multiplier", "qx_stress")


@dataclass(frozen=True)
class Partner:
    """A second life: its sex, and whether the contract needs both lives or either."""

    sex: str | None
    status: TwoLives

    @classmethod
    def of(cls, age: object, sex: str | None, status: TwoLives | None) -> "Partner | None":
        """Check the arguments that describe a second life; None if there is none."""
        if age is None:
            if sex is not None or status is not None:
                raise OptionError("`status` and `partner_sex` need a second life: `partner_age`.")
            return None
        if status is None:
            raise OptionError(
                "With `partner_age`, give status='joint' (until the first death) or "
                "status='last_survivor' (until the second)."
            )
        check_choice("status", status, ("joint", "last_survivor"), OptionError)
        if sex is not None:
            check_choice("partner_sex", sex, (*SEXES, "opposite"), OptionError)
        return cls(sex, status)

    def positions(self, table: xr.DataArray) -> xr.DataArray | None:
        """Where on ``sex`` the partner of each sex is; None if the two share one table."""
        sexes = table["sex"].values.ravel().tolist() if "sex" in table.coords else []
        if self.sex is None:
            if len(sexes) > 1:
                raise OptionError("Give `partner_sex`: 'female', 'male', 'total' or 'opposite'.")
            return None
        wanted = [OPPOSITE_SEX[sex] if self.sex == "opposite" else self.sex for sex in sexes]
        if not sexes or not set(wanted) <= set(sexes):
            raise OptionError(
                f"partner_sex={self.sex!r} is not in this table, which has "
                f"{' and '.join(sexes) or 'no `sex`'}. Price on a table of both sexes, and select "
                "the first life's sex from the result."
            )
        if len(sexes) == 1:
            return None
        return xr.DataArray([sexes.index(sex) for sex in wanted], coords={"sex": sexes})


@dataclass(frozen=True)
class Policy:
    """What a price is worked out from: the chance that the lives survive, and the arguments."""

    alive: xr.DataArray
    terms: Arguments
    interest: Interest

    @property
    def elapsed(self) -> xr.DataArray:
        return durations(self.alive.sizes[DURATION])

    @property
    def start(self) -> xr.DataArray:
        return self.terms["deferral"]

    @property
    def end(self) -> xr.DataArray:
        return self.start + self.terms["term"]

    @property
    def cutoff(self) -> xr.DataArray | float:
        """Later benefits are left out, to measure how much of a price they are."""
        return self.terms.get("cutoff", np.inf)

    def amounts(
        self, start: xr.DataArray, end: xr.DataArray, elapsed: xr.DataArray | None = None
    ) -> xr.DataArray:
        """The yearly payment or the sum insured in each year, and 0 outside this period."""
        elapsed = self.elapsed if elapsed is None else elapsed
        is_covered = (elapsed >= start) & (elapsed < end) & (elapsed < self.cutoff)
        return ((1 + self.terms["growth"]) ** elapsed).where(is_covered, 0)

    def on_survival(self, amounts: xr.DataArray) -> xr.DataArray:
        """The present value of ``amounts``, each paid to the survivors at its duration."""
        return total(self.alive, amounts * self.interest.discount(self.elapsed))


def total(chances: xr.DataArray, weights: xr.DataArray) -> xr.DataArray:
    """The expected value of payments whose present values are ``weights``."""
    return xr.dot(chances, check_finite(weights), dim=DURATION, optimize=True)


@dataclass(frozen=True)
class Contract:
    """A kind of contract, and how it is discounted.

    ``value`` gives the price of a policy. ``span`` gives the years of mortality needed by a
    contract that ends at some time.
    """

    value: Callable[[Policy], xr.DataArray]
    span: Callable[[xr.DataArray], xr.DataArray]
    interest: Interest
    partner: Partner | None
    basis: Basis
    conventions: dict[str, Any]
    benefits: Callable[[Policy], xr.DataArray] | None = None
    """The price of the benefits, where ``value`` is another figure, such as a reserve."""

    def price(self, data: Data, arguments: Arguments, year: Numbers | None) -> Any:
        """The prices on a life table, or their point and interval on a forecast."""
        result = Result.parse(data, select=True)
        central = Mortality.of(result, result.point, self.basis)
        terms = {"year": central.start_year(year), self.interest.name: self.interest.values}
        arguments = aligned(central.table.deaths, **arguments, **terms)
        if year is not None:
            central.check_birth_year(arguments["age"], arguments["year"])
        if self.partner is not None or arguments["age"].size > 1:
            self._check_lives(central, arguments)

        def price_block(block: Arguments) -> Any:
            return on_mortality(result, self.basis, partial(self._labelled, block))

        largest = result.paths or result.point
        if not largest.lazy:
            _refuse_too_large(result, largest.deaths, arguments)
        prices = _in_blocks(price_block, largest.deaths, arguments)
        if ends_before_old_age(central.table) and not central.table.lazy:
            self._warn_of_extrapolation(central, arguments)
        return prices

    def _check_lives(self, central: Mortality, arguments: Arguments) -> None:
        """Follow all the lives at once, so that an error names a horizon that serves them all."""
        ages = [arguments[name] for name in ("age", "partner_age") if name in arguments]
        lives = xr.concat(xr.broadcast(*(age.reset_coords(drop=True) for age in ages)), "life")
        span = self.span(arguments["deferral"] + arguments["term"])
        followed = replace(first_path(central), warns_of_closing=False)
        followed.cumulative_hazard(lives, arguments["year"], span)

    def _warn_of_extrapolation(self, central: Mortality, arguments: Arguments) -> None:
        arguments = {
            name: values.isel(_FIRST_PATH, missing_dims="ignore")
            for name, values in arguments.items()
        }
        age = arguments["age"]
        if self.partner is not None:
            pick = np.maximum if self.partner.status == "joint" else np.minimum
            age = xr.apply_ufunc(pick, age, arguments["partner_age"])
        sample = first_path(central)
        price = partial(replace(self, value=self.benefits or self.value)._prices, mortality=sample)
        whole, part = (
            _in_blocks(price, sample.table.deaths, contracts)
            for contracts in (arguments, arguments | {"cutoff": central.table.open_age - age})
        )
        warn_of_extrapolation(central, whole, part, "a price")

    def _prices(self, arguments: Arguments, mortality: Mortality) -> xr.DataArray:
        plain = {name: values.reset_coords(drop=True) for name, values in arguments.items()}
        interest = Interest(self.interest.name, arguments[self.interest.name])
        span = self.span(plain["deferral"] + plain["term"])

        def price_part(part: Mortality) -> xr.DataArray:
            alive = _status_survival(part, self.partner, plain, span)
            return self.value(Policy(alive, plain, interest))

        sexes = None if self.partner is None else self.partner.positions(mortality.table.deaths)
        shaping = [values for name, values in plain.items() if name in _SHAPING]
        whole = [*plain.values(), *([] if sexes is None else [sexes])]
        # Chunked tables stay lazy, so their warning of an early open age has no figure.
        mortality = replace(mortality, warns_of_closing=mortality.table.lazy)
        prices = mortality.in_parts(price_part, shaping, whole)
        order = population_dims(mortality.table.deaths) + [
            dim for values in whole for dim in values.dims
        ]
        return prices.transpose(*dict.fromkeys(order), missing_dims="ignore")

    def _labelled(self, arguments: Arguments, mortality: Mortality) -> xr.DataArray:
        """Arguments that vary become coordinates, and the others attributes."""
        arguments = aligned(mortality.table.deaths, **arguments)
        prices = self._prices(arguments, mortality)
        if not mortality.years:
            del arguments["year"]
        if not self.interest.flat:
            del arguments[self.interest.name]
        labels = {
            name: values for name, values in arguments.items() if values.ndim or name in _LABELS
        }
        stated = {name: values.item() for name, values in arguments.items() if name not in labels}
        stated |= self.interest.curve | self.conventions | {"basis": self.basis}
        if self.partner is not None:
            stated["status"] = self.partner.status
            if self.partner.sex is not None:
                stated["partner_sex"] = self.partner.sex
        return with_arguments(prices, labels).assign_attrs(stated)


def first_path(mortality: Mortality) -> Mortality:
    """A cheap sample of the paths, for checks."""
    return mortality.map(lambda table: table.isel(_FIRST_PATH))


def ends_before_old_age(table: Table) -> bool:
    """Whether it is worth finding how much of a price lies beyond the table's last age."""
    return table.open_age < _FULL_TABLE_AGE


def warn_of_extrapolation(
    mortality: Mortality, whole: xr.DataArray, within: xr.DataArray, what: str
) -> None:
    """Say how much of ``whole`` is not ``within`` the table's ages, if that matters."""
    share = float((1 - within / whole.where(whole > 0)).fillna(0).max())
    open_age = mortality.table.open_age
    if open_age < LOWEST_OPEN_AGE or mortality.closing_advice:
        material = 1e-9
    elif open_age >= _OWN_RATE_SUFFICES_FROM and mortality.table.own_rate:
        material = _MATERIAL_SHARE_WITH_OWN_RATE
    else:
        material = _MATERIAL_SHARE
    if share >= material:
        figure = f"{share:.0%}" if share >= 0.01 else "1%"
        advice = mortality.closing_advice or (
            f"The table closes at age {open_age}: use one that reaches older ages."
        )
        warn(
            f"{'About' if whole.size == 1 and share >= 0.01 else 'Up to'} {figure} of {what} rests "
            f"on extrapolation beyond age {open_age}. {advice}",
            DataWarning,
        )


def _status_survival(
    mortality: Mortality,
    partner: Partner | None,
    arguments: dict[str, xr.DataArray],
    span: xr.DataArray,
) -> xr.DataArray:
    """The chance, along ``duration``, that the lives still meet the contract's condition."""
    year = arguments["year"]
    factors = [arguments[name] for name in ("multiplier", "qx_stress") if name in arguments]
    first = _survival(mortality.cumulative_hazard(arguments["age"], year, span), *factors)
    if partner is None:
        return first
    positions = partner.positions(mortality.table.deaths)

    def of_partner(array: DataT) -> DataT:
        if positions is None or "sex" not in array.dims:
            return array
        return array.isel(sex=positions.values).assign_coords(sex=positions["sex"].values)

    partners = mortality.map(lambda table: table.edit(of_partner))
    hazard = partners.cumulative_hazard(arguments["partner_age"], year, span)
    second = _survival(hazard, *map(of_partner, factors))
    count = max(first.sizes[DURATION], second.sizes[DURATION])
    first, second = (
        life.pad({DURATION: (0, count - life.sizes[DURATION])}, constant_values=np.float64(0))
        for life in (first, second)
    )
    return first * second if partner.status == "joint" else first + second * (1 - first)


def stress_qx(hazard: Floats, factor: Floats | float, axis: int = -1) -> Floats:
    """A cumulative hazard with each year's q replaced by min(factor * q, 1). A q of 1 stays 1."""
    with np.errstate(invalid="ignore", divide="ignore"):
        qx = -np.expm1(-np.diff(hazard, axis=axis, prepend=0))
        stressed = -np.log1p(-np.minimum(factor * qx, 1)).cumsum(axis=axis)
    return np.where(np.isinf(hazard), np.inf, stressed)


def _survival(
    hazard: xr.DataArray, multiplier: xr.DataArray, qx_stress: xr.DataArray | None = None
) -> xr.DataArray:
    if qx_stress is None:
        return survival(hazard, multiplier)
    stressed = xr.apply_ufunc(
        lambda scaled, factor: stress_qx(scaled, np.asarray(factor)[..., None]),
        hazard * multiplier,
        qx_stress,
        input_core_dims=[[DURATION], []],
        output_core_dims=[[DURATION]],
        dask="parallelized",
        output_dtypes=[float],
    )
    return survival(stressed)


def _in_blocks(price: Callable[[Arguments], Any], table: xr.DataArray, arguments: Arguments) -> Any:
    """``price(arguments)`` on slices of a large grid, so that its paths never fill the memory."""
    at_once = {dim: max(sizes) for dim, sizes in table.variable.chunksizes.items()} or table.sizes
    n_tables = math.prod(at_once[dim] for dim in population_dims(table))
    # Each block reads the tables again, so it should not be much smaller than they are.
    most = max(_CELLS_AT_ONCE, math.prod(at_once.values()) // 4)
    most = min(most, memory_limit() // (_BYTES * _COPIES))

    def in_halves(part: Arguments) -> Any:
        sizes = _sizes(part, table)
        paying = _sizes({name: part[name] for name in part if name not in _SHAPING}, table)
        n_prices, n_weights = n_tables * math.prod(sizes.values()), math.prod(paying.values())
        if n_weights * _YEARS > most:
            candidates = [dim for dim in paying if paying[dim] > 1]
        elif n_prices > most:
            # Blocks of ages share no survival curve, so nothing is worked out twice.
            ages = [dim for dim in part["age"].dims if sizes.get(dim, 1) > 1]
            candidates = ages or [dim for dim in sizes if sizes[dim] > 1]
        else:
            candidates = []
        if not candidates:
            return price(part)
        dim = max(candidates, key=sizes.__getitem__)
        halves = [
            {name: values.isel({dim: half}, missing_dims="ignore") for name, values in part.items()}
            for half in (slice(sizes[dim] // 2), slice(sizes[dim] // 2, None))
        ]
        return concat_blocks([in_halves(half) for half in halves], dim)

    return in_halves(arguments)


def _sizes(arguments: Arguments, table: xr.DataArray) -> dict[Hashable, int]:
    """The dimensions that the arguments add to a price."""
    taken = {*population_dims(table), "maturity"}
    sizes = {dim: size for values in arguments.values() for dim, size in values.sizes.items()}
    return {dim: size for dim, size in sizes.items() if dim not in taken}


def _refuse_too_large(result: Result, table: xr.DataArray, arguments: Arguments) -> None:
    sizes = {dim: table.sizes[dim] for dim in population_dims(table)} | _sizes(arguments, table)
    n_figures = 1
    if result.has_paths:
        del sizes["path"]
        n_figures += 0 if result.levels is None else 2 * result.levels.size
    # Joining the blocks holds the result twice.
    needed, limit = 2 * _BYTES * n_figures * math.prod(sizes.values()), memory_limit()
    if needed > limit:
        shape = " by ".join(f"{size:,} of `{dim}`" for dim, size in sizes.items())
        raise TooLargeError(
            f"A grid of {shape} needs {needed / 1e9:,.1f} GB, and there is room for "
            f"{limit / 1e9:,.1f} GB. Price it in parts."
        )

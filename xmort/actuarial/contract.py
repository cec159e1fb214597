"""What annuities and insurances share: from arguments and life tables to labelled prices."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xmort.actuarial.grids import Arguments, price_in_blocks
from xmort.actuarial.interest import Interest
from xmort.actuarial.lives import Partner, status_survival
from xmort.actuarial.payments import durations
from xmort.actuarial.plausibility import closes_early, warn_of_extrapolation
from xmort.core.arguments import DURATION, Numbers, aligned, with_arguments
from xmort.core.labels import population_dims
from xmort.schema.edits import without_stale_intervals
from xmort.schema.results import require_point
from xmort.schema.table import as_life_table
from xmort.untyped.apply import Data
from xmort.untyped.survival import Basis, Mortality, on_mortality

_LABELS = ("age", "term", "year")


@dataclass(frozen=True)
class Contract:
    """A kind of contract, and how it is discounted.

    ``value`` gives a price from the chance of survival, the amount insured in each year and the
    interest. ``span`` gives the years of mortality needed by a contract that ends at some time.
    """

    value: Callable[[xr.DataArray, xr.DataArray, Interest], xr.DataArray]
    span: Callable[[xr.DataArray], xr.DataArray]
    interest: Interest
    partner: Partner | None
    basis: Basis
    conventions: dict[str, Any]

    def price(self, data: Data, arguments: Arguments, year: Numbers | None) -> Any:
        """The prices on a life table, or their point and interval on a forecast."""
        central = self._central(data)
        # Each block checks the tables again, and must find nothing more to warn of.
        data = without_stale_intervals(data) if isinstance(data, xr.Dataset) else central.table
        given = {"year": central.start_year(year), self.interest.name: self.interest.values}
        given = aligned(central.table, **arguments, **given)
        if year is not None:
            central.check_birth_year(given["age"], given["year"])
        if self.partner is not None or given["age"].size > 1:
            self._check_lives(central, given)

        def price_block(block: Arguments) -> Any:
            return on_mortality(data, self.basis, partial(self._labelled, block))

        prices = price_in_blocks(price_block, data, given)
        if closes_early(central.table) and central.table.chunks is None:
            self._warn_of_extrapolation(central, given)
        return prices

    def _central(self, data: Data) -> Mortality:
        """The point forecast, or the life table itself."""
        if not isinstance(data, xr.Dataset):
            return Mortality.of(data, as_life_table(data), self.basis)
        require_point(data)
        return Mortality.of(data, as_life_table(data["point"]), self.basis)

    def _check_lives(self, central: Mortality, given: Arguments) -> None:
        """Follow all the lives at once, so that an error names a horizon that serves them all."""
        ages = [given[name] for name in ("age", "partner_age") if name in given]
        lives = xr.concat(xr.broadcast(*(age.reset_coords(drop=True) for age in ages)), "life")
        span = self.span(given["deferral"] + given["term"])
        followed = replace(central.map(_first_path), warns_of_closing=False)
        followed.cumulative_hazard(lives, given["year"], span)

    def _warn_of_extrapolation(self, central: Mortality, given: Arguments) -> None:
        given = {name: _first_path(values) for name, values in given.items()}
        age = given["age"]
        if self.partner is not None:
            pick = np.maximum if self.partner.status == "joint" else np.minimum
            age = xr.apply_ufunc(pick, age, given["partner_age"])
        years_in_table = int(central.table["age"][-1]) - age
        within = xr.apply_ufunc(np.minimum, given["term"], years_in_table - given["deferral"])
        sample = central.map(_first_path)
        whole, part = (
            price_in_blocks(partial(self._prices, mortality=sample), sample.table, arguments)
            for arguments in (given, given | {"term": within.clip(min=0)})
        )
        warn_of_extrapolation(central, whole, part, "a price")

    def _prices(self, given: Arguments, mortality: Mortality) -> xr.DataArray:
        plain = {name: values.reset_coords(drop=True) for name, values in given.items()}
        interest = Interest(self.interest.name, given[self.interest.name])
        start, end = plain["deferral"], plain["deferral"] + plain["term"]

        def price_part(part: Mortality) -> xr.DataArray:
            alive = status_survival(part, self.partner, plain, self.span(end))
            elapsed = durations(alive.sizes[DURATION])
            insured = (elapsed >= start) & (elapsed < end)
            return self.value(alive, ((1 + plain["growth"]) ** elapsed).where(insured, 0), interest)

        sexes = None if self.partner is None else self.partner.positions(mortality.table)
        paying = ("term", "deferral", "growth", interest.name)
        shaping = [values for name, values in plain.items() if name not in paying]
        whole = [*plain.values(), *([] if sexes is None else [sexes])]
        # Chunked tables stay lazy, so their warning of an early open age has no figure.
        mortality = replace(mortality, warns_of_closing=mortality.table.chunks is not None)
        prices = mortality.in_parts(price_part, shaping, whole)
        order = population_dims(mortality.table) + [dim for values in whole for dim in values.dims]
        return prices.transpose(*dict.fromkeys(order), missing_dims="ignore")

    def _labelled(self, given: Arguments, mortality: Mortality) -> xr.DataArray:
        """Arguments that vary become coordinates, and the others attributes."""
        given = aligned(mortality.table, **given)
        prices = self._prices(given, mortality)
        if not mortality.years:
            del given["year"]
        if not self.interest.flat:
            del given[self.interest.name]
        labels = {name: values for name, values in given.items() if values.ndim or name in _LABELS}
        stated = {name: values.item() for name, values in given.items() if name not in labels}
        stated |= self.interest.curve | self.conventions | {"basis": self.basis}
        if self.partner is not None:
            stated["status"] = self.partner.status
            if self.partner.sex is not None:
                stated["partner_sex"] = self.partner.sex
        return with_arguments(prices, labels).assign_attrs(stated)


def _first_path(array: xr.DataArray) -> xr.DataArray:
    return array.isel(path=slice(1), missing_dims="ignore")

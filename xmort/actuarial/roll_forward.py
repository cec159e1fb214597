"""From one valuation of a scheme to the next, in steps that add up to the change."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xmort.actuarial.change import as_steps, refitted_values
from xmort.actuarial.interest import Interest
from xmort.actuarial.members import Lives, Members, either
from xmort.actuarial.portfolio import Portfolio
from xmort.actuarial.schedule import Window
from xmort.actuarial.scheme_basis import SchemeBasis
from xmort.actuarial.terms import Terms, years_between
from xmort.core.labels import shortlist
from xmort.core.result import Data
from xmort.errors import DataWarning, OptionError, failing_with, no_warnings, warn
from xmort.io.dates import exact_age
from xmort.kernels.arrays import Bools, Floats, Ints
from xmort.members.rows import People, as_label

_SAME_VALUE = 1e-6


class Valuation(NamedTuple):
    """What was valued, and the value as a mean over the paths and on the central mortality."""

    basis: SchemeBasis
    members: People
    terms: Terms
    best_estimate: float
    point: float


@dataclass(frozen=True)
class _Forward(Interest):
    """The same interest, seen from ``years`` later."""

    years: float = 0.0

    def discount(self, times: xr.DataArray) -> xr.DataArray:
        spot = Interest(self.name, self.values)
        return spot.discount(times + self.years) / spot.discount(xr.DataArray(self.years))


def roll_forward(old: Valuation, new: Valuation) -> xr.Dataset:
    """The Dataset of `explain_change`, with the steps of the manual's roll-forward."""
    with no_warnings():  # Each valuation gave its own.
        closing = Portfolio.of(new.basis.central.mortality, new.members, new.terms)
        last_year = closing.clock.year + closing.central.ultimate_age
        with failing_with("Cannot repeat the earlier valuation"):
            opening = Portfolio.of(old.basis.held_until(last_year), old.members, old.terms)
        roll = _Roll.of(opening, closing)
        with failing_with("Cannot value the new members on the earlier basis"):
            start, values, retiming = roll.through_members()
            values["terms"] = roll.on_old_basis(opening.result.to_xarray(), roll.forward)
            values["interest"] = roll.on_old_basis(opening.result.to_xarray())

    roll.warn_of_unmatched()

    def on_refit(forecast: xr.Dataset) -> float:
        return roll.on_old_basis(
            replace(old.basis, data=forecast, to_year=None).held_until(last_year)
        )

    refitted = {}
    if old.basis.follows_forecast and new.basis.follows_forecast:
        refitted = refitted_values(old.basis.data, new.basis.data, on_refit, values["interest"])
    values |= refitted | {"other mortality" if refitted else "mortality": new.point}
    if abs(start - old.point) > _SAME_VALUE * old.point:
        warn(
            f"The earlier valuation had the central value {old.point:,.0f}, but repeating it gives "
            f"{start:,.0f}. Another version of xmort may have made it. The difference is in the "
            "step 'paths'.",
            DataWarning,
        )
    steps = {name: xr.DataArray(value) for name, value in values.items()}
    first, point, last = map(xr.DataArray, (old.best_estimate, start, new.best_estimate))
    change = as_steps(first, point, last, steps)
    return change.assign_attrs(roll.counts(), years=roll.years, retiming=retiming)


@dataclass(frozen=True)
class _Roll:
    """Two valuations ``years`` apart, and what became of each pension.

    ``earlier`` has each new pension's position among the old ones, or -1 for a joiner.
    ``has_died`` marks the old ones whose life is now dead. ``stays`` and ``is_known`` mark the old
    and the new ones whose life is alive in both, whatever its tranches.
    """

    opening: Portfolio
    closing: Portfolio
    years: float
    earlier: Ints
    has_died: Bools
    stays: Bools
    is_known: Bools

    @classmethod
    def of(cls, opening: Portfolio, closing: Portfolio) -> "_Roll":
        start, end = opening.clock.date, closing.clock.date
        years = 0.0 if start is None or end is None else float(years_between(start, end))
        if years < 0:
            raise OptionError(f"The earlier valuation, on {start}, is after this one, on {end}.")
        by_id = all(each.rows.identifiers() is not None for each in (opening, closing))
        old_lives, new_lives = _life_keys(opening, years, by_id), _life_keys(closing, 0, by_id)
        old_lives, new_lives = _alike(old_lives, new_lives)
        old_keys, new_keys = _pension_keys(opening, old_lives), _pension_keys(closing, new_lives)
        earlier = old_keys.get_indexer(new_keys)
        old, new = opening.members, closing.members
        # A pension of nothing has no increase to measure.
        earlier[old.amount[earlier] == 0] = -1
        old_ones, new_ones = (keys.droplevel(["tranche", "copy"]) for keys in (old_keys, new_keys))
        stays, is_known = old_ones.isin(new_ones), new_ones.isin(old_ones)
        dead = np.delete(new_lives, new.row)
        if end is not None:  # The old extract may have been taken after its date.
            dead = np.append(dead, old_lives[opening.rows.dates("date_of_death") <= end])
        # A dependant may have taken over the identifier of the member who died.
        heirs = new_lives[new.row[new.status == "dependant"]]
        lives = pd.Series(old_lives[old.row])
        has_died = lives.isin(dead) | (lives.isin(heirs) & (old.status != "dependant"))
        return cls(opening, closing, years, earlier, has_died.to_numpy() & ~stays, stays, is_known)

    @property
    def forward(self) -> Interest:
        return _Forward(self.opening.interest.name, self.opening.interest.values, self.years)

    @property
    def has_left(self) -> Bools:
        """The old pensions that are gone, with no death recorded."""
        return ~self.has_died & ~np.isin(np.arange(len(self.has_died)), self.earlier)

    def counts(self) -> dict[str, int]:
        old, new = self.opening.members, self.closing.members
        return {
            "n_deaths": old.count_lives(self.has_died),
            "n_leavers": old.count_lives(~self.has_died & ~self.stays),
            "n_joiners": new.count_lives(~self.is_known),
        }

    def warn_of_unmatched(self) -> None:
        """New identifiers, or new names for tranches, would hide deaths and increases."""
        old, new, counts = self.opening.members, self.closing.members, self.counts()
        if min(counts["n_leavers"], counts["n_joiners"]) > max(old.count_lives(self.stays), 1):
            warn(
                f"{counts['n_leavers']:,} earlier members are not found, and "
                f"{counts['n_joiners']:,} are new. If their identifiers have changed, the step "
                "'members' holds their deaths and increases. Give each life the same `id` in both.",
                DataWarning,
            )
        gone = set(old.tranche[self.has_left & self.stays]) - set(old.tranche[~self.has_left])
        come = set(new.tranche[(self.earlier < 0) & self.is_known]) - set(old.tranche)
        if gone and come:
            before, after = (shortlist(map(repr, sorted(names))) for names in (gone, come))
            warn(
                f"Members had the tranches {before}, and now have {after}. Tranches are matched "
                "by name, so the step 'members' holds the changes in their increases.",
                DataWarning,
            )

    def through_members(self) -> tuple[float, dict[str, float], float]:
        """The old value, and the value after each step up to that of the members.

        Last comes what it costs to count the survivors' instalments and rises from the new date.
        """
        opening, years = self.opening, self.years
        start, paid = opening.values().sum(), 0.0
        if years:
            paid = opening.values(opening.schedule(Window(years=years))).sum()
        accumulation = 1 / float(opening.interest.discount(xr.DataArray(years)))
        values = {"unwinding": start * accumulation, "benefits paid": (start - paid) * accumulation}

        later = self._on_old_terms()
        # Each old pension at the new date if its life is alive, still on its old schedule.
        aged = replace(later, members=self._aged())
        schedule = replace(
            aged.schedule(Window(years)), next_increase=opening.schedule().next_increase
        )
        surviving = aged.values(schedule)
        values["deaths"] = surviving[~self.has_died].sum()

        matched = self.earlier[self.earlier >= 0]
        actual = later.members.amount[self.earlier >= 0]
        excess = actual / schedule.amounts_after(years)[matched] - 1
        values["increases"] = values["deaths"] + surviving[matched] @ excess

        # Both sides start afresh from the new date, so that only their data differ.
        change = later.values().sum() - surviving[self.has_left].sum()
        retiming = 0.0
        if matched.size:
            restarted = replace(
                later, members=_restarted(aged.members.take(matched), years, actual)
            )
            change -= restarted.values().sum()
            # Curves of increases go on from where they were: to start one again is a new term.
            going_on = replace(restarted.schedule(), indexes=schedule.indexes_after(years))
            retiming = restarted.values(going_on).sum() - surviving[matched] @ (1 + excess)
        return start, values | {"members": values["increases"] + change}, float(retiming)

    def _on_old_terms(self) -> Portfolio:
        """The new members, on the old terms and the old curve's forward rates."""
        old, new = self.opening.terms, self.closing.terms
        # The old labels keep their positions, to which the old members' rises refer.
        growth = _labels(old) | _labels(new) | _labels(old)
        reading = {name: getattr(new, name) for name in ("statuses", "columns", "dayfirst")}
        terms = replace(old, growth=growth, **reading)
        later = self._new_members(self.opening.result.to_xarray(), terms)
        return replace(later, members=self._with_old_terms(later.members), interest=self.forward)

    def on_old_basis(self, mortality: Data, interest: Interest | None = None) -> float:
        """The new members and terms on ``mortality``, with the old multipliers."""
        old = self.opening.terms
        terms = replace(self.closing.terms, basis=old.basis, multiplier=old.multiplier)
        later = self._new_members(mortality, terms)
        members = self._with_old_multipliers(later.members)
        return float(
            replace(later, members=members, interest=interest or later.interest).values().sum()
        )

    def _new_members(self, mortality: Data, terms: Terms) -> Portfolio:
        """On the new date. A table that does not move with time stays the old one."""
        clock, date = self.closing.clock, self.closing.terms.date
        terms = replace(terms, date=date, year=None if clock.has_date else clock.year or None)
        later = Portfolio.of(mortality, self.closing.rows.frame, terms)
        if self.opening.moves_with_time:
            return later
        return replace(later, clock=replace(later.clock, table_year=self.opening.clock.table_year))

    def _with_old_terms(self, members: Members) -> Members:
        old, is_matched = self.opening.members.take(self.earlier), self.earlier >= 0
        return replace(
            self._with_old_multipliers(members),
            growth=either(is_matched, old.growth, members.growth),
            revaluation=either(is_matched, old.revaluation, members.revaluation),
            proportion_married=np.where(
                is_matched, old.proportion_married, members.proportion_married
            ),
        )

    def _with_old_multipliers(self, members: Members) -> Members:
        old = self.opening.members.lives.multiplier[self.earlier]
        multiplier = np.where(self.earlier >= 0, old, members.lives.multiplier)
        return replace(members, lives=members.lives._replace(multiplier=multiplier))

    def _aged(self) -> Members:
        """The old members with their ages on the new date. ``start`` still counts from the old."""
        members, date = self.opening.members, self.closing.clock.date

        def older(lives: Lives, otherwise: Floats | float) -> Lives:
            exact = np.nan if date is None or not self.years else exact_age(lives.born, date)
            return lives._replace(age=np.where(np.isnan(exact), lives.age + otherwise, exact))

        lives = older(members.lives, self.years)
        spouses = older(members.spouses, lives.age - members.lives.age)
        by_age = np.maximum(members.retirement_age - lives.age + self.years, 0)
        start = np.where(np.isnan(by_age), members.start, by_age)
        return replace(members, lives=lives, spouses=spouses, start=start)


def _restarted(members: Members, years: float, amount: Floats) -> Members:
    """As an extract would give them ``years`` later."""
    in_payment = np.maximum(years - members.start, 0)
    return replace(
        members,
        amount=amount,
        start=np.maximum(members.start - years, 0),
        guarantee=np.maximum(members.guarantee - in_payment, 0),
        term=np.maximum(members.term - in_payment, 0),
    )


def _labels(terms: Terms) -> dict[str, Any]:
    """``growth`` by label."""
    rises = terms.increases.by_label.items()
    return {label: rise.values if isinstance(rise, Interest) else rise for label, rise in rises}


def _life_keys(portfolio: Portfolio, years: float, by_id: bool) -> np.ndarray:
    """Each row's identifier or, failing that, its birth and sex and a count of those before it."""
    rows = portfolio.rows
    identifiers = pd.Series(rows.identifiers() if by_id else [""] * len(rows), dtype=object)
    keys = identifiers.where(identifiers.notna(), "").map(as_label)
    if (keys == "").any():
        birth = (
            rows.dates("date_of_birth") if "date_of_birth" in rows else rows.numbers("age") + years
        )
        person = pd.Series(birth if "date_of_birth" in rows else birth.round(1)).map(str)
        person += " " + rows.sexes("sex", "")
        keys = keys.where(keys != "", person + " " + person.groupby(person).cumcount().map(str))
    return keys.to_numpy()


def _alike(*keys: np.ndarray) -> tuple[np.ndarray, ...]:
    """Without case, or the leading zeros that a spreadsheet drops, unless lives differ in them."""
    plain = tuple(pd.Series(each).str.casefold().str.lstrip("0").to_numpy() for each in keys)
    are_distinct = all(len(set(a)) == len(set(b)) for a, b in zip(keys, plain, strict=True))
    return plain if are_distinct else keys


def _pension_keys(portfolio: Portfolio, lives: np.ndarray) -> pd.MultiIndex:
    members = portfolio.members
    keys = pd.DataFrame(
        {
            "life": lives[members.row],
            "tranche": pd.Series(members.tranche).str.casefold(),
            "is_dependant": members.status == "dependant",
        }
    )
    return pd.MultiIndex.from_frame(keys.assign(copy=keys.groupby(list(keys)).cumcount()))

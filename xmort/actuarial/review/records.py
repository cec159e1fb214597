"""Records of lives under observation, and the time that they spend at each age in each year."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from xmort.core.labels import population_dims
from xmort.errors import OptionError
from xmort.io.dates import DateLike, Days, as_date, decimal_year, exact_age
from xmort.kernels.arrays import Bools, Floats, Ints
from xmort.members.rows import Rows

_DIED = {"1", "1.0", "true", "t", "yes", "y", "x", "d", "died", "dead", "death", "deceased"}
_LIVED = {"0", "0.0", "false", "f", "no", "n", "alive", "survived", "censored"}
_LARGEST_AMOUNT = 1e18
_UNUSED = (
    "Those that do are date_of_birth, sex, entry_date, exit_date, died, amount and the basis's "
    "dimensions."
)


@dataclass(frozen=True)
class ObservedLives:
    """Lives aged ``age`` at the calendar time ``entry``, and observed until ``exit``.

    ``places`` are their positions along the table's dimensions. A life that lies outside the
    study has ``exit`` equal to ``entry``, and has not ``died``.
    """

    entry: Floats
    exit: Floats
    age: Floats
    died: Bools
    age_at_exit: Floats
    amount: Floats | None
    places: dict[Hashable, Ints]

    @classmethod
    def of(
        cls, rows: Rows, table: xr.DataArray, start: DateLike | None, end: DateLike | None
    ) -> "ObservedLives":
        """Check ``rows`` against the table, and cut them to the study from ``start`` to ``end``."""
        rows.require("date_of_birth", "entry_date", "exit_date", "died")
        if repeated := rows.repeated_identifier():
            raise OptionError(repeated)
        died = _died(rows)
        born, entered, left = _dates(rows, died)
        if end is not None:
            after = as_date(end, "end") + 1
            died, left = died & (left < after), np.fmin(left, after)
        advice = "For lives still under observation, write the study's last day, or give `end`."
        try:
            rows.refuse("exit_date", np.isnat(left), "is missing")
        except OptionError as error:
            raise OptionError(f"{error} {advice}") from None
        if start is not None:
            entered = np.maximum(entered, as_date(start, "start"))
        died &= left >= entered
        if not (left > entered).any():
            raise OptionError(f"Nobody in {rows.source} is under observation for as much as a day.")
        rows.warn(
            "exit_date", left > np.datetime64("today"), "is in the future, and counts in full"
        )
        left = np.maximum(left, entered)
        records = cls(
            entry=decimal_year(entered),
            exit=decimal_year(left),
            age=exact_age(born, entered),
            died=died,
            age_at_exit=exact_age(born, left),
            amount=_amounts(rows),
            places=_places(rows, table),
        )
        records._check_ages(rows, *table["age"].values[[0, -1]].tolist())
        rows.warn_of_unused(_UNUSED)
        return records

    @property
    def observed(self) -> Bools:
        return (self.exit > self.entry) | self.died

    def spells(self) -> Iterator[tuple[int, Ints, Ints, Floats]]:
        """Each calendar year before and after the birthday: the year, lives, ages and durations."""
        observed = self.observed
        for year in range(int(self.entry[observed].min()), int(self.exit[observed].max()) + 1):
            first, last = np.maximum(self.entry, year), np.minimum(self.exit, year + 1)
            lives = np.flatnonzero(last > first)
            ages, part = np.divmod((self.age + (first - self.entry))[lives], 1)
            spent = (last - first)[lives]
            before = np.minimum(spent, 1 - part)
            for birthdays, years in enumerate((before, spent - before)):
                if (some := years > 0).any():
                    yield year, lives[some], ages[some].astype(np.int64) + birthdays, years[some]

    def _check_ages(self, rows: Rows, youngest: int, oldest: int) -> None:
        outside = (self.age < youngest) | (self.age >= oldest + 1)
        cause = f"gives an age at entry outside the ages of the basis, {youngest} to {oldest}"
        rows.refuse("date_of_birth", self.observed & outside, cause)
        cause = f"is at an age above the basis's last, {oldest}, where mortality is extrapolated"
        rows.warn("exit_date", self.observed & (self.age_at_exit > oldest + 1), cause)


def _died(rows: Rows) -> Bools:
    codes, cells = pd.factorize(rows.column("died"), use_na_sentinel=False)
    words = [str(cell).strip().lower() for cell in cells]
    died, lived = (np.array([word in known for word in words])[codes] for known in (_DIED, _LIVED))
    # Where survivors are marked too, a blank says that nobody knows.
    known = died | (lived if lived.any() else rows.blank("died"))
    rows.refuse("died", ~known, "is not yes or no: write 1 or 0")
    return died


def _dates(rows: Rows, died: Bools) -> tuple[Days, Days, Days]:
    """The dates of birth, entry and exit. A survivor's exit may be NaT."""
    entered, left = rows.dates("entry_date"), rows.dates("exit_date")
    rows.refuse("entry_date", np.isnat(entered), "is missing")
    born = rows.dates("date_of_birth", latest=entered.max())
    rows.refuse("date_of_birth", np.isnat(born), "is missing")
    rows.refuse("date_of_birth", born > entered, "is after `entry_date`")
    rows.refuse("exit_date", left < entered, "is before `entry_date`")
    rows.refuse("exit_date", np.isnat(left) & died, "is missing")
    return born, entered, left


def _amounts(rows: Rows) -> Floats | None:
    if "amount" not in rows:
        return None
    amount = rows.numbers("amount")
    rows.refuse("amount", ~(amount >= 0), "is not an amount of 0 or more")
    rows.refuse("amount", amount > _LARGEST_AMOUNT, "is too large for a pension")
    return amount


def _places(rows: Rows, table: xr.DataArray) -> dict[Hashable, Ints]:
    if table.sizes.get("sex", 1) > 1:
        rows.require("sex")
    dims = [dim for dim in population_dims(table) if dim in rows]
    selected = [name for name, label in table.coords.items() if not label.ndim and name in rows]
    found = {name: rows.positions(name, table[name]) for name in (*dims, *selected)}
    return {dim: found[dim] for dim in dims}

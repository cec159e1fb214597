"""A scheme's mortality, kept in its parts so that each can be changed, refitted or stored."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xmort.actuarial.basis import Adjustment
from xmort.actuarial.mp_scales import converge_scale
from xmort.actuarial.projection import basis_from
from xmort.core.recipe import Kind, kind_of
from xmort.core.result import Data, Result
from xmort.core.table import Table
from xmort.errors import OptionError


@dataclass(frozen=True, eq=False)
class SchemeBasis:
    """The arguments of `Scheme` that make its mortality."""

    data: Data
    base: Data | None = None
    base_year: int | None = None
    qx_factor: Adjustment | None = None
    age_shift: Adjustment | None = None
    improvements: Adjustment | None = None
    long_run_rate: Adjustment | None = None
    jump_off: int | None = None
    to_year: int | None = None

    def __post_init__(self) -> None:
        if self.improvements is None and (self.long_run_rate, self.jump_off) != (None, None):
            raise OptionError(
                "`long_run_rate` and `jump_off` change the scale in `improvements`. A forecast "
                "takes its long-run rate from its model."
            )
        if self.base is not None and not self.has_forecast:
            raise OptionError(
                "A `base` table needs a forecast, for its improvements or their risk."
            )

    @property
    def has_forecast(self) -> bool:
        return kind_of(self.data) in (Kind.FORECAST, Kind.PROJECTION)

    @property
    def follows_forecast(self) -> bool:
        """Whether a forecast gives the central mortality, and not just the variation around it."""
        return self.has_forecast and self.improvements is None

    @property
    def adjustments(self) -> dict[str, Any]:
        """The arguments with which `basis_from` and `one_year_risk` make a basis of a forecast."""
        names = ("base", "base_year", "qx_factor", "age_shift")
        return {name: getattr(self, name) for name in names}

    @cached_property
    def scale(self) -> Any:
        """The ``improvements``, carried to the ``long_run_rate`` if there is one."""
        if self.long_run_rate is None:
            return self.improvements
        return converge_scale(self.improvements, self.jump_off, self.long_run_rate)  # type: ignore[arg-type]

    @cached_property
    def mortality(self) -> Data:
        """What the members are valued on."""
        if self.improvements is None:
            return basis_from(self.data, **self.adjustments, to_year=self.to_year)
        base, risk = (self.data, None) if self.base is None else (self.base, self.data)
        if risk is not None and not Result.parse(risk).has_paths:
            risk = None
        parts: dict[str, Any] = self.adjustments | {"base": base, "risk": risk}
        return basis_from(self.scale, **parts, to_year=self.to_year)

    @cached_property
    def central(self) -> "SchemeBasis":
        """The same without paths."""
        if not self.has_forecast:
            return self
        return replace(self, data=Result.parse(self.data, paths=False).without_paths().to_xarray())

    def held_until(self, year: int) -> Data:
        """The central mortality, whose last year goes on if it ends before ``year``.

        An old basis must value those who joined since, and who may outlive it.
        """
        result = Result.parse(self.central.mortality, paths=False)
        years = result.point.years
        if len(years) < 2 or years[-1] >= year:
            return self.central.mortality
        longer = np.append(years, np.arange(years[-1], year) + 1)

        def held(table: Table) -> Table:
            table = table.drop_labels("horizon").sel(year=np.minimum(longer, years[-1]))
            return replace(table, deaths=table.deaths.assign_coords(year=longer))

        return replace(result.map(held), records=xr.Dataset()).to_xarray()

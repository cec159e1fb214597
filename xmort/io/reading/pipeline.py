"""Sources that are parsed once, and what can be made of them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import xarray as xr

from xmort.core.labels import shortlist
from xmort.errors import TableError
from xmort.io.life_tables.options import Settings
from xmort.io.reading.dataset.assemble import assemble
from xmort.io.reading.dataset.precision import advice_on_scale
from xmort.io.reading.dataset.to_counts import counts_in
from xmort.io.reading.dataset.to_life_table import life_table_of
from xmort.io.reading.sources import Source, records_in
from xmort.io.reading.vocabulary.quantities import COUNTS, MAKE_A_TABLE, QUANTITIES

_NEEDED = {"table": (*MAKE_A_TABLE, "ex"), "counts": (*COUNTS, "mx"), "columns": QUANTITIES}


class Reading:
    """The records in some sources, and their columns as a Dataset."""

    def __init__(
        self,
        sources: Sequence[Source | Sequence[Source]],
        settings: Settings,
        needed: Sequence[str] = (),
    ) -> None:
        many = (list, tuple, Iterator)
        flat = [one for item in sources for one in (item if isinstance(item, many) else [item])]
        self.settings = settings
        self.records = records_in(flat, settings)
        self.files = list(dict.fromkeys(records.origin.file for records in self.records))
        self.name = shortlist(self.files, 2)
        needed = needed or _NEEDED[settings.purpose]
        held = {name for records in self.records for name in records.values}
        if "ex" in needed and "ex" not in held and "Lx" not in needed:
            needed = (*needed, "Lx", "Tx", "ax")  # These too give the open group's rate.
        self.advice = next((records.advice for records in self.records if records.advice), "")
        # Without any needed quantity, the others are kept so that the error can name them.
        has_needed = not held.isdisjoint(needed)
        self.columns = assemble(self.records, settings.notes, needed if has_needed else QUANTITIES)

    def life_table(self) -> tuple[xr.DataArray, list[str]]:
        """The life table, and the quantities that it was made from."""
        with self._naming_files():
            table, used = life_table_of(self.columns, self.name, self.advice)
        credit = "; ".join(dict.fromkeys(filter(None, self.settings.credits)))
        return table.assign_attrs(source=credit) if credit else table, used

    def counts(self) -> xr.Dataset:
        """The deaths and exposures."""
        with self._naming_files():
            return counts_in(self.columns, self.name, self.advice)

    @contextmanager
    def _naming_files(self) -> Iterator[None]:
        try:
            yield
        except TableError as error:
            advice = advice_on_scale(self.columns, self.settings.scale or 1)
            raise TableError(f"{self.name}: {error}{advice}") from error

"""An earlier valuation, made again from its workbook, and why the value has changed since."""

from contextlib import chdir
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import typer
import xarray as xr

import xmort
from xmort.cli.valuation.request import PREVIOUS, Scheme, ValueRequest, takes_request
from xmort.errors import DataWarning, ReadError, failing_with, no_warnings, warn

_SAME_VALUE = 1e-6


@dataclass(frozen=True)
class Previous:
    """The valuation that wrote ``workbook``, and the best estimate that it holds."""

    workbook: Path
    scheme: Scheme
    best_estimate: float

    @classmethod
    def of(cls, workbook: Path) -> "Previous":
        """Its files must be unchanged, and are sought from its own folder and from this one."""
        from xmort.report.valuation.workbook import read_record

        record, best_estimate = read_record(workbook)
        request = _request(workbook, record.arguments)
        folders = (workbook.expanduser().parent, Path())
        changed = {folder: record.changed_files(folder, apart_from=PREVIOUS) for folder in folders}
        folder = min(folders, key=lambda each: len(changed[each]))
        if changed[folder]:
            raise ReadError(
                f"The valuation in {workbook} read {', '.join(changed[folder])}, now missing or "
                "changed. Put the workbook in a folder with its files as they were then."
            )
        # Its warnings were given when it was made.
        with (
            chdir(folder),
            no_warnings(),
            failing_with(f"Cannot repeat the valuation in {workbook}"),
        ):
            return cls(workbook, request.scheme(), best_estimate)

    def change_to(self, scheme: Scheme) -> xr.Dataset:
        with no_warnings(), failing_with(f"Cannot explain the change since {self.workbook}"):
            change = xmort.explain_change(_arguments(self.scheme), _arguments(scheme))
        repeated = float(change["before"].sum())
        if abs(repeated - self.best_estimate) > _SAME_VALUE * self.best_estimate:
            warn(
                f"{self.workbook} has the value {self.best_estimate:,.0f}, but repeating it gives "
                f"{repeated:,.0f}, from which the change is measured. It may have been made by "
                "another version of xmort.",
                DataWarning,
            )
        return change


def _request(workbook: Path, arguments: list[str]) -> ValueRequest:
    """The arguments are only parsed: nothing is written, and no further study is made."""
    parsed: list[ValueRequest] = []

    def keep(request: ValueRequest) -> None:
        parsed.append(request)

    parser = typer.Typer(add_completion=False, pretty_exceptions_enable=False)
    parser.command(add_help_option=False)(takes_request(keep))
    try:
        parser(arguments, standalone_mode=False)
    except Exception as error:  # Typer's usage errors have no public class.
        raise ReadError(f"The command in {workbook} is not understood: {error}") from error
    return parsed[0]


def _arguments(scheme: Scheme) -> dict[str, Any]:
    """A valuation's arguments for `explain_change`.

    Defaults are spelt out, since it takes whatever is left out from the earlier valuation.
    """
    from xmort.actuarial.portfolio.members import AGE_GAP

    basis = scheme.basis
    mortality = {"data": basis.mortality, **dict.fromkeys(basis.recipe)}
    if basis.forecast is not None:
        mortality = {"data": basis.forecast, **basis.recipe}
    usual = {"date": None, "dayfirst": None, "age_gap": AGE_GAP}
    return mortality | {"policies": scheme.members} | usual | scheme.options

"""Lets ``evaluate`` leave out the draws of years that lie beyond the data.

They are about half of a backtest's draws, and no metric can use them. Dask cannot drop part of a
task, so a new backtest leaves a way to build its cheaper twin. That is used only while the
backtest's arrays are the very ones it was made with: not selected from, changed or persisted.
"""

import weakref
from collections.abc import Callable, Hashable

import xarray as xr

_Names = dict[Hashable, tuple[object, ...]]
_Builder = Callable[[], dict[str, xr.Variable]]
_twins: dict[int, tuple[_Names, _Builder]] = {}


def offer_twin(backtest: xr.Dataset, build: _Builder) -> None:
    """Remember ``build`` for as long as the backtest's ``point`` exists."""
    point = backtest["point"].data
    _twins[id(point)] = _names(backtest), build
    weakref.finalize(point, _twins.pop, id(point), None)


def for_scoring(backtest: xr.Dataset) -> xr.Dataset:
    """``backtest``, or one that has the same metrics and is cheaper to compute."""
    if backtest["point"].chunks is None:
        return backtest
    names, build = _twins.get(id(backtest["point"].data), (None, None))
    if build is None or names != _names(backtest):
        return backtest
    cheaper = backtest.copy()
    for name, variable in build().items():
        if name in cheaper:
            cheaper.variables[name].data = variable.data
    return cheaper


def _names(backtest: xr.Dataset) -> _Names:
    """A dask array's name changes with its values."""
    variables = backtest.data_vars.variables
    return {k: (v.dims, v.chunks and v.data.name) for k, v in variables.items()}

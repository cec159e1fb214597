"""How much work goes into one task, and whether it fits in memory."""

import math
from collections.abc import Hashable, Sequence
from contextlib import suppress
from pathlib import Path

import psutil
import xarray as xr

from xmort.errors import TooLargeError
from xmort.forecasting.engine.request import Request
from xmort.forecasting.engine.task import outputs_of
from xmort.models.base import Model
from xmort.models.ensemble import Ensemble
from xmort.models.functional import FunctionalModel
from xmort.schema.chunks import chunked

# Work is counted in simulated values. A task this big takes a tenth of a second or a few.
_TASK_VALUES = 30_000_000
_FIT_VALUES = 300_000
_QUICK_FORECASTERS = ("ets", "drift", "random-walk")
_TASK_BYTES = 2**26
# A result is copied once while it is assembled, and temporaries surround each step's draws.
_RESULT_COPIES = 2
_STEP_COPIES = 6
_SERIES_PER_MEMBER = 12
_CGROUP_LIMIT = Path("/sys/fs/cgroup/memory.max")


def in_blocks(series: xr.DataArray, request: Request, joint: Sequence[Hashable]) -> xr.DataArray:
    """``series`` chunked into the blocks of populations that tasks take."""
    drawn = request.draws.n_draws if request.draws.levels else 1
    values = request.steps * drawn * len(request.windows.ages)
    work = sum(values + _fit_values(model) for model in request.models.values())
    room = min(_TASK_VALUES // work, _TASK_BYTES // _cell_bytes(request))
    room //= math.prod(series.sizes[dim] for dim in joint)
    chunks: dict[Hashable, int] = dict.fromkeys([*joint, "year", "age"], -1)
    for dim in reversed([dim for dim in series.dims if dim not in chunks]):
        given = max(series.chunksizes[dim]) if series.chunks else series.sizes[dim]
        chunks[dim] = max(1, min(room, given))
        room //= chunks[dim]
    return chunked(series, chunks)


def check_memory(request: Request, n_cells: int, n_members: int, *, lazy: bool) -> None:
    """Refuse results for ``n_cells`` populations, fitted ``n_members`` at a time, if too big."""
    drawn = request.draws.n_draws if request.draws.levels else 0
    a_step = _STEP_COPIES * len(request.windows.ages) + len(request.windows.years)
    working = 8 * n_members * drawn * (a_step + _SERIES_PER_MEMBER * request.steps)
    needed, limit = _RESULT_COPIES * n_cells * _cell_bytes(request) + working, memory_limit()
    if needed <= limit:
        return
    changes = ["shorten the horizon"] + ["lower n_draws"] * bool(drawn)
    changes += ["pass keep_paths=False"] * request.keep_paths
    changes += ["chunk the table by population and save the lazy result"] * (n_cells > n_members)
    raise TooLargeError(
        f"{'One task of this' if lazy else 'This'} request needs about {needed / 2**30:,.1f} GiB "
        f"of memory, and the limit is {limit / 2**30:,.1f} GiB. To fit, {', or '.join(changes)}."
    )


def memory_limit() -> int:
    """Three quarters of the memory of the machine, or of the container."""
    total = psutil.virtual_memory().total
    with suppress(OSError, ValueError):
        total = min(total, int(_CGROUP_LIMIT.read_text()))
    return total * 3 // 4


def _fit_values(model: Model) -> int:
    """ARIMA, or a user's forecaster, may well fill a task with one population."""
    if isinstance(model, Ensemble):
        return sum(map(_fit_values, model.models))
    if isinstance(model, FunctionalModel) and model.forecaster not in _QUICK_FORECASTERS:
        return _TASK_VALUES
    return _FIT_VALUES


def _cell_bytes(request: Request) -> int:
    values = sum(math.prod(output.sizes.values()) for output in outputs_of(request).values())
    return 8 * values * len(request.models)

"""How much work goes into one task, and whether it fits in memory."""

import math
from collections.abc import Hashable, Sequence

import xarray as xr

from xmort.core.labels import chunked
from xmort.errors import TooLargeError
from xmort.forecasting.engine.request import Request
from xmort.forecasting.engine.task import outputs_of
from xmort.memory import memory_limit

# A task should take about this long: enough to outweigh its overhead, and no more.
_TASK_SECONDS = 0.1
_SECONDS_PER_DRAWN_VALUE = 1 / 300e6
_TASK_BYTES = 2**26
# A result is copied once while it is assembled, and temporaries surround each step's draws.
_RESULT_COPIES = 2
_STEP_COPIES = 6
_SERIES_PER_MEMBER = 12
# A regional model's fit holds about this many arrays the size of the input.
_INPUT_COPIES = 16


def in_blocks(series: xr.DataArray, request: Request, joint: Sequence[Hashable]) -> xr.DataArray:
    """``series`` chunked into the blocks of populations that tasks take."""
    drawn = request.draws.n_draws if request.draws.levels else 1
    drawing = request.steps * drawn * len(request.windows.ages) * _SECONDS_PER_DRAWN_VALUE
    seconds = sum(drawing + model.fit_seconds for model in request.models.values())
    room = min(int(_TASK_SECONDS / seconds), _TASK_BYTES // _cell_bytes(request))
    room //= math.prod(series.sizes[dim] for dim in joint)
    chunks: dict[Hashable, int] = dict.fromkeys([*joint, "year", "age"], -1)
    for dim in reversed([dim for dim in series.dims if dim not in chunks]):
        given = max(series.variable.chunksizes[dim]) if series.chunks else series.sizes[dim]
        chunks[dim] = max(1, min(room, given))
        room //= chunks[dim]
    return chunked(series, chunks)


def check_memory(request: Request, n_cells: int, n_members: int, *, lazy: bool) -> None:
    """Refuse results for ``n_cells`` populations, fitted ``n_members`` at a time, if too big."""
    drawn = request.draws.n_draws if request.draws.levels else 0
    a_step = _STEP_COPIES * len(request.windows.ages) + len(request.windows.years)
    working = 8 * n_members * drawn * (a_step + _SERIES_PER_MEMBER * request.steps)
    if request.partitions:
        _check_shared_fit(request)
        # Every task reads the whole's draws.
        working += 8 * _n_whole_cells(request) * drawn * request.steps * len(request.windows.ages)
    needed, limit = _RESULT_COPIES * n_cells * _cell_bytes(request) + working, memory_limit()
    if needed <= limit:
        return
    remedies = {
        "shorten the horizon": True,
        "lower n_draws": drawn > 0,
        "pass keep_paths=False": request.keep_paths,
        "chunk the table by population and save the lazy result": n_cells > n_members,
    }
    changes = [remedy for remedy, helps in remedies.items() if helps]
    raise TooLargeError(
        f"{'One task of this' if lazy else 'This'} request needs about {needed / 2**30:,.1f} GiB "
        f"of memory, and the limit is {limit / 2**30:,.1f} GiB. To fit, {', or '.join(changes)}."
    )


def _check_shared_fit(request: Request) -> None:
    """Refuse a regional fit that is too big: one task holds all regions, however chunked."""
    windows, limit = request.windows, memory_limit()
    values = math.prod(request.populations.sizes.values()) * len(windows.years) * len(windows.ages)
    if (needed := 8 * _INPUT_COPIES * values) > limit:
        raise TooLargeError(
            f"Fitting all the regions together needs about {needed / 2**30:,.1f} GiB of memory, "
            f"and the limit is {limit / 2**30:,.1f} GiB. To fit, keep only the last "
            f"{len(windows.years) * limit // needed} years, or aggregate the regions into groups."
        )


def _n_whole_cells(request: Request) -> int:
    sizes = request.populations.sizes
    return sum(math.prod(sizes.values()) // sizes[p.dim] for p in request.partitions.values())


def _cell_bytes(request: Request) -> int:
    values = sum(math.prod(output.sizes.values()) for output in outputs_of(request).values())
    return 8 * values * len(request.models)

"""How much memory a calculation may plan to use."""

import sys
from contextlib import suppress
from pathlib import Path

import psutil

_CONTAINER_LIMITS = (
    Path("/sys/fs/cgroup/memory.max"),
    Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"),
)


def memory_limit() -> int:
    """In bytes, three quarters of the least that the machine, container or process allows."""
    limits = [psutil.virtual_memory().total, *_room_under_process_caps()]
    for file in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(file.read_text()))
    return min(limits) * 3 // 4


def _room_under_process_caps() -> list[int]:
    """What ``ulimit -v`` and ``ulimit -d`` leave: loaded libraries count against them."""
    if sys.platform == "win32":
        return []
    import resource

    used = psutil.Process().memory_info()
    caps = (
        (resource.getrlimit(resource.RLIMIT_AS)[0], used.vms),
        (resource.getrlimit(resource.RLIMIT_DATA)[0], getattr(used, "data", used.rss)),
    )
    return [max(cap - taken, 0) for cap, taken in caps if cap != resource.RLIM_INFINITY]

"""How much memory a calculation may plan to use."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

from xmort.errors import TooLargeError

_MEMBERSHIP = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")


def memory_limit() -> int:
    """In bytes, three quarters of the least that the machine, container, job or process allows."""
    limits = [psutil.virtual_memory().total, *_room_under_process_caps()]
    for file in _cgroup_limit_files():
        # A group without a limit has no such file, or the word "max" in it.
        with suppress(OSError, ValueError):
            limits.append(int(file.read_text()))
    return min(limits) * 3 // 4


def require_memory(needed: int, work: str, advice: str) -> None:
    """Refuse ``work`` if the bytes that it needs are over the limit."""
    if needed > (limit := memory_limit()):
        raise TooLargeError(
            f"{work} needs about {needed / 2**30:,.2f} GiB of memory, and the limit is "
            f"{limit / 2**30:,.2f} GiB. {advice}"
        )


def _cgroup_limit_files() -> Iterator[Path]:
    """Those of this process's control group and of all above it: Slurm limits a job's parent."""
    try:
        memberships = _MEMBERSHIP.read_text(errors="surrogateescape").splitlines()
    except OSError:
        return
    for membership in memberships:
        _, controllers, path = membership.split(":", 2)
        group = PurePosixPath(path.lstrip("/"))
        for folder in (group, *group.parents):
            if not controllers:  # Version 2 has one hierarchy for all controllers.
                yield _CGROUPS / folder / "memory.max"
            elif "memory" in controllers.split(","):
                yield _CGROUPS / "memory" / folder / "memory.limit_in_bytes"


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

"""Run the benchmarks: ``python -m benchmarks [NAME ...]``. Without names, all of them."""

import os
import platform
import subprocess
import sys
import time
from importlib.metadata import version
from pathlib import Path

FOLDER = Path(__file__).resolve().parent


def available() -> list[str]:
    """The modules that run as scripts. One called NAME_PART is run by NAME."""
    scripts = (file for file in FOLDER.glob("*.py") if '"__main__"' in file.read_text())
    return sorted(file.stem for file in scripts if "_" not in file.stem)


def main(names: list[str]) -> int:
    if unknown := set(names) - set(available()):
        print(f"No benchmark {min(unknown)!r}. There are: {', '.join(available())}.")
        return 2
    packages = ", ".join(f"{p} {version(p)}" for p in ("xmort", "numpy", "numba", "xarray", "dask"))
    print(f"Python {platform.python_version()}, {packages}")
    print(f"{platform.system()} on {platform.machine()}, {os.cpu_count()} cores")
    failed = []
    for name in names or available():
        print(f"\n=== {name} ===", flush=True)
        start = time.perf_counter()
        # A process each, so that one's memory and warm caches do not colour the next.
        if subprocess.call([sys.executable, "-m", f"benchmarks.{name}"], cwd=FOLDER.parent):
            failed.append(name)
        print(f"({time.perf_counter() - start:.0f} s)")
    if failed:
        print(f"\nFailed to run: {', '.join(failed)}")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))

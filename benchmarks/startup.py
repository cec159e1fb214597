"""What importing xmort costs, and what compiling its kernels costs once."""

import os
import subprocess
import sys
import tempfile
from functools import partial

from benchmarks.measuring import best_times, show_ratio

LIBRARIES = "xarray, dask.array, numba, scipy.linalg, netCDF4, matplotlib.figure, typer"


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        # An installed package has its bytecode, as the libraries do. So may this checkout.
        environment = os.environ | {"NUMBA_CACHE_DIR": folder, "PYTHONDONTWRITEBYTECODE": ""}

        def python(*args: str) -> None:
            subprocess.run(
                [sys.executable, *args], env=environment, capture_output=True, check=True
            )

        jobs = {name: partial(python, "-c", f"import {name}") for name in ("xarray", "xmort")}
        seconds = best_times(jobs | {"help": partial(python, "-m", "xmort", "--help")}, rounds=7)
        label = f"import xmort ({seconds['xmort']:.2f} s) against import xarray"
        show_ratio(label, seconds["xmort"] / seconds["xarray"], at_most=1.5)
        print(f"xmort --help: {seconds['help']:.2f} s, {len(os.listdir(folder))} kernels compiled")
        demo = partial(python, "-m", "xmort", "demo", "--out", os.path.join(folder, "demo"))
        print(f"xmort demo: {best_times({'first': demo}, rounds=1)['first']:.1f} s with compiling")
        jobs = {"demo": demo, "libraries": partial(python, "-c", f"import {LIBRARIES}")}
        seconds = best_times(jobs, rounds=3)
        label = f"xmort demo, warm ({seconds['demo']:.1f} s), against importing its libraries"
        show_ratio(label, seconds["demo"] / seconds["libraries"], at_most=3)


if __name__ == "__main__":
    main()

"""A few numbers that stand for a whole result, and how two such summaries differ."""

import numpy as np
import pandas as pd
import xarray as xr

# Another processor or BLAS moves a fitted model's last digits, and its optimiser's stopping point.
TOLERANCE = 1e-6
# What the manual documents. The values of the others differ between releases or processors.
FIXED_ATTRS = ("xmort_kind", "seed", "risk")
ATTRS = (
    *("format_version", "xmort_version", "history", "model", "settings", "input_digest"),
    *("best", "flag_masks", "flag_meanings"),
)
# Only which populations share one means anything.
IDENTIFIERS = ("simulation_id",)


def summarise(result):
    """Each variable, coordinate and documented attribute of a result, as JSON can hold it."""
    if isinstance(result, pd.DataFrame):
        result = xr.Dataset({name: ("row", column.to_numpy()) for name, column in result.items()})
    if isinstance(result, xr.DataArray):
        result = result.to_dataset(name=f"<{result.name}>").assign_attrs(result.attrs)
    if not isinstance(result, xr.Dataset):
        return {"value": repr(result)}
    summary = {f"attribute {key}": "present" for key in ATTRS if key in result.attrs}
    summary |= {f"attribute {k}": str(result.attrs[k]) for k in FIXED_ATTRS if k in result.attrs}
    for name, variable in result.compute().variables.items():
        values = variable.values.ravel()
        if name in IDENTIFIERS:
            values = pd.factorize(values)[0]
        sizes = " ".join(f"{dim}={size}" for dim, size in variable.sizes.items())
        summary[str(name)] = [sizes, *fingerprint(values)]
        summary |= {f"{name} attribute {k}": "present" for k in ATTRS if k in variable.attrs}
    return summary


def fingerprint(values):
    """Text for what must be equal, then any numbers that must be close."""
    if values.dtype.kind not in "fiub" or values.size == 0:
        return [labels(values)]
    values = values.astype(float)
    finite = np.isfinite(values)
    if values.size <= 3 and finite.all():
        return ["", *rounded([np.abs(values).max(), *values])]
    gaps = np.flatnonzero(~finite)
    missing = f"{gaps.size} not finite, at {gaps.sum()}: {np.unique(values[gaps])}"
    values = np.where(finite, values, 0)
    sums = signs(values.size) @ values
    return [missing if gaps.size else "", *rounded([np.linalg.norm(values), *sums])]


def signs(size):
    """Three rows of scrambled weights from -1 to 1, so that any reordering changes the sums.

    Rounding errors in such a sum grow as the norm of the values does, which is therefore its scale.
    """
    place = np.arange(1, size + 1)
    return np.array([(k * place**2 + 31 * place) % 10007 for k in (1237, 4099, 7919)]) / 5003 - 1


def labels(values):
    words = [str(value) for value in values]
    if len(words) <= 12:
        return "|".join(words)
    check = sum(place * sum(word.encode()) for place, word in enumerate(words, 1))
    return f"{'|'.join(words[:3])}|...|{words[-1]} ({check})"


def rounded(numbers):
    return [float(f"{number:.9g}") for number in numbers]


def differences(released, today):
    """What is gone or changed, by name. What is new is no difference."""
    return {
        name: f"was {old}, is {today.get(name, 'gone')}"
        for name, old in released.items()
        if name not in today or not agree(old, today[name])
    }


def agree(old, new):
    if isinstance(old, str):
        return old == new
    if old[:2] != new[:2] or len(old) != len(new):
        return False
    # The floor is for values that are zero but for rounding.
    return len(old) == 2 or np.allclose(old[2:], new[2:], rtol=0, atol=TOLERANCE * old[2] + 1e-10)

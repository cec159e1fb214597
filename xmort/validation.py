"""Checks of arguments, shared by every layer."""

import difflib
from collections.abc import Collection, Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np

from xmort.errors import ModelError, XmortError


def check_choice(
    what: str, value: object, choices: Collection[str], error: type[XmortError] = ModelError
) -> None:
    """Raise unless ``value`` is one of ``choices``, suggesting the nearest."""
    if isinstance(value, str) and value in choices:
        return
    close = difflib.get_close_matches(str(value).lower(), list(choices), n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise error(f"Unknown {what} {value!r}.{hint} Choose from: {', '.join(choices)}.")


def plain(value: Any) -> Any:
    """An array, such as ``table.year.max()``, as Python's numbers; anything else as it is."""
    return np.asarray(value).tolist() if hasattr(value, "__array__") else value


def listed(values: Any) -> list[Any]:
    """An option that takes one value, several or None, as a list."""
    values = plain(values)
    if isinstance(values, Iterable) and not isinstance(values, str):
        return [plain(value) for value in values]
    return [] if values is None else [values]


def whole_number(
    what: str, value: object, *, least: int = 1, error: type[XmortError] = ModelError
) -> int:
    """``value`` as a plain int, if it is a whole number of at least ``least``."""
    value = plain(value)
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise error(f"`{what}` must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def positive_number(what: str, value: object, *, error: type[XmortError] = ModelError) -> float:
    """``value`` as a plain float, if it is positive and finite."""
    if not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise error(f"`{what}` must be a positive number, not {value!r}.")
    return float(value)

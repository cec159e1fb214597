"""The exceptions and warnings that xmort raises."""

import functools
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress

# A cached property is called through functools.
_OWN_FILES = (os.path.dirname(__file__) + os.sep, functools.__file__)


class XmortError(Exception):
    """Base class of every error that bad input causes."""


class ReadError(XmortError):
    """A file cannot be read, or its meaning is ambiguous."""


class TableError(XmortError):
    """An array is not a usable life table."""


class ModelError(XmortError):
    """A model is unknown, badly specified or cannot be fitted to these data."""


class OptionError(XmortError):
    """An argument is invalid, or asks for something that the data cannot give."""


class ArchiveError(XmortError):
    """An archive cannot be written or opened."""


class TooLargeError(XmortError):
    """A file or a request is beyond a size limit."""


class XmortWarning(UserWarning):
    """Base class of xmort's warnings."""


class DataWarning(XmortWarning):
    """Something in the input was filled, repaired, assumed or down-weighted."""


class ForecastWarning(XmortWarning):
    """A forecast failed or looks implausible."""


def warn(message: str, category: type[XmortWarning] = DataWarning) -> None:
    """Warn, pointing at the nearest caller outside xmort.

    On a cluster's worker, whose own output nobody reads, the warning goes to the client.
    """
    if distributed := sys.modules.get("distributed"):
        with suppress(ValueError):  # not on a worker
            distributed.get_worker()
            distributed.warn(message, category)
            return
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_OWN_FILES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def no_warnings() -> warnings.catch_warnings:
    """Hide xmort's own warnings, in a step that would only repeat those given elsewhere."""
    return warnings.catch_warnings(action="ignore", category=XmortWarning)


@contextmanager
def failing_with(failure: str) -> Iterator[None]:
    """Start any of xmort's errors with the sentence ``failure``, which says what was attempted."""
    try:
        yield
    except XmortError as error:
        raise type(error)(f"{failure}. {error}") from error.__cause__

"""Numbers in flags, which may be written as percentages."""

import math
from decimal import Decimal

from xmort.errors import OptionError


def fraction(flag: str, text: str) -> float:
    """A rate or a factor: ``0.95`` or ``95%``."""
    written = text.strip()
    try:
        # Decimal arithmetic makes 1.1% the same float as 0.011.
        value = float(Decimal(written.removesuffix("%")) / (100 if written.endswith("%") else 1))
    except ArithmeticError:
        value = math.nan
    if not math.isfinite(value):
        raise OptionError(f"--{flag} takes a number such as 0.03 or 3%, not {text!r}.")
    return value


def fractions(flag: str, text: str) -> list[float]:
    """Several of those, without repeats: ``80%,1.1``."""
    return list(dict.fromkeys(fraction(flag, part) for part in text.split(",")))


def percentages(flag: str, text: str) -> list[float]:
    """Levels that are always in percent, with or without the sign: ``80,95%``, or ``none``."""
    if text.strip().lower() in ("", "none"):
        return []
    try:
        levels = [float(part.strip().removesuffix("%")) for part in text.split(",")]
    except ValueError:
        raise OptionError(
            f"--{flag} takes percentages, such as 80,95, or none, not {text!r}."
        ) from None
    return list(dict.fromkeys(levels))

"""Rewrite the library's advice, such as ``horizon=54``, as a command's flags."""

import ast
import re
import shlex
from collections.abc import Collection

_PYTHON_VALUE = r"""
    '[^']*' | "[^"]*" | \{[^{}]*\} | \[[^\[\]]*\] | \(\) | (?:True|False)\b | -?\d+(?:\.\d+)?\b
"""
_ARGUMENT = re.compile(
    rf"""
    (?<![\w\-=./\\(])
    (?: (?P<keyword>[a-z_]+) = (?: (?P<value>{_PYTHON_VALUE}) | (?=[\s.,]|$) )   # horizon=54
      | `(?P<quoted>[a-z_]+)`                                                    # `horizon`
      | (?P<bare>[a-z]+(?:_[a-z]+)+) (?![\w=/\\]|\.\w)                           # n_draws
    )
    (?:\ \(--(?:"[^"]*"|[^()"])*\))?  # the flag, where the message spells it too
    """,
    re.VERBOSE,
)
# Messages mostly use these for a dimension or a place in the data, as in "at age=65".
_DIMENSIONS = ("age", "year", "sex", "population", "model", "term", "status")


def as_flags(message: str, flags: Collection[str]) -> str:
    """``message`` with each argument that is one of ``flags`` spelt as on the command line."""

    def respelt(match: re.Match[str]) -> str:
        name, text = match["keyword"] or match["quoted"] or match["bare"], match["value"]
        flag = f"--{name.replace('_', '-')}"
        is_place = name in _DIMENSIONS and bool(match["quoted"] or (text or "").isdigit())
        if flag not in flags or is_place:
            return match[0]
        try:
            return flag if text is None else _with_value(flag, ast.literal_eval(text))
        except (ValueError, SyntaxError):
            return match[0]

    return _ARGUMENT.sub(respelt, message)


def _with_value(flag: str, value: object) -> str:
    if isinstance(value, bool):
        return flag if value else flag.replace("--", "--no-")
    if isinstance(value, list) and value and all(isinstance(item, str) for item in value):
        return " ".join(_with_value(flag, item) for item in value)
    if isinstance(value, dict):
        value = ",".join(f"{key}={item}" for key, item in value.items())
    elif isinstance(value, list | tuple):
        value = ",".join(map(str, value)) or "none"
    return f"{flag} {shlex.quote(str(value))}"

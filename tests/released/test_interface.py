"""Every released name, argument and flag is still there. Additions pass; removals fail."""

import json

import pytest

from tests.released.record import RELEASES, interface

# Defaults that may change: the default model may improve, and the command's forecast reaches as
# far as a life annuity needs.
FREE_DEFAULTS = ("xmort.TrendModel ", "$ xmort forecast --horizon")


def breaks(name, old, new):
    """How the entry ``new`` of the record fails a program that was written for ``old``."""
    if new is None:
        return ["it is gone"]
    if name.startswith("abstract methods of"):
        return [f"subclasses must now define {word}" for word in new if word not in old]
    if name.startswith(("names of", "bases of")):
        return [f"{word} is gone" for word in old if word not in new]
    before, after = defaults(old), defaults(new)
    found = [f"{word} is gone" for word in before if word not in after and word != "*"]
    if not name.startswith("$") and positional(new)[: len(positional(old))] != positional(old):
        found.append(f"its positional arguments were {positional(old)}")
    for word, default in after.items():
        if default is None:
            if word[0] != "*" and before.get(word, "new") is not None:
                found.append(f"{word} is now required")
        elif before.get(word) not in (None, default) and not is_free(name, word):
            found.append(f"the default of {word} was {before[word]}")
    return found


def is_free(name, word):
    return f"{name} {word}".startswith(FREE_DEFAULTS)


def defaults(words):
    """Each argument's default, or None if it has none. 1 and 1.0 are the same default."""
    parts = (word.partition("=") for word in words)
    return {word: default.removesuffix(".0") if sign else None for word, sign, default in parts}


def positional(words):
    names = [*defaults(words), "*"]
    return names[: [name[0] for name in names].index("*")]


@pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)
def test_the_released_interface_is_whole(release):
    released, today = json.loads((release / "interface.json").read_text("utf-8")), interface()
    found = {name: breaks(name, old, today.get(name)) for name, old in released.items()}
    assert {name: faults for name, faults in found.items() if faults} == {}


@pytest.mark.parametrize(
    ("name", "old", "new", "broken"),
    [
        ("f", "a b=1 * c=2", "a b=1.0 d=0 * e=3 c=2 **more", False),
        ("f", "a * c=2", "a=0 c=2", False),
        ("f", "a b=1", "a", True),
        ("f", "a b=1", "x b=1", True),
        ("f", "a b=1", "a * b=1", True),
        ("f", "a b=1", "a d=0 b=1", True),
        ("f", "a b=1", "a b=2", True),
        ("f", "a b=1", "a b", True),
        ("f", "a", "a * c", True),
        ("f", "a **more", "a", True),
        ("$ f", "FILES --out=None", "--ages=None --out=None FILES", False),
        ("$ f", "FILES --out=None", "FILES --output=None", True),
        ("names of f", "a b", "b c a", False),
        ("names of f", "a b", "a c", True),
        ("abstract methods of F", "a", "a b", True),
    ],
)
def test_additions_pass_and_breaks_are_found(name, old, new, broken):
    assert bool(breaks(name, old.split(), new.split())) == broken

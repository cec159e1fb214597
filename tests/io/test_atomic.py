"""Several files are replaced all together, or not at all."""

import errno
import os
import signal

import pytest

import xmort
from xmort.io.atomic import all_or_none, replacing

OLD, NEW = ({"book.xlsx": word, "page.html": word} for word in ("old", "new"))


def write_both(folder):
    with all_or_none():
        for name, text in NEW.items():
            with replacing(folder / name) as partial:
                partial.write_text(text)


def contents(folder):
    return {file.name: file.read_text() for file in folder.iterdir()}


@pytest.fixture(params=[OLD, {}], ids=["replacing", "creating"])
def earlier(request, tmp_path):
    for name, text in request.param.items():
        (tmp_path / name).write_text(text)
    return request.param


def test_both_are_written(earlier, tmp_path):
    write_both(tmp_path)
    assert contents(tmp_path) == NEW


@pytest.mark.parametrize("step", ["fsync", "replace"])
@pytest.mark.parametrize("failing", [0, 1])
def test_if_either_fails_neither_is_written(step, failing, earlier, tmp_path, monkeypatch):
    working, calls = getattr(os, step), []

    def fail_once(*arguments):
        calls.append(arguments)
        if len(calls) == failing + 1:
            raise PermissionError(errno.EACCES, "Access is denied")
        return working(*arguments)

    monkeypatch.setattr(os, step, fail_once)
    with pytest.raises(xmort.ArchiveError, match=f"{list(NEW)[failing]}: Access is denied"):
        write_both(tmp_path)
    assert contents(tmp_path) == earlier


def test_ctrl_c_between_the_two_waits_for_the_second(earlier, tmp_path, monkeypatch):
    replace = os.replace

    def interrupted(*paths):
        replace(*paths)
        signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(os, "replace", interrupted)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            write_both(tmp_path)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, handler)
    assert contents(tmp_path) == NEW

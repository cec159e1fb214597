"""No command loses an input, or ends in a traceback."""

import io
import os
import shutil
import sys

import pytest

import xmort

QUICK = ["--model", "naive", "--horizon", 2, "--levels", "none"]


@pytest.fixture
def folder(usa, tmp_path):
    (tmp_path / "data/old").mkdir(parents=True)
    table = usa.sel(sex=["male"], year=slice(2009, None)).mort.close(100)
    xmort.export(table, tmp_path / "data/old/table_1_qx.csv")
    return tmp_path / "data"


@pytest.mark.parametrize(
    ("command", "flag"),
    [("forecast", "--export"), ("backtest", "--out"), ("report", "--out"), ("annuity", "--out")],
)
def test_a_file_in_an_input_folder_is_never_overwritten(run_cli, folder, command, flag):
    file = folder / "old/table_1_qx.csv"
    before = file.read_bytes()
    os.link(file, folder.parent / "link.csv")
    rate = ["--rate", 0.03] if command == "annuity" else []
    for name in (file, folder / "old/../old/table_1_qx.csv", folder.parent / "link.csv"):
        refused = run_cli(command, folder, flag, name, *rate)
        assert refused.status == 2
        assert "would be lost" in refused.err
    assert file.read_bytes() == before


def test_the_study_does_not_write_over_its_inputs(run_cli, folder):
    assert "would be lost" in run_cli("reproduce", folder, "--out", folder / "old").err


def test_a_new_table_in_an_input_folder_gets_a_warning(run_cli, folder):
    done = run_cli("forecast", folder, *QUICK, "--export", folder / "new.csv")
    assert done.status == 0
    assert "taken for data the next time" in done.err


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [(MemoryError(), 2, "Out of memory"), (RuntimeError("no thread"), 1, "RuntimeError")],
)
def test_any_failure_is_one_message(run_cli, folder, monkeypatch, error, status, message):
    def fail(*args, **options):
        raise error

    monkeypatch.setattr(xmort, "forecast", fail)
    failed = run_cli("forecast", folder)
    assert (failed.status, len(failed.err.splitlines())) == (status, 1)
    assert message in failed.err


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_output_to_a_full_disk(run_cli, folder, monkeypatch):
    # Closing the file would raise if any output were still waiting.
    with open("/dev/full", "w") as full, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", full)
        failed = run_cli("forecast", folder, *QUICK)
    assert (failed.status, failed.err.count("\n")) == (2, 1)
    assert "No space left" in failed.err


@pytest.mark.parametrize(("flag", "name"), [("--out", "a.nc"), ("--export", "a.xlsx")])
def test_files_on_a_full_disk(run_cli, folder, flag, name):
    resource = pytest.importorskip("resource")
    assert run_cli("forecast", folder, *QUICK, flag, folder.parent / name).status == 0
    earlier = (folder.parent / name).read_bytes()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(earlier) // 2, limits[1]))
    try:
        failed = run_cli("forecast", folder, *QUICK, flag, folder.parent / name)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert failed.status == 2
    assert failed.err.startswith("error: Cannot write")
    assert (folder.parent / name).read_bytes() == earlier
    assert {path.name for path in folder.parent.iterdir()} == {"data", name}


def test_output_in_a_legacy_code_page(run_cli, folder, monkeypatch):
    shutil.move(folder, japanese := folder.with_name("\u6771\u4eac \xe9"))
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", redirected := io.TextIOWrapper(io.BytesIO(), "cp1252"))
        assert run_cli("inspect", japanese).status == 0
    # A long path is wrapped at its spaces.
    assert b"\\u6771\\u4eac \xe9" in b" ".join(redirected.buffer.getvalue().split())

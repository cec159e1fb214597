"""A valuation workbook of each release still serves for ``--previous``.

Never regenerate these files. The members are made up, and the rates are the bundled US tables'
(Social Security Administration). The workbook holds the command that made it.
"""

import shutil

import pandas as pd
import pytest

from tests.released.record import HERE

FOLDERS = sorted(HERE.glob("*/valuation"))


def sheet(workbook, name):
    return pd.read_excel(workbook, name, engine="calamine")


@pytest.mark.filterwarnings("always::xmort.XmortWarning")
@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.parent.name)
def test_the_change_is_measured_from_the_stored_value(folder, tmp_path, monkeypatch, run_cli):
    shutil.copytree(folder, tmp_path / "earlier")
    monkeypatch.chdir(tmp_path)
    done = run_cli(
        *("value", "earlier/members.csv", "earlier/usa.csv", "--date", "2019-06-30"),
        *("--rate", "4%", "--growth", "2.5%", "--frequency", 12, "--qx-factor", "90%"),
        *(
            "--n-draws",
            20,
            "--seed",
            1,
            "--previous",
            "earlier/valuation.xlsx",
            "--out",
            "new.xlsx",
        ),
    )
    assert done.status == 0, done.err
    before = sheet(folder / "valuation.xlsx", "Value")["best_estimate"][0]
    steps = sheet("new.xlsx", "Change").set_index("step")
    assert steps["value"].iloc[0] == pytest.approx(before)
    assert steps["value"].iloc[-1] == pytest.approx(sheet("new.xlsx", "Value")["best_estimate"][0])
    # Only the interest changed, and with it the worth of the paths' spread.
    assert steps["change"]["interest"] < -0.05 * before
    assert steps["change"].drop(["interest", "paths"]).abs().max() < 1e-6 * before

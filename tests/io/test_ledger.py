import warnings

import numpy as np
import pytest

from xmort.errors import DataWarning
from xmort.io.ledger import Ledger
from xmort.io.sheets import Sheet

ROWS = [["age", "qx", "lx"], [60, 0.01, 1000], [61, 0.02, 990], ["Total", 0.03, 1990]]


def sheet(name=""):
    return Sheet.from_rows("table.xlsx", name, ROWS)


def test_a_number_with_no_mark_gets_a_warning():
    ledger = Ledger()
    ledger.account(sheet()).use(np.s_[:3])
    with pytest.warns(DataWarning, match="table.xlsx, row 4: .* not read"):
        ledger.close()


def test_each_number_is_counted_once():
    ledger = Ledger()
    account = ledger.account(sheet())
    account.pass_over(np.s_[3], "a total")
    account.pass_over(np.s_[:, 1:], "not needed")
    account.use(np.s_[:3, :2])
    with warnings.catch_warnings(action="error"):
        ledger.close()
    assert ledger.lines() == [
        "4 numbers used, 4 passed over.",
        "table.xlsx, row 4: a total.",
        "table.xlsx, column 3: not needed.",
    ]


def test_like_warnings_are_merged():
    ledger = Ledger()
    for name in "AB":
        ledger.account(sheet(name)).pass_over(..., "hidden", matters=True, advice="Show it.")
    with pytest.warns(DataWarning, match="'A'.*'B'.*hidden. Show it.") as caught:
        ledger.close()
    assert len(caught) == 1


def test_scattered_rows_make_a_short_line():
    ledger = Ledger()
    account = ledger.account(Sheet.from_rows("table.csv", "", [[1.5]] * 1000))
    account.use(np.s_[::2])
    account.pass_over(np.s_[1::2], "not needed")
    ledger.close()
    assert ledger.lines()[1] == "table.csv, rows 2, 4, 6, 8, 10, ..., 1000: not needed."

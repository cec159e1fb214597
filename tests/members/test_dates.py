import datetime

import numpy as np
import pandas as pd
import pytest
from dateutil.relativedelta import relativedelta
from hypothesis import given
from hypothesis import strategies as st

import xmort
from xmort.io.dates import as_date, decimal_year, exact_age
from xmort.members.rows import Rows

DATES = st.dates(datetime.date(1900, 1, 1), datetime.date(2025, 12, 31))


def read(*cells, heading="DOB", **options):
    days = Rows({heading: list(cells)}, **options).dates(
        "date_of_birth", latest=np.datetime64("2025-06-30")
    )
    return days.astype(str).tolist()


@pytest.mark.parametrize(
    "cell",
    [
        *("1958-03-15", "1958/3/15", "15/03/1958", "3/15/1958", "15.3.1958", "15-Mar-1958"),
        *("15th March 1958", "March 15, 1958", "15MAR1958", "15. März 1958", "1958年3月15日"),
        *("19580315", 19580315, 15031958.0, "1958-03-15T00:00:00Z", "3/15/1958 12:00:00 AM"),
        datetime.date(1958, 3, 15),
        pd.Timestamp("1958-03-15 23:00", tz="America/New_York"),
    ],
)
def test_usual_spellings(cell):
    assert read(cell, None) == ["1958-03-15", "NaT"]


@given(DATES, st.sampled_from(["%d/%m/%Y", "%m-%d-%Y", "%d %b %Y", "%Y%m%d", "%d%m%Y"]))
def test_a_written_date_is_read_back(date, spelling):
    assert read(date.strftime(spelling), dayfirst=spelling[1] == "d") == [str(date)]


def test_day_and_month_are_never_guessed():
    with pytest.raises(xmort.OptionError, match=r"row 1: .*'01/02/1960'.*dayfirst=True"):
        read("03/03/1950", "01/02/1960")
    assert read("01/02/1960", dayfirst=False) == ["1960-01-02"]
    assert read("01/02/1960", "25/12/1950")[0] == "1960-02-01"
    assert read("01/02/1960", heading="DOB (mm/dd/yyyy)") == ["1960-01-02"]
    with pytest.raises(xmort.OptionError, match=r"row 1: .*month first, but row 0"):
        read("25/12/1950", "12/25/1950")


@pytest.mark.parametrize("cell", ["31/02/1960", "1960", 1960, "March 1960", "soon", "H5.3.15"])
def test_what_is_no_date_is_refused(cell):
    with pytest.raises(xmort.OptionError, match=r"row 0: date_of_birth .* is not a date"):
        read(cell)


@pytest.mark.parametrize(("cell", "note"), [("15-Mar-58", "no century"), (21259, "count of days")])
def test_assumptions_are_reported(cell, note):
    with pytest.warns(xmort.DataWarning, match=note):
        assert read(cell) == ["1958-03-15"]


@pytest.mark.filterwarnings("error")
def test_dates_that_a_spreadsheet_half_converted_are_reported():
    converted = [datetime.date(1950, month, month + 3) for month in range(1, 6)]
    with pytest.warns(xmort.DataWarning, match="row 1: .* swapped by a spreadsheet"):
        read("25/12/1950", *converted)
    read("25/12/1950", datetime.date(1950, 1, 20), *converted)
    read("25/12/1950", "01/02/1950", *converted)


def test_a_child_or_a_centenarian_needs_the_century():
    with pytest.raises(xmort.OptionError, match="either century"):
        read("15-Mar-23")


@given(DATES.filter(lambda date: (date.month, date.day) != (2, 29)), DATES)
def test_exact_age_counts_birthdays(born, on):
    born, on = sorted([born, on])
    (age,) = exact_age(np.array([born], "datetime64[D]"), np.datetime64(on))
    assert int(age) == relativedelta(on, born).years
    assert age == pytest.approx((on - born).days / 365.25, abs=0.006)
    assert (age % 1 == 0) == ((born.month, born.day) == (on.month, on.day))


def test_a_date_as_an_argument():
    assert decimal_year(as_date("2 July 2024", "date")) == 2024.5
    for doubtful in ("01/02/2025", 2025, "30/06/25"):
        with pytest.raises(xmort.OptionError, match="year-month-day"):
            as_date(doubtful, "date")

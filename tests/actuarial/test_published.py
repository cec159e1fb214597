import numpy as np
import pandas as pd
import pytest

import xmort

# The last age that each tolerance covers.
TOLERANCES = {"female": {75: 0.002, 105: 0.013}, "male": {65: 0.011, 105: 0.055}}


def test_the_papers_annuity_tables(shared, japan):
    forecast = japan.mort.forecast("mlfts", horizon=50, levels=())
    rows = pd.read_csv(shared / "reference/published_annuities.csv")
    for sex, published in rows.groupby("sex"):
        row = published.to_xarray()
        prices = forecast.sel(sex=sex).mort.annuity(
            row["age"], row["term"], force=row["force_of_interest"], year=2023 + row["age"] - 60
        )
        errors = abs(prices["point"] / row["price"] - 1)
        for last_age, tolerance in TOLERANCES[sex].items():
            assert errors[row["age"] <= last_age].max() <= tolerance


@pytest.mark.parametrize("letter", "FM")
def test_social_security_annuities(shared, letter):
    path = shared / f"data/publishers/PerLifeTables_{letter}_Hist_TR2020.csv"
    frame = pd.read_csv(path, skiprows=4).rename(columns={"Year": "year", "x": "age"})
    columns = frame.set_index(["year", "age"]).to_xarray().sel(year=slice(1950, None))
    table = xmort.from_qx(columns["q(x)"].rename("qx"))
    published = columns.sel(age=slice(100))
    terms = {"rate": 0.023, "year": table["year"], "timing": "due", "basis": "period"}
    yearly = table.mort.annuity(published["age"], **terms).transpose("year", "age")
    monthly = table.mort.annuity(published["age"], frequency=12, **terms).transpose("year", "age")
    np.testing.assert_allclose(yearly, published["a(x)"], atol=0.001, rtol=0)
    np.testing.assert_allclose(12 * monthly, published["12a(x)"], atol=0.1, rtol=0)
    del terms["timing"]
    insurance = table.mort.insurance(published["age"], **terms).transpose("year", "age")
    np.testing.assert_allclose(insurance, published["A(x)"], atol=0.0002, rtol=0)


def test_survival_continues_through_the_open_group(japan):
    """Ending the table at 101 with certain death would be 9% short."""
    terms = {"age": 95, "rate": 0.02, "year": 2019, "basis": "period"}
    for multiplier in (1, 0.8):
        closed = japan.mort.close(101).mort.annuity(**terms, multiplier=multiplier)
        whole = japan.mort.annuity(**terms, multiplier=multiplier)
        np.testing.assert_allclose(closed, whole, rtol=0.01)

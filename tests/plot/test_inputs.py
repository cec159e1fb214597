"""Whatever holds life tables goes into every picture of them."""

import numpy as np
import pytest

import xmort

PICTURES = ["__call__", "rainbow", "fan", "deaths", "improvement", "ranking"]


def drawn_values(data, picture):
    options = {"dim": "sex"} if picture == "ranking" else {}
    drawn = getattr(data.mort.plot, picture)(**options)
    first = drawn.artists[0] if isinstance(drawn, xmort.plot.Facets) else drawn
    if picture == "improvement":
        return np.asarray(first.get_array())
    return first[-1].get_xydata()


@pytest.mark.parametrize("picture", PICTURES)
def test_counts_are_drawn_as_their_life_table(table, picture):
    counts = xmort.datasets.simulate_counts(table.isel(year=[-2, -1]).mort.close(100))
    expected = drawn_values(xmort.from_counts(counts["deaths"], counts["exposure"]), picture)
    np.testing.assert_allclose(drawn_values(counts, picture), expected)


@pytest.mark.parametrize("picture", PICTURES)
def test_a_projected_basis_is_drawn_whatever_its_order_and_attributes(table, forecast, picture):
    basis = xmort.project(table.sel(year=2017), forecast)
    edited = basis.isel(age=slice(None, None, -1), year=slice(None, None, -1)).drop_attrs()
    np.testing.assert_allclose(drawn_values(edited, picture), drawn_values(basis, picture))

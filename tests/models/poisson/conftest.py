import pytest

import xmort


@pytest.fixture(scope="package")
def counts(usa):
    """Simulated counts of both sexes, 1993 to 2017, at ages 0 to 110+."""
    return xmort.datasets.simulate_counts(usa.sel(year=slice(1993, None)).mort.close(110))


@pytest.fixture(scope="package")
def men(counts):
    return counts.sel(sex="male")

"""The calls in calls.py give the numbers and labels that each release gave.

Choose an area with ``-k``, as in ``-k prices:``. New variables and attributes pass.
"""

import json

import numpy as np
import pytest
import xarray as xr

from tests.released.calls import CALLS
from tests.released.fingerprints import differences, summarise
from tests.released.record import HERE

RECORDS = [json.loads(file.read_text("utf-8")) for file in sorted(HERE.glob("*/numbers.json"))]
# Released results that were wrong: by call, the variables that have been put right since.
# Each has a test of its right value elsewhere.
CORRECTED = {
    # Not wrong, but allowed to move: the bootstrap's refits reuse the fit's smoothing weights.
    **dict.fromkeys(
        ["counts:lee-carter-poisson", "counts:renshaw-haberman", "counts:li-lee"],
        ("paths", "paths_record", "lower", "upper"),
    ),
}


@pytest.mark.filterwarnings("ignore::xmort.XmortWarning")
@pytest.mark.parametrize("name", {name: None for record in RECORDS for name in record})
def test_it_is_as_released(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    today = summarise(CALLS[name]())
    for record in RECORDS:
        changed = differences(record.get(name, {}), today)
        assert {k: v for k, v in changed.items() if k not in CORRECTED.get(name, ())} == {}


@pytest.mark.parametrize(
    ("edit", "noticed"),
    [
        (lambda ds: ds.assign(more=ds.x).assign_attrs(title="new"), False),
        (lambda ds: ds.assign(x=ds.x * (1 + 1e-9)), False),
        (lambda ds: ds.assign(x=ds.x * (1 + 1e-5)), True),
        (lambda ds: ds.assign(x=ds.x.where(ds.age != 7, ds.x * 1.001)), True),
        (lambda ds: ds.assign(x=ds.x.where(ds.age != 7)), True),
        (lambda ds: ds.assign(x=ds.x.copy(data=ds.x.values[::-1])), True),
        (lambda ds: ds.assign_coords(sex=["male", "female"]), True),
        (lambda ds: ds.assign_coords(age=ds.age + 1), True),
        (lambda ds: ds.transpose(), True),
        (lambda ds: ds.rename(x="y"), True),
        (lambda ds: ds.drop_attrs(), True),
    ],
)
def test_changes_are_noticed_and_additions_are_not(edit, noticed):
    values = np.random.default_rng(1).uniform(1, 2, (2, 100))
    labels = {"sex": ["female", "male"], "age": range(100)}
    result = xr.Dataset({"x": (("sex", "age"), values)}, labels, {"history": "made up"})
    assert bool(differences(summarise(result), summarise(edit(result)))) == noticed

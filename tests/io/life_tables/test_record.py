"""How each file in shared/data reads: its labels, sizes and sums, or the kind of refusal.

``python tests/io/life_tables/test_record.py ../shared`` writes record.json again. Each line that
changes is a file whose result has changed, and needs a reason.
"""

import json
import re
import sys
import warnings
import zlib
from pathlib import Path

import numpy as np
import pytest

import xmort

RECORD = Path(__file__).with_name("record.json")
RECORDED = json.loads(RECORD.read_text("utf-8"))
# The made-up faults, the curves and the members have tests of their right results.
ELSEWHERE = re.compile(r"^small/|README|spot_values|EIOPA|GLC_|census|policy|model_point")
SLOW = ["aus_mortality.rda"]


@pytest.mark.study
@pytest.mark.parametrize("name", RECORDED)
def test_a_file_reads_as_recorded(shared, name):
    outcomes = summary(shared / "data" / name)
    assert outcomes.keys() == RECORDED[name].keys()
    for reader, recorded in RECORDED[name].items():
        sums = {"sums": pytest.approx(recorded["sums"], rel=1e-9)} if "sums" in recorded else {}
        assert outcomes[reader] == recorded | sums, reader


def files_in(shared):
    """The data files, by their names within shared/data."""
    paths = (path for path in sorted((shared / "data").rglob("*")) if path.is_file())
    named = {path.relative_to(shared / "data").as_posix(): path for path in paths}
    return {name: path for name, path in named.items() if not ELSEWHERE.search(name)}


def summary(path):
    """What read_table gives of a file and, if that could make one, its life table."""
    columns = _outcome(xmort.read_table, path)
    quantities = set(columns.get("sums", ()))
    has_rates = len(quantities) > 1 or quantities - {"deaths", "exposure", "ex"}
    has_rates = has_rates and path.name not in SLOW
    return {"columns": columns} | ({"table": _outcome(xmort.read, path)} if has_rates else {})


def _outcome(reader, path):
    try:
        with warnings.catch_warnings(action="ignore"):
            result = reader(path)
    except xmort.XmortError as error:
        return {"refusal": type(error).__name__}
    arrays = dict(result.data_vars) if reader is xmort.read_table else {"dx": result}
    labels = {dim: _labels(result[dim].values.tolist()) for dim in result.dims}
    return {"labels": labels, "sums": {name: _sum(array) for name, array in arrays.items()}}


def _labels(labels):
    return [len(labels), labels[0], labels[-1], zlib.crc32(repr(labels).encode())]


def _sum(array):
    """Weighted by position, so that it changes if two values change places."""
    weights = 1 + np.arange(array.size) % 97
    return float(f"{np.nansum(array.values.ravel() * weights):.12g}")


if __name__ == "__main__":
    lines = [
        f"{json.dumps(name)}: {json.dumps(summary(path), ensure_ascii=False)}"
        for name, path in files_in(Path(sys.argv[1])).items()
    ]
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")

"""The flags that set a model's assumptions."""

import json

import pytest

import xmort
from xmort.cli.flags.forecasting import Assumptions

BY_AGE = {85: 0.015, 110: 0}


@pytest.mark.parametrize(
    ("texts", "rate"),
    [
        (["0.015"], 0.015),
        (["1.5%"], 0.015),
        (["85:1.5%,110:0"], BY_AGE),
        (["85=0.015, 110=0"], BY_AGE),
        (["female=1.2%", "male=85:1.5%,110:0"], {"female": 0.012, "male": BY_AGE}),
        (["female:85:1.5%,110:0,male:1%"], {"female": BY_AGE, "male": 0.01}),
    ],
)
def test_the_long_run_rate_as_actuaries_state_it(texts, rate):
    assert Assumptions(long_run_rate=texts).model("auto") == xmort.TrendModel(long_run_rate=rate)


@pytest.mark.parametrize(
    "texts", [["1,5%"], ["1%", "2%"], ["85:1%,85:2%"], ["1%", "male=2%"], ["male=1%"] * 2, ["m=1%"]]
)
def test_unclear_rates_are_refused(texts):
    with pytest.raises(xmort.OptionError, match="--long-run-rate takes"):
        Assumptions(long_run_rate=texts).model("auto")


def test_an_assumption_is_never_ignored(run_cli, usa_files, tmp_path):
    flags = ["--years", "2005:", "--horizon", 1, "--levels", "none", "--long-run-rate", "1%"]
    refused = run_cli("forecast", usa_files[0], *flags, "--model", "ufts")
    assert "--long-run-rate is no assumption of ufts" in refused.err
    for command, models in [("forecast", "auto"), ("backtest", "auto,naive")]:
        run_cli(command, usa_files[0], *flags, "--model", models, "--out", tmp_path / "a.nc")
        recorded = json.loads(xmort.load(tmp_path / "a.nc").attrs["model"])
        assert recorded.get("auto", recorded)["long_run_rate"] == 0.01


def test_regions_take_their_weights_and_the_wholes_assumptions():
    given = Assumptions(long_run_rate=["1%"], weights="Washington, D.C.=0.7, TX=29")
    whole, sizes = xmort.TrendModel(long_run_rate=0.01), {"Washington, D.C.": 0.7, "TX": 29}
    assert given.model("regional") == xmort.RegionalModel(model=whole, weights=sizes)
    for unclear in ("AK=1,AK=2", "AK=700,000,TX=9", "AK=1,5", "1,2"):
        with pytest.raises(xmort.OptionError, match="--weights takes"):
            Assumptions(weights=unclear).model("regional")

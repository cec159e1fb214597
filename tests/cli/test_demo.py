import xmort


def test_the_demo_writes_its_report_and_archives_and_says_where(run_cli, tmp_path):
    result = run_cli("demo", "--out", tmp_path / "demo")
    assert result.status == 0
    for name in ("forecast.nc", "backtest.nc", "report.html"):
        assert str(tmp_path / "demo" / name) in result.out
    price = xmort.load(tmp_path / "demo/forecast.nc").point.mort.annuity(65, rate=0.03)
    assert f"{float(price.sel(sex='female')):.3f}" in result.out
    assert "lee-carter" in (tmp_path / "demo/report.html").read_text()

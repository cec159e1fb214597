import pytest
import xarray as xr

import xmort


def test_backtest_ranks_the_models_and_saves_the_archive(run_cli, usa_files, tmp_path):
    out = tmp_path / "backtest.nc"
    flags = [
        "--years",
        "1975:",
        "--model",
        "naive,ufts",
        "--model",
        "clr",
        "--origins",
        "2005:2008",
        "--n-draws",
        "30",
    ]
    result = run_cli("backtest", *usa_files, *flags, "--out", out)
    assert result.status == 0
    saved = xmort.load(out)
    assert saved.origin.values.tolist() == [2005, 2006, 2007, 2008]
    kld = saved.mort.evaluate().kld.mean(["sex", "horizon"]).to_series().sort_values()
    rows = [line.split()[:3] for line in result.out.strip().splitlines()[2:]]
    assert rows == [[str(i), m, f"{v * 100:.3f}"] for i, (m, v) in enumerate(kld.items(), start=1)]


def test_the_default_models_suit_one_sex(run_cli, usa_files):
    result = run_cli("backtest", usa_files[1], "--horizon", 2, "--levels", "none")
    models = {line.split()[1] for line in result.out.strip().splitlines()[2:]}
    assert models == {"auto", "ufts", "lee-carter", "naive"}


@pytest.mark.parametrize(
    ("origins", "message"),
    [
        ("2010:2005", "backwards"),
        ("soon", "takes FROM:TO"),
        ("2010:2030", "2030"),
        ("2017", "Nothing"),
    ],
)
def test_bad_origins(run_cli, usa_files, origins, message):
    result = run_cli("backtest", usa_files[1], "--model", "naive", "--origins", origins)
    assert result.status == 2
    assert message in result.err


def test_the_usual_models_suit_the_bootstrap(run_cli, usa_files):
    flags = ["--years", "1995:2015", "--horizon", "1", "--n-draws", "20"]
    result = run_cli("backtest", *usa_files, *flags, "--uncertainty", "bootstrap")
    assert result.status == 0
    assert "mlfts" in result.out
    assert "auto" not in result.out


def test_flagged_failures_are_reported_once(run_cli, usa_files):
    flags = ["--years", "2000:2010", "--origins", "2004:2007", "--model", "naive,ufts"]
    result = run_cli("backtest", *usa_files, *flags, "--levels", "none", "--on-error", "flag")
    assert result.status == 0
    assert result.err.count("forecasts failed") == 1


def test_years_that_run_backwards_are_named(run_cli, usa_files):
    result = run_cli("backtest", *usa_files, "--years", "2010:1990")
    assert result.status == 2
    assert "runs backwards" in result.err


def test_counts_of_regions_are_scored_at_some_ages(run_cli, usa, tmp_path):
    table = usa.sel(sex=["male"], year=slice(2005, None)).mort.close(100)
    sizes = {"small": 1e5, "large": 1e8}
    counts = [xmort.datasets.simulate_counts(table, size) for size in sizes.values()]
    xr.concat(counts, xr.Variable("population", list(sizes))).mort.export(tmp_path / "c.csv")
    flags = ["--model", "naive,auto", "--horizon", 2, "--levels", "none", "--ages", "55:89"]
    done = run_cli("backtest", tmp_path / "c.csv", *flags, "--out", tmp_path / "bt.nc")
    saved = xmort.load(tmp_path / "bt.nc")
    assert "exposure" in saved
    errors = saved.mort.evaluate(ages=(55, 89)).sel(model="naive")
    ranking, league = (part.splitlines() for part in done.out.strip().split("\n\n"))
    naive = next(line.split() for line in ranking if "naive" in line)
    assert naive[-1] == f"{errors['log_rate_mse'].mean().item():.4f}"
    large = errors["ex_mafe"].sel(population="large").mean().item()
    assert league[2].split()[:3] == ["1", "large", f"{large:.3f}"]


def test_the_ranking_shows_the_confidence_set_and_the_origins_won(run_cli, usa_files, tmp_path):
    flags = ["--models", "naive,ufts", "--origins", "1975:2012", "--horizon", 2, "--levels", "none"]
    run = run_cli("backtest", *usa_files, *flags, "--out", tmp_path / "tested.nc")
    compared = xmort.load(tmp_path / "tested.nc").mort.compare_models(over="sex")
    for row in map(str.split, run.out.strip().splitlines()[2:]):
        model = compared.sel(model=row[1])
        kept = "yes" if model["in_confidence_set"] else "no"
        assert row[3:5] == [f"{model['share_won'].item():.0%}", kept]
    assert not compared["in_confidence_set"].all()

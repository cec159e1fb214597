"""Redraw the manual's images from the bundled data: ``make pictures``.

The three reports are photographed by Chromium or Chrome, which must be on PATH. Counts, districts,
causes and members are simulated from the bundled rates, and the pictures page says so.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import xarray as xr
from PIL import Image

import xmort

IMAGES = Path(__file__).resolve().parent / "images"
EXAMPLES = IMAGES.parents[1] / "examples"
BROWSERS = ("chromium", "chromium-browser", "google-chrome")
ONE_PANEL = {"figsize": (5.2, 3.4)}
SEVERAL_PANELS = {"figsize": (9.6, 3.4)}


def forecast_pictures(usa, forecast):
    women = forecast.sel(sex="female")
    prices = forecast.paths.mort.annuity(65, rate=0.03)
    yield "rainbow", usa.sel(sex="female").mort.plot.rainbow(**ONE_PANEL)
    yield "improvement", usa.sel(sex="male").mort.plot.improvement(**ONE_PANEL)
    yield "fan", forecast.mort.plot.fan(age=65, hue="sex", **ONE_PANEL)
    yield "deaths", women.mort.plot.deaths(2040, **ONE_PANEL)
    yield "distribution", prices.mort.plot.distribution(hue="sex", **ONE_PANEL)
    yield "variants", women.mort.variants().mort.plot.fan(hue="variant", **ONE_PANEL)
    cohorts = forecast.mort.cohort(range(1910, 1958), from_age=65)
    yield "cohorts", cohorts.mort.plot.fan(hue="sex", **ONE_PANEL)
    gains = usa.sel(sex="female").mort.decompose(1980, 2017)
    yield "contributions", gains.mort.plot.contributions(**ONE_PANEL)


def model_pictures(usa):
    men = usa.sel(sex="male")
    functional = men.mort.fit("ufts")
    yield "components", functional.mort.plot.components(**ONE_PANEL)
    yield "scores", functional.mort.plot.scores(**ONE_PANEL)

    counts = xmort.datasets.simulate_counts(usa.mort.close(100), size=20_000_000)
    with_cohorts = counts.mort.fit(xmort.PoissonModel("apc", clip_cohorts=3))
    yield "parameters", with_cohorts.mort.plot.parameters(**SEVERAL_PANELS)
    without_cohorts = counts.mort.fit(xmort.PoissonModel("lee-carter"))
    yield "residuals", without_cohorts.mort.plot.residuals(**SEVERAL_PANELS)

    backtest = usa.mort.backtest(
        ["auto", "mlfts", "lee-carter"], origins=range(1997, 2017), horizon=10, seed=1
    )
    errors = backtest.mort.evaluate().sel(sex="male").compute()
    yield "errors", errors.mort.plot.errors(**ONE_PANEL)
    yield "coverage", errors.mort.plot.coverage(**ONE_PANEL)


def office_pictures(usa):
    table = usa.sel(year=slice(1995, None)).mort.close(100)
    risks = {"City": 0.9, "Coast": 0.95, "Hills": 1.0, "Lakes": 0.85, "Moor": 1.1, "Port": 1.2}
    tables = [table.sel(sex="female").mort.adjust(qx_factor=risk) for risk in risks.values()]
    districts = xr.concat(tables, "population").assign_coords(population=list(risks))
    counts = xmort.datasets.simulate_counts(districts, size=100_000)
    regional = counts.mort.forecast("regional", horizon=10, seed=1)
    yield "ranking", regional.mort.plot.ranking(**ONE_PANEL)

    influenza = xmort.datasets.usa().sel(year=slice(1900, 1920)).mort.close(100)
    counts = xmort.datasets.simulate_counts(influenza, size=1_000_000)
    baseline = counts.sel(year=slice(None, 1915)).mort.forecast(horizon=5, seed=1)
    excess = counts.mort.excess_deaths(baseline, sum_over=["age", "sex"])
    yield "excess", excess.mort.plot.excess(**ONE_PANEL)

    shares = xr.DataArray(
        [[0.22, 0.48, 0.30], [0.21, 0.31, 0.48]],
        {"year": [1980, 2017], "cause": ["Neoplasms", "Circulatory", "Other"]},
    )
    two_years = usa.sel(sex="male", year=[1980, 2017]).mort.close(100)
    counts = xmort.datasets.simulate_counts(two_years, size=20_000_000).mort.abridge(95)
    gains = counts.assign(deaths=counts["deaths"] * shares).mort.decompose(1980, 2017)
    yield "causes", gains.mort.plot.contributions(**ONE_PANEL)


def basis_pictures(usa):
    standard = usa.sel(sex="male", year=2017, age=slice(60, None)).mort.close(100)
    counts = xmort.datasets.simulate_counts(standard.mort.adjust(qx_factor=0.85), size=20_000)
    yield "experience", xmort.experience(counts, standard).mort.plot.experience(**ONE_PANEL)
    yield "graduation", xmort.graduate(counts, to_age=105).mort.plot.graduation(**ONE_PANEL)


def photograph(browser, page, name):
    """Save the top of an HTML page."""
    flags = ["--headless", "--disable-gpu", "--no-first-run", "--disable-background-networking"]
    flags += ["--disable-component-update", "--disable-sync", "--hide-scrollbars"]
    flags += ["--window-size=860,1250", f"--user-data-dir={page.parent / name}"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")  # Chromium does not start as root without it.
    image = IMAGES / f"{name}.png"
    command = [browser, *flags, f"--screenshot={image}", page.as_uri()]
    subprocess.run(command, check=True, capture_output=True, timeout=120)
    shrink(image)


def shrink(image):
    """A palette of colours takes a third of the space."""
    with Image.open(image) as full:
        small = full.convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE, dither=0)
    small.save(image, optimize=True)


def main():
    browser = next(filter(None, map(shutil.which, BROWSERS)), None)
    if browser is None:
        sys.exit(f"The reports' images need one of these on PATH: {', '.join(BROWSERS)}.")
    plt.switch_backend("agg")
    warnings.simplefilter("ignore", xmort.XmortWarning)
    usa = xmort.datasets.usa().sel(year=slice(1970, None))
    forecast = usa.mort.forecast(horizon=50, seed=1)

    groups = forecast_pictures(usa, forecast), model_pictures(usa)
    for group in (*groups, office_pictures(usa), basis_pictures(usa)):
        for name, _ in group:
            plt.savefig(IMAGES / f"{name}.png", dpi=90)
            plt.close()
            shrink(IMAGES / f"{name}.png")

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for script, *arguments in [
            ("fan_chart.py", IMAGES / "forecast.png"),
            ("value_a_pension_scheme.py",),
        ]:
            command = [sys.executable, EXAMPLES / script, *arguments]
            subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
        shrink(IMAGES / "forecast.png")
        xmort.write_report(forecast, folder / "report.html", title="United States")
        photograph(browser, folder / "report.html", "report")
        photograph(browser, folder / "valuation.html", "valuation")
        xmort.reproduce(usa, folder / "paper", n_draws=200)
        photograph(browser, folder / "paper" / "index.html", "study")


if __name__ == "__main__":
    main()

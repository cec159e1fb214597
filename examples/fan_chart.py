"""Draw the README's fan chart: python examples/fan_chart.py [FILE.png]."""

import sys

from matplotlib.figure import Figure

import xmort

table = xmort.datasets.usa().sel(year=slice(1970, None))
forecast = xmort.forecast(table, horizon=33, n_draws=4000, seed=1)

figure = Figure(figsize=(8, 3.8), layout="constrained")
ax = figure.subplots()
xmort.plot.fan(forecast, age=65, ax=ax)
ax.set_title("Life expectancy at 65 in the United States", loc="left", fontweight="bold")
ax.set_ylabel("Years")
figure.supxlabel(
    "Data: US Social Security Administration", x=0.99, ha="right", fontsize="x-small", color="gray"
)

path = sys.argv[1] if len(sys.argv) > 1 else "forecast.png"
figure.savefig(path, dpi=110)
print(f"Wrote {path}")

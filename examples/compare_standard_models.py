"""Fit, inspect and backtest the standard models on SIMULATED counts.

The bundled US tables have no deaths or exposures, so these are simulated from their rates. For real
ones, use ``xmort.read_counts("USA.Deaths_1x1.txt", "USA.Exposures_1x1.txt")``.
"""

import matplotlib.pyplot as plt
import pandas as pd

import xmort

table = xmort.datasets.usa().sel(sex="male", year=slice(1975, None)).mort.close(110)
counts = xmort.datasets.simulate_counts(table, size=20_000_000)
print(counts.attrs["source"])

# Measures of fit compare only on the same cells, so every form gets the same ages and years.
forms = ["lee-carter", "apc", "cbd", "m7", "plat"]
fits = {form: counts.mort.fit(xmort.PoissonModel(form, ages=(55, 89))) for form in forms}
measures = ["deviance", "n_parameters", "aic", "bic"]
print(pd.DataFrame({name: [fits[form][name].item() for form in forms] for name in measures}, forms))

best = min(forms, key=lambda form: fits[form]["bic"].item())
fits[best].mort.plot.parameters().fig.suptitle(f"{best}, fitted to simulated counts")
plt.savefig("parameters.png")
fits["cbd"].mort.plot.residuals().figure.suptitle("cbd, fitted to simulated counts")
plt.savefig("residuals.png")

# The best fit need not give the best forecast.
presets = ["auto", "lee-carter-poisson", "apc", "cbd", "m7", "plat", "renshaw-haberman"]
backtest = counts.mort.backtest(presets, origins=[1997, 2002, 2007], horizon=10, levels=())
errors = backtest.mort.evaluate(ages=(55, 89))["log_rate_mse"].mean("horizon")
print("\nMean squared error of log death rates at ages 55 to 89:")
print(errors.to_series().sort_values().round(4).to_string())
print("\nWrote parameters.png and residuals.png.")

"""Backtest five models on the bundled US data, then forecast with the best."""

import xmort

deaths = xmort.datasets.usa().sel(year=slice(1960, None))
backtest = deaths.mort.backtest(
    ["auto", "mlfts", "ufts", "lee-carter", "naive"],
    origins=range(1997, 2017, 2),
    horizon=15,
    levels=95,
    quantities=["e65"],
    seed=1,
)
errors = backtest.mort.evaluate(common_cases=True).compute()
summary = errors.sel(level=95, drop=True).mean(["sex", "horizon"])
ranking = summary[["kld", "e65_mafe", "e65_bias", "coverage"]].to_dataframe().sort_values("kld")
print(ranking.round(4))

best = ranking.index[0]
forecast = deaths.mort.forecast(best, horizon=30, levels=95, seed=1)
print(f"\nLife expectancy at 65 in 2047 under {best}:")
print(forecast.mort.life_expectancy(age=65).sel(year=2047).reset_coords(drop=True).to_dataframe())

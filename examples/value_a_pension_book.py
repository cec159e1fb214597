"""Value 5,000 made-up pensions on the bundled US data, with their longevity risk."""

import numpy as np
import pandas as pd

import xmort

random = np.random.default_rng(0)
age = random.integers(55, 95, size=5000)
policies = pd.DataFrame(
    {
        "age": age,
        "sex": random.choice(["female", "male"], size=len(age)),
        "amount": random.lognormal(9.3, 0.6, size=len(age)).round(),
        "deferral": np.maximum(65 - age, 0),
    }
)

forecast = xmort.datasets.usa().sel(year=slice(1970, None)).mort.forecast(horizon=55, seed=1)
value = forecast.mort.value_portfolio(
    policies, rate=0.03, frequency=12, growth=0.02, levels=[99.5], stress=0.8
)
for label, name in {
    "Best estimate": "best_estimate",
    "Value at risk, 99.5%": "value_at_risk",
    "Expected shortfall, 99.5%": "expected_shortfall",
    "Effect of 20% lower mortality": "stress_effect",
}.items():
    print(f"{label:<32}{value[name].item():>16,.0f}")
print(value.attrs["risk"])
value.mort.export("pension-book.xlsx")

"""Value a made-up scheme of 2,000 members on the bundled US data, with `xmort value`.

It writes members.csv and usa.csv, and the command then valuation.xlsx and valuation.html.
"""

import subprocess
import sys

import numpy as np
import pandas as pd

import xmort

random, count = np.random.default_rng(0), 2000
date = pd.Timestamp("2025-06-30")
age = random.triangular(45, 68, 98, count)
born = date - pd.to_timedelta(np.round(365.25 * age), "D")
married = random.random(count) < 0.6
spouse_born = pd.Series(born + pd.to_timedelta(random.integers(-2000, 2000, count), "D"))
members = {
    "Member ID": [f"M{number:04}" for number in range(count)],
    "Date of birth": born,
    "Sex": random.choice(["F", "M"], count),
    "Pension": random.lognormal(9.2, 0.6, count).round(2),
    "NRA": random.choice([60, 65], count),
    "Increase": random.choice(["0%", "2.5%", "3%"], count),
    "Guarantee": np.where(age < 65, 5, 0),
    "Spouse %": np.where(married, 50, 0),
    "Spouse DOB": spouse_born.where(married),
}
pd.DataFrame(members).to_csv("members.csv", index=False, date_format="%d/%m/%Y")
xmort.datasets.usa().sel(year=slice(1980, None)).mort.export("usa.csv")

command = "value members.csv usa.csv --date 2025-06-30 --rate 4% --frequency 12 --qx-factor 90%"
subprocess.run([sys.executable, "-m", "xmort", *command.split(), "--seed", "1"], check=True)

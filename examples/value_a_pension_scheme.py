"""Value a made-up scheme from its administrator's workbook, with one `xmort value` command.

It writes extract.xlsx, inflation.csv and usa.csv. The command then writes valuation.xlsx and
valuation.html.
"""

import shlex
import subprocess
import sys

import numpy as np
import pandas as pd

import xmort

DATE = pd.Timestamp("2025-06-30")
INFLATION = {1: 0.06, 2: 0.055, 5: 0.04, 10: 0.033, 30: 0.03}
COMMAND = """
value extract.xlsx usa.csv --date 2025-06-30 --rate 4.5% --frequency 12 --timing due
--members-sheet Pensioners --members-sheet Deferreds --members-sheet Dependants
--members-columns 'amount=GMP,amount=Pre-97 excess,amount=Post-97'
--members-columns 'growth=GMP increase,growth=Pre-97 increase,growth=Post-97 increase'
--growth 'GMP=0,Pre-97 excess=3%,CPI max 5%=inflation.csv,CPI max 2.5%=2.2%'
--increase-date 01-01 --statuses 'ERF=pensioner' --qx-factor 90% --seed 1
"""


def made_up_members(count):
    """What the administrator knows, before anybody types it."""
    random = np.random.default_rng(0)
    age = random.triangular(45, 68, 96, count)
    born = pd.Series(DATE - pd.to_timedelta(np.round(365.25 * age), "D"))
    normal_age = random.choice([60, 65], count)
    is_early = (age > 55) & (age < normal_age) & (random.random(count) < 0.4)
    sheet = np.where(is_early | (age >= normal_age), "Pensioners", "Deferreds")
    sheet = np.where((age > 60) & (random.random(count) < 0.12), "Dependants", sheet)
    has_died = (sheet == "Pensioners") & (random.random(count) < 0.03)
    is_married = (sheet != "Dependants") & (random.random(count) < 0.6)
    is_recent = (sheet == "Pensioners") & (age < 66)

    def days(low, high):
        return pd.Series(pd.to_timedelta(random.integers(low, high, count), "D"))

    def pension(mean, share):
        return np.where(random.random(count) < share, random.lognormal(mean, 0.6, count), np.nan)

    members = {
        "sheet": sheet,
        "Member no": [f"M{number:05}" for number in range(count)],
        "Surname": "Member",
        "Status": np.select([has_died, is_early], ["Deceased", "ERF"], ""),
        "Date of birth": born,
        "Sex": random.choice(["F", "M"], count),
        "NRA": normal_age,
        "GMP": pension(7, 0.5).round(2),
        "Pre-97 excess": pension(8, 0.8).round(2),
        "Post-97": pension(8.5, 1).round(2),
        "Spouse %": np.where(is_married, 50, 0),
        "Spouse DOB": (born + days(-1500, 1500)).where(is_married),
        "Guarantee end": (DATE + days(30, 1800)).where(is_recent),
        "Date of death": (DATE - days(1, 300)).where(has_died),
    }
    members = pd.DataFrame(members)
    members.loc[sheet == "Dependants", "Status"] = "Widow(er)"
    # Each amount has a column for its increase. A blank takes the rate of the tranche.
    increases = {"GMP increase": "", "Pre-97 increase": ""}
    return members.assign(
        **increases, **{"Post-97 increase": random.choice(["CPI max 5%", "CPI max 2.5%"], count)}
    )


def write_files(members):
    styles = {"Pensioners": "%d/%m/%Y", "Deferreds": "%d %b %Y", "Dependants": "%d.%m.%Y"}
    with pd.ExcelWriter("extract.xlsx", engine="xlsxwriter") as book:
        for name, style in styles.items():
            rows = members[members["sheet"] == name].drop(columns="sheet").dropna(axis=1, how="all")
            for column in rows.select_dtypes("datetime"):
                rows[column] = rows[column].dt.strftime(style)
            rows.to_excel(book, sheet_name=name, index=False, startrow=2)
            book.sheets[name].write(0, 0, f"{name} at 30 June 2025")
    # The market's curve of capped inflation is an input: xmort does not price the cap.
    capped = {
        "Maturity": list(INFLATION),
        "Spot rate (%)": [min(100 * r, 5) for r in INFLATION.values()],
    }
    pd.DataFrame(capped).to_csv("inflation.csv", index=False)
    xmort.datasets.usa().sel(year=slice(1980, None)).mort.export("usa.csv")


if __name__ == "__main__":
    write_files(made_up_members(2000))
    subprocess.run([sys.executable, "-m", "xmort", *shlex.split(COMMAND)], check=True)

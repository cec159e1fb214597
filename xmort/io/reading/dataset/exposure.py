"""From populations counted at the turn of the year to person-years lived."""

from dataclasses import replace

import numpy as np
import pandas as pd

from xmort.core.labels import spans
from xmort.errors import DataWarning, warn
from xmort.io.life_tables.options import Settings
from xmort.io.reading.records import UNKNOWN, Records

_LABELS = ["group", "sex", "age", "width", "year"]


def with_exposures(found: list[Records], settings: Settings) -> list[Records]:
    """E(x, t) = (P(x, t) + P(x, t + 1)) / 2, where P(x, t) is the population on 1 January."""
    counted = [records for records in found if records.counted_on and "exposure" in records.values]
    if not counted:
        return found
    start = f"{counted[0].origin} counts the population at the turn of the year"
    others = [records for records in found if set(records.values) != {"exposure"}]
    if settings.purpose == "columns" or not others:
        warn(
            f"{start}; xmort.read_counts turns it into person-years, given the deaths.", DataWarning
        )
        return found
    # Where the borders changed, a year ends on the old territory, which has the longer span.
    counts = pd.concat(map(_frame, counted)).sort_values("span").groupby(_LABELS)["count"].last()
    needed = np.unique(np.concatenate([records.year for records in others]))
    needed = needed[(needed >= settings.years[0]) & (needed <= settings.years[1])]
    converted, alone = [], set()
    for records in counted:
        records = records.take(np.isin(records.year, needed))
        ends = _frame(records).assign(year=records.year + records.counted_on)
        other = counts.reindex(pd.MultiIndex.from_frame(ends[_LABELS])).to_numpy()
        own = records.values["exposure"]
        alone |= set(records.year[np.isnan(other) & ~np.isnan(own)].tolist())
        exposure = np.where(np.isnan(other), own, (own + other) / 2)
        converted.append(replace(records, values=records.values | {"exposure": exposure}))
    message = f"{start}. The exposure is the mean of the counts at each year's two ends"
    if alone:
        years = f" ({spans(alone)})" if UNKNOWN not in alone else ""
        message += f", or the one count where the other is lacking{years}"
    warn(f"{message}.", DataWarning)
    return [records for records in found if records not in counted] + list(filter(len, converted))


def _frame(records: Records) -> pd.DataFrame:
    groups = ["\n".join(group) for group in zip(records.names, *records.keys.values(), strict=True)]
    return pd.DataFrame(
        {
            "group": np.array(groups, dtype=object)[records.population],
            "sex": records.sex,
            "age": records.age,
            "width": np.nan_to_num(records.width),
            "year": records.year,
            "span": records.span,
            "count": records.values["exposure"],
        }
    )

"""A valuation's tables as a page shows them, each column in its own format."""

import pandas as pd

from xmort.actuarial.portfolio.risk import as_precisely_as
from xmort.plot.style import capitalised
from xmort.report.html import HtmlCell, HtmlTable, number
from xmort.report.valuation.review import RISKS

_MONEY = ",.0f"
_FORMATS = (
    dict.fromkeys(("duration", "convexity", "value_per_unit"), ".2f")
    | dict.fromkeys(("level", "stress", "qx_stress", "age", "year", "row"), "g")
    | dict.fromkeys(("ratio", "lower", "upper", "credibility", "credible_ratio"), ".1%")
    | {"relative_change": "+.1%", "change": "+,.0f", "stress_effect": "+,.0f"}
)


def html_table(caption: str, frame: pd.DataFrame, usual: str = _MONEY) -> HtmlTable:
    """``usual`` is the format of the figures whose column has none of its own."""

    def cell(name: str, value: object) -> HtmlCell:
        is_figure = isinstance(value, int | float) and name != "member"
        return HtmlCell(number(value, _FORMATS.get(name, usual)) if is_figure else str(value))  # type: ignore[arg-type]

    names = [str(name) for name in frame.columns]
    rows = [list(map(cell, names, row)) for row in frame.itertuples(index=False)]
    is_label = [
        _FORMATS.get(name) == "g" or (frame[name].dtype.kind not in "iuf" and name not in RISKS)
        for name in names
    ]
    return HtmlTable(caption, [*map(_heading, names)], rows, [*is_label, False].index(False))


def _heading(name: str) -> str:
    """``lower_95`` is "Lower 95%"."""
    in_percent = name.startswith(("lower_", "upper_"))
    return capitalised(name.replace("_", " ")) + ("%" if in_percent else "")


def rounded_risks(risks: pd.DataFrame) -> pd.DataFrame:
    """As text, without the digits that another seed would change."""
    shown = risks.copy()
    for name in risks.columns.intersection(RISKS):
        measure = "value_at_risk" if name == "percentile" else name.removesuffix("_error")
        shown[name] = list(map(as_precisely_as, risks[name], risks[f"{measure}_error"]))
    return shown

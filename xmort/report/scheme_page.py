"""A valuation's page, for a reviewer."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from xmort.actuarial.risk import as_precisely_as
from xmort.core.result import Result
from xmort.errors import XmortError, no_warnings
from xmort.forecasting.fit import fit
from xmort.forecasting.refit import input_of, model_for, settings_for
from xmort.plot.figures import distribution, experience
from xmort.plot.fits import residuals
from xmort.plot.style import PALETTE, add_legend, capitalised, label_axes, whole_ticks
from xmort.plot.tables import improvement
from xmort.report.evidence import TrackRecord
from xmort.report.forecast import against_baselines
from xmort.report.page import (
    Block,
    Bullets,
    Caution,
    Code,
    HtmlCell,
    HtmlTable,
    KeyValues,
    Places,
    Section,
    SideBySide,
    Text,
    number,
    render_panel,
    write_page,
)
from xmort.report.scheme import RISKS, STRESSES, VALUES, Review, table_of
from xmort.report.scheme_words import describe_retiming, settings_in_words, without_code

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CASH_FLOW_YEARS = (0, 1, 2, 4, 9, 14, 19, 29, 39, 49)
_N_LARGEST, _MOST_GROUPS = 10, 40
_YOUNGEST_PICTURED = 50
_MOST_PICTURES = 4


def write_valuation_page(path: Path, review: Review, *, backtest: bool) -> None:
    with no_warnings():  # Those that bear on the value are on the page already.
        sections = [
            Section("Value", _value(review)),
            Section("Members", _members(review)),
            Section("Change", _change(review)),
            Section("Basis", [Bullets(review.steps)]),
            Section("Experience", _experience(review)),
            Section("Life expectancy", _expectancies(review)),
            Section("Improvements", _improvements(review)),
            Section("The model", _model(review, backtest)),
            Section("Cash flows", _cash_flows(review)),
            Section(
                "Sensitivities",
                [html_table("The value if one assumption changes", review.sensitivities)],
            ),
            Section("Risk", [*_risk(review), *_next_year(review)]),
            Section("Repeating it", _repeating(review)),
        ]
    count = review.valuation.attrs["n_lives"]
    title = f"Valuation of {count:,} member{'' if count == 1 else 's'}"
    write_page(path, title, review.payments, [section for section in sections if section.blocks])


def _value(review: Review) -> list[Block]:
    blocks: list[Block] = [
        html_table("The value of the pensions", table_of(review.valuation, *VALUES)),
        Text(
            "The best estimate is the mean over the paths, if there are any, and the point is the "
            "value on the central forecast. Duration is the mean time of the payments in years, "
            "and convexity their mean squared time, both weighted by present value."
        ),
    ]
    if len(groups := table_of(review.split, *VALUES)):
        groups = (
            groups.astype({groups.columns[0]: str})
            .nlargest(_MOST_GROUPS, "best_estimate")
            .sort_index()
        )
        blocks.append(html_table(f"The value by {groups.columns[0]}", groups))
    return [*blocks, *(Caution(without_code(text)) for text in review.provenance.warnings)]


def _members(review: Review) -> list[Block]:
    each = review.valuation["policy_value"]
    largest = pd.DataFrame({"row": each["policy"].values, "present_value": each.values})
    if "policy_id" in review.valuation.coords:
        largest.insert(0, "member", review.valuation["policy_id"].values)
    tables = {
        "The largest values": largest.nlargest(_N_LARGEST, "present_value"),
        "Yearly pensions by tranche": review.tranches,
    }
    return [
        Text("Pensions are yearly, mean ages are weighted by them, and values include spouses'."),
        html_table("The living members by status", review.membership("status")),
        html_table("By sex", review.membership("sex")),
        SideBySide([html_table(caption, table) for caption, table in tables.items() if len(table)]),
        Text("These assumptions were applied to the members:"),
        Bullets(review.assumptions),
    ]


def _change(review: Review) -> list[Block]:
    if review.change is None:
        return []
    counts = review.change.attrs
    return [
        Text(
            "Each step is taken with those above it done. Unwinding and the benefits paid give the "
            "value that was expected now. Deaths and increases are those that happened, against "
            "those that were assumed. Members are joiners, new dependants, other leavers and "
            "corrected data. The paths' step is the change in how far their mean lies from the "
            "central value."
        ),
        Text(
            f"Members who have died: {counts['n_deaths']:,}. Who have gone with no death recorded: "
            f"{counts['n_leavers']:,}. Who are new: {counts['n_joiners']:,}."
        ),
        html_table("The change since the previous valuation", review.changes),
        *map(Text, filter(None, [describe_retiming(review.change)])),
    ]


def _experience(review: Review) -> list[Block]:
    if (study := review.experience) is None:
        return []
    by: Literal["lives", "amounts"] = "amounts" if "actual_by_amount" in study else "lives"
    draw = partial(experience, by=by)
    pictures = [
        render_panel(place.titled(f"Actual over expected deaths, by {by}"), draw, place.of(study))
        for place in Places.of(study["actual"]).series[:_MOST_PICTURES]
    ]
    return [
        Text(_study_period(study)),
        Text(
            "Expected deaths are on the basis before its percentage was applied. The bounds are "
            f"of a {study.attrs['level']:g}% interval. The workbook has each age band."
        ),
        html_table("Actual and expected deaths", review.experience_table(by_age=False)),
        SideBySide(pictures),
    ]


def _study_period(study: xr.Dataset) -> str:
    attrs = study.attrs
    text = (
        f"The study runs from {attrs['start']} to {attrs['end']}."
        if "start" in attrs
        else "The study's period is not recorded."
    )
    if "excluded_years" in attrs:
        text += f" It leaves out {attrs['excluded_years']}."
    if "shock_years" in attrs:
        text += f" It includes the shock of {attrs['shock_years']}, which the basis then keeps."
    return text


def _model(review: Review, backtest: bool) -> list[Block]:
    """How well the forecast's model fits its data, and how it did on their last years."""
    if not review.inputs.basis.has_forecast:
        return []
    forecast, blocks = Result.parse(review.inputs.basis.data, paths=False), list[Block]()
    try:
        observed = input_of(forecast)
        model = model_for(forecast, forecast.point.deaths.coords)
        settings = settings_for(forecast.recipe, observed["year"].values)
        fitted = fit(
            observed,
            model,
            year_weights=settings["year_weights"],
            outliers=settings.get("outliers"),
        )
        older = fitted[["residuals"]].sel(
            age=slice(min(_YOUNGEST_PICTURED, fitted["age"].values[-2]), None)
        )
        pictures = [
            render_panel(place.titled("Residuals"), residuals, place.of(older))
            for place in Places.of(older["residuals"]).series[:_MOST_PICTURES]
        ]
        text = (
            "Residuals are what the model leaves unexplained. Diagonal streaks are cohort effects."
        )
        blocks += [Text(text), SideBySide(pictures)]
        if not backtest:
            return [*blocks, Caution("The backtest was left out on request.")]
        tested = against_baselines(forecast, observed, model, ("naive",))
        record = TrackRecord.of(tested, forecast, model.to_dict())
        return [*blocks, Bullets(record.headlines()), *record.blocks()]
    except XmortError as error:
        return [*blocks, Caution(without_code(f"The model is not tested here. {error}"))]


def _expectancies(review: Review) -> list[Block]:
    if review.expectancies.empty:
        return [Caution("The basis does not reach far enough to follow a cohort to its end.")]
    return [
        Text(
            "The years left to those of each age on 1 January of each year, as they meet the "
            "basis's mortality. Multipliers of the hazard are left out. Bounds are of an interval "
            "over the paths."
        ),
        html_table("Cohort life expectancy", review.expectancies, ".2f"),
    ]


def _improvements(review: Review) -> list[Block]:
    if review.improvements.empty:
        return [Caution("Mortality does not change with time on this basis.")]
    first = int(review.valuation["year"][0])
    table = review.portfolio.result.point.to_xarray().sel(year=slice(first, first + 50))
    table = table.sel(age=slice(min(_YOUNGEST_PICTURED, int(table["age"][-2])), None))
    pictures = [
        render_panel(place.titled("Yearly fall in the death rate"), improvement, place.of(table))
        for place in Places.of(table).series[:_MOST_PICTURES]
    ]
    return [
        html_table("Mean yearly fall in the death rate", review.improvements, ".2%"),
        SideBySide(pictures),
    ]


def _cash_flows(review: Review) -> list[Block]:
    flows = review.cash_flows
    some = flows[(flows["year"] - flows["year"].min()).isin(_CASH_FLOW_YEARS)]
    bounds = [name for name in some if name.startswith(("lower_", "upper_"))]
    some = some.drop(columns=bounds[2:])
    return [
        Text(
            "Expected payments, not discounted, in the year from the valuation date and from each "
            "of its anniversaries. Intervals cover future mortality, and not the chance of "
            "individual deaths. The workbook has every year, and any paths."
        ),
        SideBySide(
            [
                render_panel("Expected payments", _draw_cash_flows, review.valuation),
                html_table("Expected payments in some of the years", some),
            ]
        ),
    ]


def _draw_cash_flows(valuation: xr.Dataset, *, ax: Axes) -> None:
    flows = valuation["cash_flow"]
    total = flows.sum([dim for dim in flows.dims if dim != "year"])
    years = total["year"][total >= total.max() / 1000]
    handles: list[Any] = [
        *ax.plot(years, total.sel(year=years), color=PALETTE[0], label="Expected")
    ]
    if "cash_flow_lower" in valuation and flows.ndim == 1:
        band = valuation.sel(level=valuation["level"].min(), year=years)
        label = f"{float(band['level']):g}% interval"
        ends = band["cash_flow_lower"], band["cash_flow_upper"]
        handles.append(
            ax.fill_between(years, *ends, color=PALETTE[0], alpha=0.25, lw=0, label=label)
        )
    label_axes(ax, "Year", "Payments")
    whole_ticks(ax.xaxis)
    ax.yaxis.set_major_formatter("{x:,.0f}")
    ax.set_ylim(bottom=0)
    add_legend(ax, handles)


def _risk(review: Review) -> list[Block]:
    valuation = review.valuation
    what = "each q" if "qx_stress" in valuation.coords else "the hazard"
    stresses = html_table(f"The value with {what} multiplied", table_of(valuation, *STRESSES))
    if "value_at_risk" not in valuation:
        cause = "that needs a forecast's paths or individual deaths, and some levels"
        return [Caution(f"No risk over the scheme's whole life is measured: {cause}."), stresses]
    blocks: list[Block] = [
        Text(
            f"The risk over the whole life of the scheme, on {valuation.sizes['path']:,} paths, "
            f"covers {valuation.attrs['risk']}. It leaves out interest, the choice of model and "
            "any difference between the members and the basis. Each error is the standard error "
            "that comes from the number of paths, and figures are rounded to match."
        ),
        html_table(
            "Risk in excess of the best estimate", rounded_risks(table_of(valuation, *RISKS))
        ),
    ]
    if valuation["path_value"].ndim > 1:
        return [*blocks, stresses]
    values = (valuation["path_value"] / valuation["best_estimate"]).reset_coords(drop=True)
    values.attrs = {"long_name": "value as a multiple of the best estimate"}
    picture = render_panel("The value on each path", distribution, values)
    return [*blocks, SideBySide([picture, stresses])]


def _next_year(review: Review) -> list[Block]:
    if review.next_year is None:
        return []
    count, risks = review.next_year.sizes["path"], table_of(review.next_year, *RISKS)
    centre = table_of(review.next_year, "point", "drift", "best_estimate")
    centre = centre.rename(columns={"point": "today", "best_estimate": "mean"})
    remark = []
    if abs(removed := float(np.sum(review.next_year.get("removed_drift", 0)))) >= 1:
        remark = [
            Text(
                f"A refit would move the value by {removed:+,.0f} even if next year went exactly "
                "as forecast, because a recent shock is still fading. That is left out."
            )
        ]
    return [
        Text(
            f"The year after the population's data is simulated {count:,} times. Each time the "
            "model is fitted again, and the scheme valued on the new central forecast."
        ),
        html_table("From today's central value to the mean of those values", centre),
        html_table("Risk over one year, in excess of that mean", rounded_risks(risks)),
        *remark,
    ]


def _repeating(review: Review) -> list[Block]:
    blocks, provenance = list[Block](), review.provenance
    if provenance.command:
        files = provenance.digests.values
        blocks += [
            Text("This command makes the workbook and this page again, from the files below:"),
            Code(provenance.command),
            KeyValues({f"{file} ({use})": f"sha256:{digest}" for use, file, digest in files}),
        ]
    return [
        *blocks,
        Text("The settings, with those of the forecast and the digest of its life table:"),
        KeyValues(settings_in_words(review.valuation.attrs)),
    ]


_MONEY = ",.0f"
_FORMATS = (
    dict.fromkeys(("duration", "convexity", "value_per_unit"), ".2f")
    | dict.fromkeys(("level", "stress", "qx_stress", "age", "year", "row"), "g")
    | dict.fromkeys(
        ("ratio", "lower", "upper", "credibility", "credible_ratio", "ratio_without_shocks"), ".1%"
    )
    | {
        "relative_change": "+.1%",
        "change": "+,.0f",
        "stress_effect": "+,.0f",
        "drift": "+,.0f",
        "mean_age": ".1f",
    }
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

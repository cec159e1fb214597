"""The report's record of what is needed to make it again."""

import json
from typing import Any

import xarray as xr

from xmort.errors import ModelError
from xmort.models.presets import PRESETS
from xmort.report.html import Block, Code, KeyValues, Text
from xmort.report.prepare import SHARED_SETTINGS, described_as, rebuilt
from xmort.schema.counts import counts_of
from xmort.schema.results import digest, later_steps, settings_of


def settings_blocks(
    forecast: xr.Dataset, backtest: xr.Dataset | None, command: str | None
) -> list[Block]:
    settings, model = settings_of(forecast), json.loads(forecast.attrs["model"])
    facts = {
        "Model": f"{settings['model']}: {forecast.attrs['model']}",
        "Seed": str(settings["seed"]),
        "Input digest": forecast.attrs.get("input_digest") or digest(forecast["training"]),
        "Forecast made by": f"xmort {forecast.attrs['xmort_version']}",
    }
    if backtest is not None:
        facts["Backtest settings"] = backtest.attrs["settings"]
    options = {name: settings[name] for name in ("horizon", *SHARED_SETTINGS, "on_error")}
    options["year_weights"] = {int(year): w for year, w in options["year_weights"].items()}
    arguments = [_model_in_code(settings["model"], model)]
    arguments += [f"{name}={value!r}" for name, value in options.items()]
    blocks: list[Block] = [KeyValues(facts)]
    if command is not None:
        blocks += [Text("This command writes the page again:"), Code(command)]
    data = "table" if counts_of(forecast) is None else "counts"
    call = f"This call makes the same forecast from the same {data}."
    if steps := later_steps(forecast):
        call = (
            f"This call makes the forecast as it was before these steps: {', '.join(steps)}. Any "
            "backtest above is of the model, without them."
        )
    return [
        *blocks,
        Text(
            f"{call} The digest identifies the life table: it is a fingerprint of the values and "
            "labels, kept in the attribute input_digest of every forecast."
        ),
        Code(f"xmort.forecast({data}, {', '.join(arguments)})"),
    ]


def _model_in_code(label: str, description: dict[str, Any]) -> str:
    # A preset may be retuned in a later version, so its name is used only if it still matches.
    if label in PRESETS and described_as(label, description):
        return repr(label)
    try:
        rebuilt(description)
    except ModelError:
        return "your_model"
    return repr(description)

"""The report's record of what is needed to make it again."""

import json

import xarray as xr

from xmort.models.presets import PRESETS
from xmort.report.html import Block, Code, KeyValues, Text
from xmort.report.prepare import SHARED_SETTINGS
from xmort.schema.results import digest, settings_of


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
    # A preset may be retuned in a later version, so its name is used only if it still matches.
    preset = PRESETS.get(settings["model"])
    named = preset is not None and json.loads(json.dumps(preset.to_dict())) == model
    arguments = [repr(settings["model"] if named else model)]
    arguments += [f"{name}={value!r}" for name, value in options.items()]
    blocks: list[Block] = [KeyValues(facts)]
    if command is not None:
        blocks += [Text("This command writes the page again:"), Code(command)]
    return [
        *blocks,
        Text(
            "This call makes the same forecast from the same life table. The digest identifies "
            "that table: it is a fingerprint of the values and labels, kept in the attribute "
            "input_digest of every forecast."
        ),
        Code(f"xmort.forecast(table, {', '.join(arguments)})"),
    ]

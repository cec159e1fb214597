"""Records what a release promises: ``python -m tests.released.record COMMIT``, run on it.

The tests beside this file hold every later version to that record. Run it only at a release,
and only when they pass.
"""

import dataclasses
import inspect
import json
import re
import sys
import warnings
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Unpack, get_args, get_origin, is_typeddict

import typer.main
import xarray as xr

import xmort
from tests.released import calls
from tests.released.fingerprints import summarise

HERE = Path(__file__).parent
RELEASES = sorted(file.parent for file in HERE.glob("*/interface.json"))
BLOCK = re.compile(r"^```(python|console)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def interface():
    """Each public name, with its arguments, its base classes or its choices."""
    from xmort.evaluation.metrics import OF_DEATHS, OF_QUANTITIES
    from xmort.models.forecasters import FORECASTERS
    from xmort.models.presets import PRESETS
    from xmort.models.transforms import TRANSFORMS

    found = {
        "names of presets": list(PRESETS),
        "names of transforms": list(TRANSFORMS),
        "names of forecasters": list(FORECASTERS),
        "names of metrics": [*OF_DEATHS, *(f"e65_{name}" for name in OF_QUANTITIES)],
        "names of DataArray.mort": _public(xr.DataArray().mort),
        "names of Dataset.mort": _public(xr.Dataset().mort),
    }
    for module in (xmort, xmort.datasets, xmort.plot):
        found[f"names of {module.__name__}"] = sorted(module.__all__)
        for name in sorted(module.__all__):
            found |= _describe(f"{module.__name__}.{name}", getattr(module, name))
    return found | _commands()


def _public(thing):
    return [name for name in dir(thing) if not name.startswith("_")]


def _describe(name, thing):
    if not isinstance(thing, type):
        return {name: _arguments(thing)} if callable(thing) else {}
    if is_typeddict(thing):
        return {f"names of {name}": list(thing.__annotations__)}
    if issubclass(thing, Exception):
        return {f"bases of {name}": [base.__name__ for base in thing.__mro__[1:-2]]}
    fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
    members = sorted({*_public(thing), *(field.name for field in fields)})
    found = {name: _arguments(thing), f"names of {name}": members}
    if inspect.isabstract(thing):
        found[f"abstract methods of {name}"] = sorted(thing.__abstractmethods__)
    for member in members:
        if inspect.isroutine(method := getattr(thing, member, None)):
            found[f"{name}.{member}"] = _arguments(method)
    return found


def _arguments(function):
    """As in a signature: ``["table", "model='auto'", "*", "seed=None"]``."""
    words = []
    for argument in inspect.signature(function).parameters.values():
        if argument.kind == argument.KEYWORD_ONLY and not any(w[0] == "*" for w in words):
            words.append("*")
        words.append(str(argument.replace(annotation=argument.empty)))
        if argument.kind == argument.VAR_KEYWORD:
            words += [f"{key}=None" for key in _keywords(function, argument.annotation)]
    return words


def _keywords(function, annotation):
    """The keys of ``**options: Unpack[Options]``, also where the annotation is postponed."""
    if isinstance(annotation, str):
        annotation = eval(annotation, vars(inspect.getmodule(inspect.unwrap(function))))
    return get_args(annotation)[0].__annotations__ if get_origin(annotation) is Unpack else ()


def _commands():
    from xmort.cli.app import app

    main = typer.main.get_command(app)
    commands = {"xmort": main} | {f"xmort {name}": c for name, c in main.commands.items()}
    found = {}
    for name, command in commands.items():
        words = found[f"$ {name}"] = []
        for flag in command.params:
            default = "" if flag.required else f"={flag.default}"
            if flag.param_type_name == "argument":
                words.append(("FILE" if flag.nargs == 1 else "FILES") + default)
            else:
                words += [spelling + default for spelling in (*flag.opts, *flag.secondary_opts)]
    return found


def examples(checkout):
    """The ``(language, code)`` blocks of each page of the manual, and of each example script."""
    pages = [checkout / "README.md", *sorted(checkout.glob("docs/*.md"))]
    found = {page.name: BLOCK.findall(page.read_text("utf-8")) for page in pages}
    for script in sorted(checkout.glob("examples/*.py")):
        found[script.name] = [("python", script.read_text("utf-8"))]
    return {name: blocks for name, blocks in found.items() if blocks}


def numbers():
    """A summary of the result of each of the calls."""
    with TemporaryDirectory() as folder, chdir(folder), warnings.catch_warnings():
        warnings.simplefilter("ignore", xmort.XmortWarning)
        return {name: summarise(run()) for name, run in calls.CALLS.items()}


def small_results():
    """One result of each sort that can be saved, by the name of its file."""
    table = xmort.datasets.usa().sel(year=slice(2003, 2017), age=slice(60, None)).mort.close(85)
    counts = xmort.datasets.simulate_counts(table)
    model = xmort.PoissonModel("apc", ages=(60, 84))
    options = {"horizon": 2, "n_draws": 4, "levels": 80, "seed": 1}
    backtest = counts.mort.backtest(
        {"apc": model, "naive": "naive"}, origins=[2014, 2015], **options
    )
    forecast = table.mort.forecast(**options)
    districts = calls.district_tables().sel(age=slice(75, None))
    regional = districts.mort.forecast(xmort.RegionalModel(weights=calls.PEOPLE), **options)
    return {
        "forecast": counts.mort.forecast(model, **options),
        "backtest": backtest,
        "fit": counts.mort.fit(model),
        "evaluation": backtest.mort.evaluate(),
        "experience": xmort.experience(calls.records(), calls.base()),
        "regional": regional,
        "total": regional.mort.aggregate(),
        "aligned": forecast.mort.align({2019: 21.0}, age=65),
        "adjusted": forecast.mort.adjust(qx_factor=0.9),
        "basis": table.sel(year=2016).mort.project(forecast, base_year=2016, to_year=2019),
    }


def write_archives():
    """A small archive of each sort in today's format, unless that format has one already."""
    results = small_results()
    folder = HERE.parent / f"io/format-{results['forecast'].format_version}"
    folder.mkdir(exist_ok=True)
    for name, result in results.items():
        if not (path := folder / f"{name}.nc").exists():
            result.mort.save(path)


def write_json(entries, path):
    lines = [f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries.items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")


def write_release(folder):
    folder.mkdir(exist_ok=True)
    write_json(interface(), folder / "interface.json")
    write_json(numbers(), folder / "numbers.json")
    with (folder / "examples.md").open("w", encoding="utf-8") as file:
        for page, blocks in examples(Path(xmort.__file__).parents[1]).items():
            file.write(f"==> {page}\n")
            file.writelines(f"```{language}\n{code}```\n" for language, code in blocks)
    write_archives()


if __name__ == "__main__":
    write_release(HERE / sys.argv[1])

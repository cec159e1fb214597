"""Records what a release promises: ``python tests/released/record.py``, run on the release.

The tests beside this file hold every later version to that record. Run it only at a release,
and only when they pass.
"""

import dataclasses
import inspect
import json
import re
from pathlib import Path
from typing import Unpack, get_args, get_origin, is_typeddict

import typer.main
import xarray as xr

import xmort

HERE = Path(__file__).parent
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
        if argument.kind == argument.VAR_KEYWORD and get_origin(argument.annotation) is Unpack:
            words += [f"{key}=None" for key in get_args(argument.annotation)[0].__annotations__]
    return words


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


def write_archives():
    """A small archive of each kind in today's format, unless that format has one already."""
    table = xmort.datasets.usa().sel(year=slice(2003, 2017), age=slice(60, None)).mort.close(85)
    counts = xmort.datasets.simulate_counts(table)
    model = xmort.PoissonModel("apc", ages=(60, 84))
    options = {"horizon": 2, "n_draws": 4, "levels": 80, "seed": 1}
    backtest = counts.mort.backtest(
        {"apc": model, "naive": "naive"}, origins=[2014, 2015], **options
    )
    forecast = counts.mort.forecast(model, **options)
    for result in (forecast, backtest, counts.mort.fit(model), backtest.mort.evaluate()):
        path = HERE.parent / f"io/format-{result.format_version}/{result.xmort_kind}.nc"
        if not path.exists():
            path.parent.mkdir(exist_ok=True)
            result.mort.save(path)


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(words)}" for name, words in interface().items()]
    (HERE / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")
    with (HERE / "examples.md").open("w", encoding="utf-8") as file:
        for page, blocks in examples(Path(xmort.__file__).parents[1]).items():
            file.write(f"==> {page}\n")
            file.writelines(f"```{language}\n{code}```\n" for language, code in blocks)
    write_archives()

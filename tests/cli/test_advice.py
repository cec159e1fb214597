"""Messages give their advice as flags, and it works when followed."""

import re
import shlex

import pytest

from xmort.cli.app import as_flags

FLAGS = ["--horizon", "--levels", "--keep-paths", "--n-draws", "--outliers", "--year-weights"]
FLAGS += ["--columns", "--sex", "--age"]


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("Forecast with horizon=54 or more.", "Forecast with --horizon 54 or more."),
        ("Give horizon=33.", "Give --horizon 33."),
        ("Pass levels=() for a point.", "Pass --levels none for a point."),
        ("Try levels=[80, 99.5].", "Try --levels 80,99.5."),
        ("lower n_draws, or pass keep_paths=False", "lower --n-draws, or pass --no-keep-paths"),
        ('outliers="keep" (--outliers keep) keeps them', "--outliers keep keeps them"),
        ("with columns= (--columns), as", "with --columns, as"),
        ("as in columns={'qx': 'Q x', 'age': 'A'}.", "as in --columns 'qx=Q x,age=A'."),
        ("sex=['female', 'male']", "--sex female --sex male"),
        ("`year_weights` names 1900", "--year-weights names 1900"),
    ],
)
def test_arguments_become_flags(message, expected):
    assert as_flags(message, FLAGS) == expected


@pytest.mark.parametrize(
    "message",
    [
        "in 1 of 2 cases (sex=male, age=65)",
        "needs an `age` dimension",
        "n_components=9 is too large",
        "data/n_draws.csv and n_draws.csv do not exist",
        "call mort.forecast(horizon=5)",
        "--columns takes ROLE=HEADING, such as age=Edad",
    ],
)
def test_places_files_and_other_arguments_stay(message):
    assert as_flags(message, FLAGS) == message


@pytest.mark.parametrize(
    ("flags", "advice"),
    [
        (
            ["--model", "ufts", "--years", "2008:", "--uncertainty", "bootstrap"],
            r"--uncertainty \w+",
        ),
    ],
)
def test_the_advice_of_an_error_works(run_cli, usa_files, flags, advice):
    refused = run_cli("forecast", usa_files[0], *flags)
    assert refused.status == 2
    followed = shlex.split(re.search(advice, refused.err)[0])
    assert run_cli("forecast", usa_files[0], *flags, *followed).status == 0

import pytest


@pytest.fixture
def path(tmp_path):
    lines = ["Kausi;Vuodet;Vaara"]
    lines += [f"{y};{age};{age + 1},5" for y in (2000, 2001, 2002) for age in range(100)]
    (tmp_path / "table.csv").write_text("\n".join(lines))
    return tmp_path / "table.csv"


def test_the_flags_reach_the_reader(run_cli, path):
    flags = "--columns year=Kausi,age=Vuodet --quantity mx --scale 1000 --sex male --years 2001:"
    result = run_cli("inspect", path, *flags.split(), "--population", "Oulu", "--decimal", ",")
    assert (result.status, result.err) == (0, "")
    summary = {line[:13].strip(): line[13:] for line in result.out.splitlines()}
    assert summary["Life table"] == "from mx"
    assert (summary["Populations"], summary["Sexes"]) == ("Oulu", "male")
    assert summary["Years"] == "2001 to 2002 (2)"


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ([], "--quantity"),
        (["--years", "recent"], "FROM:TO"),
        (["--columns", "age=Vuodet", "--columns", "qx"], "ROLE=HEADING"),
        (["--sheet", "1"], "no sheet"),
    ],
)
def test_bad_input_gives_one_message(run_cli, path, flags, cause):
    result = run_cli("inspect", path, *flags)
    assert (result.status, result.out) == (2, "")
    assert cause in result.err
    assert len(result.err.splitlines()) == 1

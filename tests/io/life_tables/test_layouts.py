"""One table, written in random layouts and spellings, reads back the same."""

import gzip
import itertools
import zipfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xmort

pytestmark = pytest.mark.filterwarnings("error::xmort.DataWarning")

WORDS = ("sex", "year", "age", "qx", "female", "male", "unit", "per")
LANGUAGES = [
    dict(zip(WORDS, words.split("|"), strict=True))
    for words in [
        "Sex|Year|Age|q(x)|Females|Males|{} years|per 1,000",
        "gender|period|x|probability of death|women|men|{}|(‰)",
        "Sexe|Année|Âge|Quotient de mortalité|Femmes|Hommes|{} ans|pour 1 000",
        "Geschlecht|Jahr|Alter|Sterbewahrscheinlichkeit|weiblich|männlich|{} Jahre|je 1.000",
        "Sexo|Año|Edad|Riesgo de muerte|Mujeres|Hombres|{} años|por mil",
        "性別|年次|年齢|死亡確率|女|男|{}歳|(人口千対)",
    ]
]


@st.composite
def layouts(draw):
    places = {
        "age": draw(st.sampled_from(["row", "row", "column"])),
        "year": draw(st.sampled_from(["row", "column", "section", "sheet", "file"])),
        "sex": draw(st.sampled_from(["row", "column", "section", "sheet", "file"])),
    }
    if "row" not in places.values():
        places["year"] = "row"
    suffix = draw(st.sampled_from([".csv", ".csv", ".txt", ".xlsx"]))
    words = draw(st.sampled_from(LANGUAGES))
    encodings = ["utf-8", "utf-8-sig", "utf-16", "cp932" if "歳" in words["unit"] else "cp1252"]
    return {
        "places": places,
        "order": draw(st.permutations(list(places))),
        "suffix": ".xlsx" if "sheet" in places.values() else suffix,
        "words": words,
        "case": draw(st.sampled_from([str, str.upper, str.lower])),
        "spelt_ages": draw(st.booleans()),
        "year_format": draw(st.sampled_from(["plain", "range", "short"])),
        "first_row_only": draw(st.booleans()),
        "newest_first": draw(st.booleans()),
        "per_thousand": draw(st.booleans()),
        "notes": draw(st.booleans()),
        "margin": draw(st.integers(0, 1)),
        "text": {
            "sep": draw(st.sampled_from(",;\t|")),
            "decimal": draw(st.sampled_from(".,")),
            "encoding": draw(st.sampled_from(encodings)),
            "newline": draw(st.sampled_from(["\n", "\r\n", "\r"])),
        },
    }


class Writer:
    """Lays the known table out as a drawn layout says."""

    def __init__(self, known, layout):
        self.known, self.layout, self.words = known, layout, layout["words"]
        years = known.years[::-1] if layout["newest_first"] else known.years
        self.labels = {"sex": known.sexes, "year": years, "age": known.ages}

    def dims(self, place):
        return [dim for dim in self.layout["order"] if self.layout["places"][dim] == place]

    def keys(self, place):
        dims = self.dims(place)
        product = itertools.product(*(self.labels[dim] for dim in dims))
        return [dict(zip(dims, key, strict=True)) for key in product]

    def spell(self, dim, value):
        if dim == "year":
            forms = {"range": f"{value - 1}-{value + 1}", "short": f"{value - 1}/{value - 1999}"}
            return forms.get(self.layout["year_format"], value)
        if dim == "age":
            return self.words["unit"].format(value) if self.layout["spelt_ages"] else value
        return self.words[value]

    def name(self, key):
        return " ".join(str(self.spell(*item)).replace("/", "-") for item in key.items())

    def spelt(self, keys):
        """Each key's labels; one that repeats those above it may be left blank."""
        before = []
        for key in keys:
            cells = [self.spell(*item) for item in key.items()]
            same = [cells[: i + 1] == before[: i + 1] for i in range(len(cells))]
            yield [
                "" if s and self.layout["first_row_only"] else c
                for c, s in zip(cells, same, strict=True)
            ]
            before = cells

    def rows(self, outer):
        factor = 1000 if self.layout["per_thousand"] else 1
        quantity = f"{self.words['qx']} {self.words['per']}" if factor > 1 else self.words["qx"]
        stub, across, down = (
            [self.words[d] for d in self.dims("row")],
            self.keys("column"),
            self.keys("row"),
        )
        rows = [["Table 3, prepared by the office"], []] if self.layout["notes"] else []
        if self.dims("column"):
            levels = list(zip(*self.spelt(across), strict=True))
            rows += [[quantity], *([""] * len(stub) + list(level) for level in levels[:-1])]
            rows.append([*stub, *levels[-1]])
        else:
            rows.append([*stub, quantity])
        for section in self.keys("section"):
            rows += [[self.spell(*item)] for item in section.items()]
            for key, cells in zip(down, self.spelt(down), strict=True):
                values = [self.known.q(**outer, **section, **key, **top) for top in across]
                rows.append([*cells, *(factor * value for value in values)])
        rows += [[], ["Source: the office, 2024"]] if self.layout["notes"] else []
        case, margin = self.layout["case"], [""] * self.layout["margin"]
        return [margin + [case(c) if isinstance(c, str) else c for c in row] for row in rows]

    def write(self, folder, save):
        for file in self.keys("file"):
            path = folder / f"table {self.name(file)}{self.layout['suffix']}"
            if path.suffix == ".xlsx":
                save(
                    path, {self.name(s) or "Data": self.rows(file | s) for s in self.keys("sheet")}
                )
            else:
                save(path, self.rows(file), **self.layout["text"])


@settings(max_examples=150)
@given(layout=layouts())
def test_any_layout_reads_back(known, save, tmp_path_factory, layout):
    folder = tmp_path_factory.mktemp("layout")
    Writer(known, layout).write(folder, save)
    known.check(xmort.read_table(folder).qx)


@pytest.mark.parametrize("suffix", [".xlsx", ".xls", ".ods"])
def test_workbooks(known, write, suffix):
    known.check(xmort.read_table(write(f"table{suffix}", known.long())).qx)


def test_gzip_and_zip(known, write, tmp_path):
    packed = gzip.compress(write("table.csv", known.long()).read_bytes())
    (tmp_path / "table.csv.gz").write_bytes(packed)
    known.check(xmort.read_table(tmp_path / "table.csv.gz").qx)
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        archive.writestr("data/table.csv.gz", packed)
        archive.writestr("__MACOSX/data/._table.csv", b"\0\5\26")
        archive.writestr("README.txt", "Ages 0 to 100.")
    known.check(xmort.read_table(tmp_path / "all.zip").qx)


FRAMES = {
    "long": lambda series: series.reset_index(),
    "indexed": lambda series: series.to_frame(),
    "shuffled": lambda series: series.reset_index().sample(frac=1, random_state=0),
    "years across": lambda series: series.unstack("year"),
    "ages across": lambda series: series.unstack("age"),
    "sexes across": lambda series: series.unstack("sex").reset_index(),
    "two levels across": lambda series: series.unstack(["sex", "year"]),
    "three levels across": lambda series: series.to_frame().unstack(["sex", "year"]),
}


@pytest.mark.parametrize("shape", FRAMES)
@pytest.mark.parametrize("route", ["memory", "to_csv", "to_excel"])
def test_what_pandas_makes(known, tmp_path, shape, route):
    source = frame = FRAMES[shape](known.qx.rename("qx").to_series())
    if route != "memory":
        source = tmp_path / ("table.xlsx" if route == "to_excel" else "table.txt")
        getattr(frame, route)(source)
    known.check(xmort.read_table(source, quantity="qx").qx)


@pytest.mark.parametrize("label", ["{}", "{} years"])
def test_columns_lined_up_with_spaces(known, tmp_path, label):
    lines = ["Life table, both parts", "", f"{'Sex':10}{'Year':6}{'Age':>12}{'qx':>12}"]
    for sex, year, age, q in known.long()[1:]:
        lines.append(f"{sex:10}{year:<6}{label.format(age):>12}{q:12.6f}")
    (tmp_path / "table.txt").write_text("\n".join(lines))
    known.check(xmort.read_table(tmp_path / "table.txt").qx)


@pytest.mark.parametrize("sep", [" ", ","])
def test_what_r_writes(known, tmp_path, sep):
    lines = [sep.join(f'"{name}"' for name in known.long()[0])]
    for number, (sex, *rest) in enumerate(known.long()[1:], start=1):
        lines.append(sep.join([f'"{number}"', f'"{sex}"', *map(str, rest)]))
    (tmp_path / "table.txt").write_text("\n".join(lines) + "\n")
    known.check(xmort.read_table(tmp_path / "table.txt").qx)


def test_netcdf_and_arrays(known, tmp_path):
    table = xmort.from_qx(known.qx)
    table.to_netcdf(tmp_path / "table.nc")
    xr.testing.assert_allclose(xmort.read(tmp_path / "table.nc"), table)
    regions = xr.concat([known.qx, known.qx / 2], pd.Index(["north", "south"], name="region"))
    (regions * 1000).assign_attrs(units="per 1000").rename("qx").to_netcdf(tmp_path / "rates.nc")
    known.check(2 * xmort.read_table(tmp_path / "rates.nc").qx.sel(population="south"))
    np.testing.assert_allclose(xmort.read(table.sel(sex="male")), table.sel(sex=["male"]))


@pytest.mark.parametrize("place", ["column", "headings", "titles", "sheets", "files", "folders"])
def test_regions(known, write, tmp_path, place):
    factors = {"Kent": 1, "Essex": 0.5}
    header, *body = known.long()
    tables = {name: [[*row[:3], row[3] * f] for row in body] for name, f in factors.items()}
    if place == "column":
        write("t.csv", [["Shire", *header]] + [[n, *row] for n in tables for row in tables[n]])
    elif place == "headings":
        write("qx.csv", [[*header[:3], *factors]] + [[*row, row[3] / 2] for row in body])
    elif place == "titles":
        write(
            "t.csv", [row for n in tables for row in [[f"Life table, {n}"], header, *tables[n], []]]
        )
    elif place == "sheets":
        write("t.xlsx", {name: [header, *rows] for name, rows in tables.items()})
    else:
        for name, rows in tables.items():
            write(
                f"life_table_{name}.csv" if place == "files" else f"{name}/t.csv", [header, *rows]
            )
    qx = xmort.read_table(tmp_path).qx
    assert qx.population.values.tolist() == ["Essex", "Kent"]
    known.check(qx.sel(population="Kent"))
    known.check(2 * qx.sel(population="Essex"))


def test_a_name_that_is_typed_differently_once_is_the_same_population(known, write):
    rows = [["Réunion", *row] for row in known.long()]
    rows[0][0], rows[1][0], rows[2][0] = "Region", "RÉUNION.", "Re\u0301union"
    table = xmort.read_table(write("t.csv", rows))
    known.check(table.qx)
    assert table.attrs["population"] == "Réunion"


def test_rows_of_sums_are_left_out(known, write):
    known.check(xmort.read_table(write("t.csv", [*known.long(), ["Total", "", 30300, 9.5]])).qx)
    rows = [[year, *known.qx.sel(sex="male", year=year).values] for year in known.years]
    rows = [["year", *known.ages], *rows, ["Total", *[0.5] * 101]]
    known.check(xmort.read_table(write("qx.csv", rows)).qx, sex="male")


def test_stacked_tables_with_their_own_titles(known, write):
    rows = []
    for sex, year in itertools.product(known.sexes, known.years):
        rows += [[f"Life table for {sex}s in {year}"], ["age", "qx"]]
        rows += [[age, known.q(sex, year, age)] for age in range(50)]
        rows += [["Figures for men were revised in 2015"]]
        rows += [[age, known.q(sex, year, age)] for age in range(50, 101)] + [[]]
    known.check(xmort.read_table(write("table.csv", rows)).qx)


def test_tables_side_by_side_each_with_its_own_labels(known, write):
    header, *body = known.long()
    women, men = body[:303], body[303:][::-1]
    rows = [[*header, "", *header]] + [[*w, "", *m] for w, m in zip(women, men, strict=True)]
    known.check(xmort.read_table(write("table.csv", rows)).qx)


def test_headings_that_join_a_quantity_and_a_sex(known, write):
    rows = [["year", "age", "qx_f", "qx_m", "lx_f", "lx_m"]]
    for _, year, age in known.cells()[:303]:
        rows.append([year, age, known.q("female", year, age), known.q("male", year, age), 9, 8])
    known.check(xmort.read_table(write("table.csv", rows)).qx)


def test_counts_that_look_like_years_and_ages(write):
    deaths = np.random.default_rng(0).integers(1990, 2020, (101, 3))
    deaths[:, 1] = np.arange(101)[::-1]
    rows = [
        ["Deaths, females"],
        ["Age", 2018, 2019, 2020],
        *([a, *row] for a, row in enumerate(deaths)),
    ]
    np.testing.assert_array_equal(xmort.read_table(write("t.csv", rows)).deaths[0].T, deaths)

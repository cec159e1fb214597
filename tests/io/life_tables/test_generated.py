"""A known table, written in generated layouts, is read right or refused, and never wrong.

``python tests/io/life_tables/test_generated.py 5000`` tries that many, and prints the failures.
"""

import csv
import itertools
import random
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
import xlsxwriter

import xmort

HEADINGS = [
    dict(zip(("sex", "year", "age", "qx", "deaths", "exposure"), words.split("|"), strict=True))
    for words in [
        "sex|year|age|qx|deaths|exposure",
        "Gender|Calendar year|Age (x)|q(x)|Deaths|Population",
        "SEX|TIME|AGE|Probability of dying|Number of deaths|Person-years",
        "Sexe|Année|Âge|Quotient de mortalité|Décès|Population moyenne",
        "Geschlecht|Jahr|Alter|Sterbewahrscheinlichkeit|Gestorbene|Bevölkerung",
        "sexo|año|edad|qx|defunciones|población",
        "Sesso|Anno|Età|Probabilità di morte|Decessi|Popolazione",
        "Geslacht|Jaar|Leeftijd|Sterftekans|Overledenen|Bevolking",
        "kön|år|ålder|dödsrisk|döda|risktid",
        "性別|年次|年齢|死亡確率|死亡数|人口",
    ]
]
PAIRS = (
    "F/M f/m W/M w/m M/H F/H K/M 2/1 female/male Females/Males FEMALE/MALE women/men Woman/Man "
    "Femme/Homme Femmes/Hommes weiblich/männlich Frauen/Männer Mujer/Hombre Mujeres/Hombres "
    "Femmine/Maschi Feminino/Masculino Vrouwen/Mannen kvinnor/män Kvinner/Menn 女/男 여자/남자"
)
SEXES = [pair.split("/") for pair in PAIRS.split()]
AGE_RANGES = [range(101), range(111), range(20, 101), range(50, 100), range(60, 66), range(13)]
EXTRAS = {
    "id": lambda row: row + 1,
    "source": lambda row: "Office",
    "flag": lambda row: "p" * (row % 7 == 0),
    "country": lambda row: "Peru",
    "version": lambda row: 3,
    "unit": lambda row: "NR",
    "weight": lambda row: round(1 + row * 37 % 100 / 100, 2),
    "month": lambda row: 6,
    "": lambda row: row,
    "type": lambda row: "W",
    "n": lambda row: 1,
    "se": lambda row: round(1e-5 * (1 + row % 13), 6),
    "method": lambda row: "M",
    "extracted": lambda row: "2024-03-14",
    "remark": lambda row: "survivors per 1,000 are in table 2" * (row == 4),
    "comment": lambda row: "revised, see below" * (row % 31 == 5),
}
TITLES = [[], [], [["Table 3.2-1"], []], [["Mortality by age and sex"], ["Source: the office"]]]
FOOTERS = [[], [], [[], ["Source: the office, 2024"]], [[], ["Notes"], ["1", "Figures may change"]]]
TYPED = ["frame", "parquet", "dta"]


def known(ages, years, quantities):
    """No two cells are alike, so that a mix-up shows."""
    age = np.array(ages)
    curve = 0.004 * (age == 0) + 2e-4 + 1e-5 * np.exp(0.095 * age)
    factors = np.outer([1.0, 1.3], [1.0, 0.97, 1.06][: len(years)])[..., None]
    qx, exposure = (curve * factors).round(6), (factors * 5e4 - 300 * age).round()
    columns = {"qx": qx, "deaths": (qx * exposure).round(), "exposure": exposure}
    coords = {"sex": ["female", "male"], "year": years, "age": age}
    return xr.Dataset({name: (list(coords), columns[name]) for name in quantities}, coords)


class Layout:
    """One way to write a table, drawn from a seed."""

    def __init__(self, seed):
        self.random = draw = random.Random(seed)
        self.format = draw.choice(["csv", "csv", "csv", "xlsx", "xlsx", *TYPED])
        years = draw.choice([[2020], [2018, 2019, 2020]])
        quantities = draw.choice([["qx"], ["qx"], ["deaths", "exposure"]])
        self.table = known(draw.choice(AGE_RANGES), years, quantities)
        if len(years) == 1 and draw.random() < 0.5:
            self.table = self.table.squeeze("year", drop=True)
        self.headings = draw.choice(HEADINGS)
        self.sexes = dict(zip(["female", "male"], draw.choice(SEXES), strict=True))
        self.age_label = draw.choice(["{}", "{}", "{}", "{} years", "Y{}"])
        dims = list(self.table.dims)
        self.across = draw.choice([None, None, *dims])
        if self.across == "sex" and self.sexes["male"] == "1":
            self.sexes = {"female": "F", "male": "M"}  # Nothing would say that 1 and 2 are sexes.
        self.down = draw.sample(
            [d for d in dims if d != self.across], len(dims) - bool(self.across)
        )
        self.names_once = draw.random() < 0.15
        self.extras = draw.sample(list(EXTRAS), draw.choice([0, 0, 1, 2]))

    def label(self, dim, value):
        if dim == "age" and self.age_label != "{}":
            return self.age_label.format(value)
        return self.sexes[value] if dim == "sex" else value

    def frame(self):
        keys = list(itertools.product(*(self.table[dim].values.tolist() for dim in self.down)))
        order = self.random.choice([list.sort, list.sort, list.reverse, self.random.shuffle])
        order(keys)
        points = {
            dim: xr.Variable("row", [key[i] for key in keys]) for i, dim in enumerate(self.down)
        }
        rows = self.table.sel(points)
        labels = [
            {self.headings[dim]: [self.label(dim, value) for value in points[dim].values.tolist()]}
            for dim in self.down
        ]
        extras = [{name: list(map(EXTRAS[name], range(len(keys))))} for name in self.extras]
        blocks = [*labels, *extras, *(self.values(rows[name]) for name in rows)]
        if self.random.random() < 0.6:
            self.random.shuffle(blocks)
        return pd.DataFrame({name: cells for block in blocks for name, cells in block.items()})

    def values(self, array):
        """One quantity's columns. With labels across, the file's name may give the quantity."""
        heading = self.headings[array.name]
        if not self.across:
            return {heading: array.values}
        is_bare = len(self.table) == 1 and (self.across == "age" or self.random.random() < 0.5)
        return {
            f"{'' if is_bare else heading} {self.label(self.across, value)}".strip(): cells
            for value, cells in zip(
                array[self.across].values.tolist(), array.transpose(..., "row").values, strict=True
            )
        }

    def source(self, folder):
        frame, draw = self.frame(), self.random
        path = folder / f"{'qx' if 'qx' in self.table else 'counts'}.{self.format}"
        if self.format == "dta" and not all(name.isidentifier() for name in frame):
            return frame
        if self.format == "frame":
            return frame
        if self.format in TYPED:
            frame.to_parquet(path) if self.format == "parquet" else _to_stata(frame, path)
            return path
        title, footer = draw.choice(TITLES), draw.choice(FOOTERS)
        blocks = {name: self.rows(block) for name, block in self.blocks(frame).items()}
        if self.format == "xlsx" and draw.random() < 0.7:
            _to_workbook({name: title + rows + footer for name, rows in blocks.items()}, path)
            return path
        stacked = [row for name, rows in blocks.items() for row in [[name], *rows, []]]
        rows = [*title, *stacked[not next(iter(blocks)) : -1], *footer]
        _to_workbook({"": rows}, path) if self.format == "xlsx" else _to_text(rows, path, draw)
        return path

    def blocks(self, frame):
        """The table whole, or a block for each sex or year."""
        dim = self.random.choice(["sex", "year", None, None, None, None])
        if dim not in self.down or (dim == "sex" and self.sexes["male"] == "1"):
            return {"": frame}
        groups = frame.groupby(heading := self.headings[dim], sort=False)
        return {str(label): block.drop(columns=heading) for label, block in groups}

    def rows(self, frame):
        """A sex or a year may stand only on the first of its rows."""
        frame = frame.astype(object)
        for heading in {self.headings["sex"], self.headings["year"]} & set(frame):
            if self.names_once:
                frame[heading] = frame[heading].mask(frame[heading] == frame[heading].shift(), "")
        return [list(frame), *frame.values.tolist()]

    def outcome(self, folder):
        """``right``, ``refused`` or ``wrong``, and the message or the result."""
        source = self.source(folder)
        is_bare = isinstance(source, pd.DataFrame) and self.across and "qx" in self.table
        try:
            with warnings.catch_warnings(action="ignore", category=xmort.DataWarning):
                result = xmort.read_table(source, quantity="qx" if is_bare else None)
        except xmort.XmortError as error:
            return "refused", error
        result = result.reset_coords(drop=True)
        try:
            xr.testing.assert_allclose(result, self.table, rtol=1e-9)
        except AssertionError:
            return "wrong", result
        return "right", result


def _to_stata(frame, path):
    frame.to_stata(path, write_index=False, version=118)


def _to_workbook(sheets, path):
    with xlsxwriter.Workbook(path) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name or None)
            for number, row in enumerate(rows):
                sheet.write_row(number, 0, row)


def _to_text(rows, path, draw):
    separator, mark = draw.choice([",.", ",.", ";,", ";.", "\t.", "\t,", "|."])
    with path.open("w", encoding=draw.choice(["utf-8", "utf-8-sig", "utf-16"]), newline="") as file:
        csv.writer(file, delimiter=separator).writerows(
            [f"{c:.12g}".replace(".", mark) if isinstance(c, float) else c for c in row]
            for row in rows
        )


def test_generated_layouts_are_right_or_refused(tmp_path):
    outcomes = {seed: Layout(seed).outcome(tmp_path)[0] for seed in range(200)}
    assert [seed for seed, outcome in outcomes.items() if outcome == "wrong"] == []
    assert Counter(outcomes.values())["right"] >= 0.95 * len(outcomes)


if __name__ == "__main__":
    tally = Counter()
    with tempfile.TemporaryDirectory() as scratch:
        for seed in range(int(sys.argv[1])):
            outcome, detail = Layout(seed).outcome(Path(scratch))
            tally[outcome] += 1
            if outcome != "right":
                print(seed, outcome, " ".join(str(detail).split())[:300])
    print(tally)

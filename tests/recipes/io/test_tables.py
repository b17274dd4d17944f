import bz2
import csv
import gzip
import io
import lzma
import re
import warnings
import zipfile

import numpy as np
import openpyxl
import pytest

from optlayers.recipes._io.tables import read_table
from optlayers.recipes._io.writing import write_table
from optlayers.recipes.errors import InputError

CLEAN = 'food,protein_g,iron_mg\n"Crème, fraîche",1411,0.5\nRice,2.125,-3\nOats,7,1250.75\n'
GERMAN = "food;protein_g;iron_mg\nCrème, fraîche;1411;0,5\nRice;2,125;-3\nOats;7;1250,75\n"
TABS = GERMAN.replace(";", "\t")
R_TABLE = """"food" "protein_g" "iron_mg"
"1" "Crème, fraîche" 1411 0.5
"2" "Rice" 2.125 -3
"3" "Oats" 7 1250.75
"""
NAMES, VALUES = ["Crème, fraîche", "Rice", "Oats"], [[1411, 0.5], [2.125, -3], [7, 1250.75]]


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "foods.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        table = read_table(path, ["food", "protein_g", "iron_mg"])
        columns = [table.column("protein_g"), table.column("iron_mg")]
        return table.names(table.column("food")), table.numbers(columns).tolist()

    return read


def zipped(**members):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return content.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(content := io.BytesIO())
    return content.getvalue()


CELLS = [["food", "protein_g", "iron_mg"], *([n, *v] for n, v in zip(NAMES, VALUES, strict=True))]
VARIANTS = {
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(GERMAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped(foods=CLEAN),
    "workbook": workbook(data=CELLS),
    "workbook with a margin": workbook(data=[[], [], *([None, *row] for row in CELLS)]),
    "workbook with text numbers": workbook(data=[[str(cell) for cell in row] for row in CELLS]),
    "spaces": CLEAN.replace(",", "  ").replace("Crème  ", "Crème,"),
    "currency": CLEAN.replace("0.5", "$0.5").replace("-3", "-$3").replace("1250.75", '"$1,250.75"'),
    "currency after": GERMAN.replace("0,5", "0,5 €").replace("1250,75", "1.250,75 €"),
    "units in cells": CLEAN.replace("1411", "1411 g").replace("2.125", "2.125g"),
    "brackets for a minus": CLEAN.replace("-3", "(3)"),
    "full-width digits": CLEAN.replace("1411", "１４１１"),
    "code fence": f"```csv\n{CLEAN}```\n",
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": TABS.encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1411", "1.411").replace("1250", "1.250"),
    "thousands spaces": GERMAN.replace("1411", "1\u00a0411"),
    "thousands commas": CLEAN.replace("1411", '"1,411"'),
    "crowns": GERMAN.replace("0,5", "0,5 Kč").replace("1250,75", "1 250,75 Kč"),
    "a name on two lines": CLEAN.replace("Crème, ", "Crème,\n"),
    "sep line": "sep=;\n" + GERMAN,
    "empty rows": CLEAN.replace("\nRice", "\n\n ,,\nRice") + ",,\n",
    "header in words": CLEAN.replace("food,protein_g,iron_mg", "FOOD , Protein (g), Iron [mg]"),
    "trailing delimiter": GERMAN.replace("\n", ";\n"),
    "spaces round quotes": CLEAN.replace('",', '" , '),
    "separate accents": CLEAN.replace("è", "e\u0300"),
    "exponent and minus": CLEAN.replace("1411", "1.411E+03").replace("-3", "−3"),
    "column order": ',iron_mg,food,protein_g\n0,.5,"Crème, fraîche",1411\n1,-3,Rice,2.125\n'
    "2,1250.75,Oats,7",
}


@pytest.mark.parametrize("content", VARIANTS.values(), ids=VARIANTS)
def test_ordinary_variants_read_as_the_clean_table(read, content):
    assert read(content) == (NAMES, VALUES)


@pytest.mark.parametrize(
    ("name", "page"), [("Crème, fraîche", "cp1252"), ("Гречневая крупа, ядрица", "cp1251")]
)
def test_a_windows_code_page_is_read_and_named(read, name, page):
    with pytest.warns(UserWarning, match=f"read as {page}"):
        assert read(GERMAN.replace(NAMES[0], name).encode(page)) == ([name, *NAMES[1:]], VALUES)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "Total,1420.125,1248.25\nAverage,473,416\n", r"row 5 \('Total'\), row 6 \('Av"),
        (CLEAN.replace("mg\n", "mg\nGrand total:,1,2\n"), r"row 2 \('Grand total:'\)"),
        (CLEAN.replace("Rice", "Minimum daily intake,5,5\nRice"), "row 3 .'Minimum daily"),
        (CLEAN + "\nSource: a shop, 2020\n", "row 6 .'Source: a shop'"),
        (CLEAN.replace("Rice", "Grains,,\nRice"), "row 3 .'Grains'"),
        (CLEAN.replace("Rice", "food,protein_g,iron_mg\nRice"), "row 3 .'the header again'"),
        (CLEAN.replace("mg\n", "mg\n,(g),(mg)\n"), "row 2: read as units: '.g.', '.mg.'"),
        (CLEAN.replace("mg\n", "mg\n,-,-\n"), "row 2: read as units"),
        ('"Food" prices, 1939\n\n' + CLEAN, "above the table: row 1"),
        (CLEAN.replace("Oats", "Grains Total,2.12,-3\nOats"), "row 4: left out, as the total"),
        (CLEAN + "Total (3 foods),1420,1248\n", "row 5: left out, as the total"),
        (CLEAN + "Gesamtergebnis,1400,1200\n", "row 5 .'Gesamtergebnis'"),
        (R_TABLE, "one cell short, so each row begins with its name"),
        (re.sub("(?<!,) ", "\t", R_TABLE), "one cell short"),
        (workbook(notes=[["About food"]], data=CELLS), "sheet 'data', and left out 'notes'"),
    ],
    ids=range(15),
)
def test_what_is_left_out_is_named(read, content, message):
    with pytest.warns(UserWarning, match=message):
        assert read(content) == (NAMES, VALUES)


def test_a_total_is_known_by_its_numbers_in_any_language(tmp_path):
    (tmp_path / "a.csv").write_text("food,a,b,c\nYhteensä,12,15,19\nx,1,2,3\ny,4,5,7\nz,7,8,9\n")
    with pytest.warns(UserWarning, match="row 2: left out, as the total"):
        assert read_table(tmp_path / "a.csv", ["food"]).names(0) == ["x", "y", "z"]


@pytest.mark.parametrize("names", [("तिल", "तेल"), ("Total yoghurt", "NA"), ("007", "7")])
def test_unusual_names_are_foods_like_any_other(read, names):
    with warnings.catch_warnings(action="error"):
        found = read(CLEAN.replace("Rice", names[0]).replace("Oats", names[1]))
    assert found == ([NAMES[0], *names], VALUES)


@pytest.mark.parametrize(("delimiter", "mark"), [",.", ";,", "\t.", " ."])
@pytest.mark.parametrize("form", ["{:.17g}", "{:.6e}", "{:.3f}", "{:.25f}"])
def test_every_digit_is_kept(tmp_path, delimiter, mark, form):
    values = np.random.default_rng(0).lognormal(-10, 10 if "f" in form else 30, (300, 2))
    values = np.vectorize(lambda v: float(form.format(v)))(values)
    rows = (
        delimiter.join(form.format(v).replace(".", mark) for v in row) for row in values.tolist()
    )
    (tmp_path / "a.csv").write_text("\n".join([f"x_0{delimiter}x_1", *rows]))
    np.testing.assert_array_equal(read_table(tmp_path / "a.csv", ["x"]).numbers([0, 1]), values)


@pytest.mark.parametrize(("delimiter", "mark"), [",.", ";,", " ."])
@pytest.mark.parametrize("odd", ["NA", "null", "$1"])
def test_every_digit_of_a_large_table_is_kept(tmp_path, delimiter, mark, odd):
    """The odd cell comes last, after pandas has taken its column for numbers."""
    values = np.random.default_rng(0).lognormal(-5, 5, (9000, 8))
    cells = [[f"{v:.18e}".replace(".", mark) for v in row] for row in values.tolist()]
    cells[-1][3], values[-1, 3] = odd, 1 if odd == "$1" else np.nan
    rows = [["name", *(f"x_{j}" for j in range(8)), "note"], *(['"a"', *c, "b"] for c in cells)]
    (tmp_path / "a.csv").write_text("\n".join(map(delimiter.join, rows)))
    found = read_table(tmp_path / "a.csv", ["x"]).numbers(range(1, 9), gaps=True)
    np.testing.assert_array_equal(found, values)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('"food","protein_g","iron_mg"\n"Rice",2,5,3\n', "row 2: 4 cells, but the header has 3"),
        ("food;protein_g;iron_mg\nRice;1.411;2\n", "row 2, column 'protein_g': .* 1.411 or 1411"),
        ('food,protein_g,iron_mg\nRice,"1,411",2\n', "row 2, column 'protein_g': .* 1.411 or 1411"),
        (CLEAN.replace("2.125", ""), "row 3, column 'protein_g': the number is missing"),
        (CLEAN.replace("2.125", "NaN"), "row 3, column 'protein_g': the number is missing"),
        (CLEAN.replace("2.125", "1e999"), "row 3, column 'protein_g': .* is not a finite"),
        (CLEAN.replace("2.125", "2.1k"), "row 3, column 'protein_g': '2.1k' is not a finite"),
        (CLEAN.replace("2.125", "2 mg").replace("1411", "1 g"), "'protein_g' mixes 'g', 'mg'"),
        (CLEAN.replace("2.125", "$2").replace("-3", "€3"), r"mix '\$', '€'"),
        (CLEAN.replace("2.125", "2,125"), "row 3: 4 cells, but the header has 3"),
        (CLEAN.replace("2.125,", ""), "row 3: 2 cells, but the header has 3"),
        (CLEAN.replace("Rice", '"Rice'), "row 3: check its quotation marks"),
        (CLEAN.replace("Oats", "RICE"), "row 4, column 'food': 'RICE' is in row 3 too"),
        (CLEAN.replace("iron_mg", "zinc_mg"), "no column 'iron_mg'; its columns are 'food', 'p"),
        (CLEAN.replace("iron_mg", "Protein g"), "more than one column 'protein_g'"),
        (CLEAN.encode() + b"Caf\xe9,1,1\n", "row 5: unknown or mixed encoding"),
        ("food,protein_g,iron_mg\n", "no rows below the header"),
        ("4,2,3\n", "no header row"),
        ("", "it is empty"),
        (b"PK\x03\x04", "damaged"),
        (gzip.compress(CLEAN.encode())[:-9], "cut short"),
        (b"# Created by Octave\n# name: a\n# name: b\n", "save it with -v7"),
        (zipped(a=CLEAN, b=CLEAN), "an archive of 'a', 'b'"),
        (workbook(May=CELLS, June=CELLS), "any of the sheets 'May', 'June'"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_what_is_ambiguous_or_missing_is_named(read, content, message):
    with pytest.raises(InputError, match=f"foods.csv.*{message}"):
        read(content)


def test_text_is_never_written_as_a_formula(tmp_path):
    write_table(tmp_path / "out.csv", ["=1+1", "Crème"], [["@SUM(A1)", np.float64(-0.1)]])
    with (tmp_path / "out.csv").open(encoding="utf-8-sig", newline="") as file:
        assert list(csv.reader(file)) == [["'=1+1", "Crème"], ["'@SUM(A1)", "-0.1"]]

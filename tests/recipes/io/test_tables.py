import csv

import numpy as np
import pytest

from optlayers.recipes._io.tables import read_table, write_table
from optlayers.recipes.errors import InputError

CLEAN = 'food,protein_g,iron_mg\n"Crème, fraîche",1411,0.5\nRice,2.125,-3\nOats,7,1250.75\n'
GERMAN = "food;protein_g;iron_mg\nCrème, fraîche;1411;0,5\nRice;2,125;-3\nOats;7;1250,75\n"
TABS = GERMAN.replace(";", "\t")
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


VARIANTS = {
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
    "title": '"Food" prices, 1939\n\n' + CLEAN,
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


def test_totals_are_not_a_food(read):
    with pytest.warns(UserWarning, match="row 5: left out as totals"):
        assert read(CLEAN + "Total,1420.125,1248.25\n") == (NAMES, VALUES)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("food;protein_g;iron_mg\nRice;1.411;2\n", "row 2, column 'protein_g': .* 1.411 or 1411"),
        ('food,protein_g,iron_mg\nRice,"1,411",2\n', "row 2, column 'protein_g': .* 1.411 or 1411"),
        (CLEAN.replace("2.125", ""), "row 3, column 'protein_g': the number is missing"),
        (CLEAN.replace("2.125", "NaN"), "row 3, column 'protein_g': 'NaN' is not a finite"),
        (CLEAN.replace("2.125", "1e999"), "row 3, column 'protein_g': '1e999' is not a finite"),
        (CLEAN.replace("2.125", "2,125"), "row 3: 4 cells, but the header has 3"),
        (CLEAN.replace("2.125,", ""), "row 3: 2 cells, but the header has 3"),
        (CLEAN.replace("Rice", '"Rice'), "row 3: check its quotation marks"),
        (CLEAN.replace("Oats", "RICE"), "row 4, column 'food': 'RICE' is in row 3 too"),
        (CLEAN.replace("iron_mg", "zinc_mg"), "no column 'iron_mg'"),
        (CLEAN.replace("iron_mg", "Protein g"), "more than one column 'protein_g'"),
        (CLEAN.encode() + b"Caf\xe9,1,1\n", "row 5: unknown or mixed encoding"),
        ("food,protein_g,iron_mg\n", "no rows below the header"),
        ("1,2,3\n", "no header row"),
        ("", "it is empty"),
        (b"PK\x03\x04", "save it as CSV"),
    ],
)
def test_what_is_ambiguous_or_missing_is_named(read, content, message):
    with pytest.raises(InputError, match=f"foods.csv.*{message}"):
        read(content)


def test_text_is_never_written_as_a_formula(tmp_path):
    write_table(tmp_path / "out.csv", ["=1+1", "Crème"], [["@SUM(A1)", np.float64(-0.1)]])
    with (tmp_path / "out.csv").open(encoding="utf-8-sig", newline="") as file:
        assert list(csv.reader(file)) == [["'=1+1", "Crème"], ["'@SUM(A1)", "-0.1"]]

"""Tables as pandas and other programs save them, compared with the frame that was saved."""

import io
import sys
import tarfile

import numpy as np
import pandas as pd
import pytest

from optlayers.recipes._io.dates import in_time_order
from optlayers.recipes._io.samples import read_samples
from optlayers.recipes.errors import InputError
from optlayers.recipes.foods import read_foods

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

NAMES = ["Crème, fraîche", "Brown rice", "Oats", "2%"]
FOODS = pd.DataFrame(
    {
        "food": NAMES,
        "portion": ["1 cup", "1 bag", "1 box", "1 can"],
        "Protein (g)": [1411, 2.125, 7, 3],
        "iron": [0.5, 3, 1250.75, 0],
    }
)
INDEXED = FOODS.set_index("food")
SIGNALS = pd.DataFrame(
    [[-1.5, 2], [-3, 4.25], [-5, -6]],
    pd.to_datetime(["2024-03-01 10:30", "1999-01-02 08:00", "2024-02-01 09:00"]),
    ["signal_0", "signal_1"],
)
ORIENTS = ["columns", "index", "records", "split", "table"]


@pytest.fixture
def path(tmp_path):
    (tmp_path / "needs.csv").write_text("nutrient,minimum\nprotein (g),1\niron,1\n")
    return tmp_path / "table"


def assert_foods(path):
    foods = read_foods(path, path.with_name("needs.csv"))
    assert foods.names == NAMES
    np.testing.assert_array_equal(foods.contents.T, FOODS.iloc[:, 2:])


def tar(path, mode, *names):
    content = FOODS.to_csv().encode()
    with tarfile.open(path, mode) as archive:
        for name in names:
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))


SAVES = {
    **{f"json {o}": lambda p, o=o: FOODS.to_json(p, orient=o) for o in ORIENTS},
    "json with names as keys": lambda p: INDEXED.to_json(p, indent=2),
    "json with names as outer keys": lambda p: INDEXED.to_json(p, orient="index"),
    "json lines": lambda p: FOODS.to_json(p, orient="records", lines=True, compression="gzip"),
    "tar": lambda p: tar(p, "w", "foods.csv"),
    "tar.gz from a mac": lambda p: tar(p, "w:gz", "data/._foods.csv", "data/foods.csv"),
    "printed": lambda p: FOODS.to_string(p, encoding="utf-8"),
    "printed with a named index": lambda p: INDEXED.to_string(p, encoding="utf-8"),
    "transposed and printed": lambda p: INDEXED.T.to_string(p, encoding="utf-8"),
    "transposed": lambda p: INDEXED.T.to_csv(p),
    "transposed with numbers above": lambda p: FOODS.T.to_csv(p),
    "transposed with a corner": lambda p: INDEXED.T.to_csv(p, sep=";", index_label="Nutrient"),
    "transposed workbook": lambda p: INDEXED.T.to_excel(p, engine="openpyxl"),
    "transposed json": lambda p: INDEXED.T.to_json(p, orient="split"),
}


@pytest.mark.parametrize("save", SAVES.values(), ids=SAVES)
def test_foods_are_read_as_they_were_saved(path, save):
    save(path)
    assert_foods(path)


@pytest.mark.parametrize(
    "text",
    [
        "nutrient,unit,Rice,Oats,Total\nprotein,mg,500,250,750\niron,mg,1,2,3\n",
        "My foods\n\nnutrient,Rice,Oats,unit\nprotein,500,250,(mg)\niron,1,2,(mg)\n",
        ",Rice,nutrient,kind,Oats\n0,500,protein (mg),macro,250\n1,1,iron,trace,2\n",
    ],
)
def test_a_transposed_table_keeps_its_units_and_only_its_foods(path, text):
    path.write_text(text)
    with pytest.warns(UserWarning, match="columns are read, and named, as rows"):
        foods = read_foods(path, path.with_name("needs.csv"))
    assert (foods.names, foods.contents.tolist()) == (["Rice", "Oats"], [[0.5, 0.25], [1, 2]])


@pytest.mark.parametrize(
    "table",
    [
        pd.concat([INDEXED, INDEXED.describe()]),
        pd.concat([INDEXED, INDEXED.describe(percentiles=[0.025, 0.25], include="all")]),
        pd.concat([FOODS, FOODS.describe()]),
        pd.concat([INDEXED, INDEXED.describe()]).reset_index(names="product"),
    ],
)
def test_the_rows_of_describe_are_left_out_and_named(path, table):
    table.to_csv(path)
    with pytest.warns(UserWarning, match="row 6 .'count'.*'std'.*'min'.*'25%'.*'max'"):
        assert_foods(path)


def test_the_rows_of_describe_are_known_without_their_names(path):
    pd.concat([SIGNALS, SIGNALS.describe()]).to_csv(path, index=False)
    with pytest.warns(UserWarning, match="rows 5-12: left out, as statistics"):
        samples = read_samples(path, {"signals": 0})
    np.testing.assert_array_equal(samples.fields["signals"], SIGNALS)


@pytest.mark.parametrize("name", ["count", "median", "std", "min", "max"])
def test_one_statistic_is_left_out_and_named(path, name):
    pd.concat([INDEXED, INDEXED.iloc[:, 1:].agg([name])]).to_csv(path)
    with pytest.warns(UserWarning, match=f"row 6 .'{name}'"):
        assert_foods(path)


@pytest.mark.parametrize("method", ["to_parquet", "to_feather"])
def test_arrow_files(path, method):
    pytest.importorskip("pyarrow")
    for frame in (FOODS, INDEXED, FOODS.convert_dtypes().astype({"food": "category"})):
        getattr(frame, method)(path)
        assert_foods(path)
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(InputError, match="damaged"):
        assert_foods(path)


@pytest.mark.parametrize("start", [b"PAR1", b"ARROW1"])
def test_without_pyarrow_the_message_says_what_to_install(path, monkeypatch, start):
    for module in ("pyarrow", "fastparquet"):
        monkeypatch.setitem(sys.modules, module, None)
    path.write_bytes(start)
    with pytest.raises(InputError, match="pip install pyarrow"):
        assert_foods(path)


@pytest.mark.filterwarnings("ignore:.*epoch")
@pytest.mark.parametrize("method", ["to_json", "to_string", "to_parquet"])
@pytest.mark.parametrize("frame", [SIGNALS, SIGNALS.reset_index(names="date")])
def test_samples_keep_their_dates(path, method, frame):
    if method == "to_parquet":
        pytest.importorskip("pyarrow")
    getattr(frame, method)(path)
    samples = in_time_order(read_samples(path, {"signals": 0}))
    np.testing.assert_array_equal(samples.fields["signals"], SIGNALS.sort_index())
    assert any(labels[0].startswith("1999-01-02") for labels in samples.labels.values())


@pytest.mark.parametrize(
    "text",
    [
        '{"signal": [1500, -0.025]}\n\n{"signal": [1, 2]}\n',
        "[[1500, -0.025], [1, 2]]",
        "id  signal_0 signal_1\na   1500       -0.025\nb   1               2\n",
        "id  ,signal_0,signal_1\na   ,    1500,  -0.025\nb   ,       1,       2\n",
        "  0.1500D+04 -0.2500D-01\n  0.1000D+01  0.2000D+01\n",
        "id,signal_0,signal_1\n1D3,1.5d3,-2.5D-2\nD,1,2D0\n",
        pd.DataFrame([[1500, -0.025], [1, 2]]).to_string(),
    ],
)
def test_lists_padding_and_fortran_exponents(path, text):
    path.write_text(text)
    samples = read_samples(path, {"signals": 0})
    assert samples.fields["signals"].tolist() == [[1500, -0.025], [1, 2]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"food": "Rice", "iron": 1, "iron": 2}', "'iron' is repeated"),
        ('{"food": "Rice"}\n\n{"food": }\n', "line 3"),
        ("[[1, 2], [3]]", "rows differ in length"),
        ('[{"food": "Rice", "protein": {"g": 1}, "iron": 2}]', "not a finite"),
        ('[{"food": "Rice", "protein": null, "iron": 2}]', "row 1.*missing"),
        ("nutrient,Rice,Oats\nprotein,1,2\nzinc,3,4\n", "no column"),
        ("nutrient,Rice,Oats\nprotein,1\niron,3,4\n", "missing"),
    ],
)
def test_what_is_unclear_is_refused(path, text, message):
    path.write_text(text)
    with pytest.raises(InputError, match=message):
        assert_foods(path)


def test_a_tar_of_two_tables_is_refused(path):
    tar(path, "w:gz", "a.csv", "b.csv")
    with pytest.raises(InputError, match=r"an archive of 'a.csv', 'b.csv'"):
        assert_foods(path)

from itertools import product

import h5py
import numpy as np
import pandas as pd
import pytest
from PIL import Image
from scipy.io import savemat

from optlayers.recipes._io.dates import in_time_order
from optlayers.recipes._io.samples import Rules, read_samples
from optlayers.recipes._io.writing import write_decisions
from optlayers.recipes._wireless.channels import to_power_gains
from optlayers.recipes.errors import InputError

SIGNALS = np.arange(24.0).reshape(2, 12)


def save_matlab_73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            stored = np.ascontiguousarray(array.T)
            if np.iscomplexobj(array):
                stored = stored.view([("real", float), ("imag", float)])
            file.create_dataset(name, data=stored).attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def test_numbered_columns_go_by_number_wherever_they_stand(tmp_path):
    order = sorted(range(12), key=str)
    header = ",".join(["signal_id", *(f"Signal {j + 1}" for j in order)])
    rows = np.column_stack([[7, 8], SIGNALS[:, order]])
    np.savetxt(tmp_path / "a.csv", rows, delimiter=",", header=header)
    samples = read_samples(tmp_path / "a.csv", {"signals": 0})
    np.testing.assert_array_equal(samples.fields["signals"], SIGNALS)
    assert samples.layout == {"signals": 12}


def test_named_columns_go_by_the_names_of_the_first_file(tmp_path):
    (tmp_path / "a.csv").write_text("feature_wind,feature_rain\n1,2\n")
    (tmp_path / "b.csv").write_text("Feature Rain;feature_sun;FEATURE_WIND\n2;9;1\n")
    first = read_samples(tmp_path / "a.csv", {"features": []})
    with pytest.warns(UserWarning, match="columns left out: 'feature_sun'"):
        second = read_samples(tmp_path / "b.csv", first.layout)
    assert first.layout == {"features": ["rain", "wind"]}
    assert first.fields["features"].tolist() == second.fields["features"].tolist() == [[2, 1]]


def test_the_names_in_an_old_checkpoint_find_their_columns(tmp_path):
    (tmp_path / "a.csv").write_text("feature_तापमान,feature_wind (m/s)\n1,2\n", "utf-8")
    samples = read_samples(tmp_path / "a.csv", {"features": ["wind_m_s", "त_पम_न"]})
    assert samples.fields["features"].tolist() == [[2, 1]]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.txt", lambda path, x: np.savetxt(path, x)),
        ("a.txt", lambda path, x: np.savetxt(path, x, "%8.3f", header="Made on Monday")),
        ("a.csv", lambda path, x: np.savetxt(path, x, "%d", ",")),
        ("a.csv.gz", lambda path, x: np.savetxt(path, x, delimiter=",")),
        ("a.csv", lambda path, x: pd.DataFrame(x).to_csv(path)),
        ("a.csv", lambda path, x: pd.DataFrame(x).to_csv(path, index=False)),
        (
            "a.csv",
            lambda p, x: pd.DataFrame(x).to_csv(p, sep=";", decimal=",", header=False, index=False),
        ),
        ("a.csv", lambda path, x: pd.DataFrame(x).add_prefix("V").to_csv(path)),
        ("a.xlsx", lambda path, x: pd.DataFrame(x).to_excel(path, header=False, index=False)),
        ("a.npy", lambda path, x: np.save(path, x.T)),
        ("a.txt", lambda path, x: np.savetxt(path, x, header="Made on Monday, by me")),
        ("a.mat", lambda path, x: np.savetxt(path, x, "%16.7e", "")),
        ("a.mat", lambda path, x: savemat(path, {"X": x}, format="4")),
        ("a.mat", lambda path, x: savemat(path, {"X": x, "rate": 360, "note": "mine"})),
        ("a.mat", lambda path, x: save_matlab_73(path, X=x)),
        ("a.mat", lambda path, x: savemat(path, {"data": {"signals": x.T}})),
    ],
)
def test_a_bare_matrix_however_it_was_saved(tmp_path, name, save):
    save(tmp_path / name, SIGNALS + 1)
    found = read_samples(tmp_path / name, {"signals": 12}).fields["signals"]
    np.testing.assert_array_equal(found, SIGNALS + 1)


@pytest.mark.parametrize("width", [0, 3])
@pytest.mark.parametrize(
    "options", [{"header": False}, {"header": [1, 2, 3]}, {"header": [1, 2, 3], "index": False}]
)
def test_numbers_of_rows_and_columns_are_not_data(tmp_path, width, options):
    values = np.arange(15).reshape(5, 3) / 8
    pd.DataFrame(values).to_csv(tmp_path / "a.csv", **options)
    with pytest.warns(UserWarning, match="columns left out: 1|the numbers of the columns"):
        samples = read_samples(tmp_path / "a.csv", {"signals": width})
    np.testing.assert_array_equal(samples.fields["signals"], values)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("signal_0\n1,5\n2\n", [[1.5], [2]]),
        ("1,5\n-0,25\n", [[1.5], [-0.25]]),
        ("1,5\n2,25\n", [[1, 5], [2, 25]]),
        ("1,5 2,5\n3,25 4,5\n", [[1.5, 2.5], [3.25, 4.5]]),
    ],
)
def test_commas_part_cells_unless_they_must_be_decimal(tmp_path, text, values):
    (tmp_path / "a.csv").write_text(text)
    assert read_samples(tmp_path / "a.csv", {"signals": 0}).fields["signals"].tolist() == values


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("layout", ["stack", "version 7.3", "cells", "columns"])
def test_matlab_keeps_its_samples_last(tmp_path, layout):
    channels = np.arange(20).reshape(5, 2, 2) * (1 + 2j)
    cells = np.empty(5, object)
    cells[:] = list(channels)
    array = {"cells": cells, "columns": channels.reshape(5, 4).T}.get(
        layout, channels.transpose(1, 2, 0)
    )
    if layout == "version 7.3":
        save_matlab_73(tmp_path / "a.mat", H=array)
    else:
        savemat(tmp_path / "a.mat", {"H": array})
    samples = read_samples(tmp_path / "a.mat", {"gains": 0}, Rules(channels=["gains"]))
    np.testing.assert_array_equal(samples.fields["gains"], channels.reshape(5, 4))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ["gain_0_0_dB", "gain_0_0 (dB)", "H_db", "GdB"])
def test_decibels_are_known_by_any_name(tmp_path, name):
    (tmp_path / "a.csv").write_text(f"{name}\n20\n30\n")
    np.savez(tmp_path / "a.npz", **{name.replace("_0_0", "s"): [20, 30]})
    for path in tmp_path.iterdir():
        samples = read_samples(path, {"gains": 0}, Rules(channels=["gains"]))
        to_power_gains(samples, "gains")
        np.testing.assert_allclose(samples.fields["gains"], [[100], [1000]])


def test_images_go_by_number_and_lie_between_zero_and_one(tmp_path):
    pixels = np.array([[0, 51], [102, 255]], np.uint8)
    Image.fromarray(pixels).save(tmp_path / "10.png")
    Image.fromarray(pixels.T).convert("RGB").save(tmp_path / "2.bmp")
    Image.fromarray(257 * pixels[::-1].astype(np.uint16)).save(tmp_path / "1.png")
    (tmp_path / "notes.txt").touch()
    with pytest.warns(UserWarning, match="not images: 'notes.txt'"):
        samples = read_samples(tmp_path, {"signals": 0})
    assert samples.labels["file"].tolist() == ["1.png", "2.bmp", "10.png"]
    expected = [[0.4, 1, 0, 0.2], [0, 0.4, 0.2, 1], [0, 0.2, 0.4, 1]]
    np.testing.assert_allclose(samples.fields["signals"], expected)


def dated(path, dates, name="date"):
    rows = (f'"{date}",{k}' for k, date in enumerate(dates))
    path.write_text("\n".join([f"{name},signal_0", *rows]), "utf-8")
    return in_time_order(read_samples(path, {"signals": 1})).fields["signals"][:, 0].tolist()


DAYS = ["%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%A, %B %d, %Y", "%Y. %m. %d."]
OTHERS = ["%Y%m%d", "%b %Y", "%m.%Y", "%YM%m", "%m/%d/%Y %I:%M %p", "%Y年%m月%d日"]


@pytest.mark.filterwarnings("ignore:.*columns left out")
@pytest.mark.parametrize(
    ("form", "name"), [*product(DAYS, ["date", "when"]), *product(OTHERS, ["date", "Monat"])]
)
def test_rows_are_put_in_time_order(tmp_path, form, name):
    dates = pd.to_datetime(["2024-02-01", "2023-12-25", "2024-10-02", "2024-01-03"])
    assert dated(tmp_path / "a.csv", dates.strftime(form), name) == [1, 3, 0, 2]


@pytest.mark.parametrize(
    "dates",
    [
        ["Mär 24", "Jan 24", "Dez 23"],
        ["Q1 2024", "Q4 2023", "Q3 2023"],
        ["1 août 2024", "2 juil. 2024", "3 juin 2024"],
    ],
)
def test_named_months_and_quarters(tmp_path, dates):
    assert dated(tmp_path / "a.csv", dates, "period") == [2, 1, 0]


@pytest.mark.parametrize(
    ("months", "order"),
    [([11, 12, 1], [0, 1, 2]), ([3, 2, 1], [2, 1, 0]), (["Nov", "Jan"], [0, 1])],
)
def test_months_with_no_year_only_show_which_way_the_rows_run(tmp_path, months, order):
    assert dated(tmp_path / "a.csv", months, "month") == order


def test_dates_that_may_be_read_two_ways_are_refused_if_it_matters(tmp_path):
    assert dated(tmp_path / "a.csv", ["03/01/2024", "02/01/2024"]) == [1, 0]
    with pytest.raises(InputError, match="day or the month first"):
        dated(tmp_path / "a.csv", ["01/02/2024", "02/01/2024"])
    with pytest.raises(InputError, match="day or the month first"):
        dated(tmp_path / "a.csv", ["Dec 30", "Dec 31", "Jan 01"])
    with pytest.raises(InputError, match="'soon' is not a date"):
        dated(tmp_path / "a.csv", ["2024-01-01", "soon"])


@pytest.mark.parametrize(
    "array",
    [SIGNALS.astype("uint8"), SIGNALS.astype(">f4"), np.asfortranarray(SIGNALS.reshape(2, 3, 4))],
)
def test_arrays_of_any_real_type_and_layout(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    np.savez_compressed(tmp_path / "a.npz", Signals=array, notes=np.array([{}]))
    bare = read_samples(tmp_path / "a.npy", {"signals": 12})
    with pytest.warns(UserWarning, match="arrays left out: 'notes'"):
        named = read_samples(tmp_path / "a.npz", {"signals": 12})
    for samples in (bare, named):
        np.testing.assert_array_equal(samples.fields["signals"], SIGNALS, strict=True)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"signals": SIGNALS[:, 1:]}, r"shape \(2, 11\), but needs one sample a row, of 12"),
        ({"signals": np.where(SIGNALS == 14, np.nan, 1)}, r"signals\[1\], entry 2: nan"),
        ({"signals": SIGNALS * 1j}, "real numbers"),
        ({"signals": np.array([{}])}, "real numbers, not object"),
        ({"other": SIGNALS}, "no array 'signals'; it holds .* 'other' of shape .2, 12."),
        ({"signals": SIGNALS, "weights": np.ones(3)}, "differ in their number of samples"),
        ({"signals": SIGNALS, "weights": np.array([1, 0])}, "0 is not a positive number"),
    ],
)
def test_wrong_arrays_are_named(tmp_path, arrays, message):
    np.savez(tmp_path / "a.npz", **{"weights": np.ones(2), **arrays})
    with pytest.raises(InputError, match=message):
        read_samples(tmp_path / "a.npz", {"signals": 12, "weights": 0}, Rules(["weights"]))


def test_a_gap_in_the_numbering_is_refused(tmp_path):
    (tmp_path / "a.csv").write_text("signal_0,signal_2\n1,2\n")
    with pytest.raises(InputError, match="no column 'signal_1'"):
        read_samples(tmp_path / "a.csv", {"signals": 0})


@pytest.mark.parametrize("name", ["out.xlsx", "out.pt", "out.tsv"])
def test_csv_is_not_written_under_another_formats_name(tmp_path, name):
    with pytest.raises(InputError, match=r"written as \.csv"):
        write_decisions(tmp_path / name, np.ones((1, 1)), ["x"], {})
    assert not list(tmp_path.iterdir())

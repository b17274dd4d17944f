import numpy as np
import pytest

from optlayers.recipes._io.samples import read_samples, write_decisions
from optlayers.recipes.errors import InputError

SIGNALS = np.arange(24.0).reshape(2, 12)


def test_numbered_columns_go_by_number_wherever_they_stand(tmp_path):
    order = sorted(range(12), key=str)
    header = ",".join(["signal_id", *(f"Signal {j + 1}" for j in order)])
    rows = np.column_stack([[7, 8], SIGNALS[:, order]])
    np.savetxt(tmp_path / "a.csv", rows, delimiter=",", header=header)
    arrays, layout = read_samples(tmp_path / "a.csv", {"signals": 0})
    np.testing.assert_array_equal(arrays["signals"], SIGNALS)
    assert layout == {"signals": 12}


def test_named_columns_go_by_the_names_of_the_first_file(tmp_path):
    (tmp_path / "a.csv").write_text("feature_wind,feature_rain\n1,2\n")
    (tmp_path / "b.csv").write_text("Feature Rain;feature_sun;FEATURE_WIND\n2;9;1\n")
    first, layout = read_samples(tmp_path / "a.csv", {"features": []})
    second, _ = read_samples(tmp_path / "b.csv", layout)
    assert layout == {"features": ["rain", "wind"]}
    assert first["features"].tolist() == second["features"].tolist() == [[2, 1]]


@pytest.mark.parametrize(
    "array",
    [SIGNALS.astype("uint8"), SIGNALS.astype(">f4"), np.asfortranarray(SIGNALS.reshape(2, 3, 4))],
)
def test_arrays_of_any_real_type_and_layout(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    np.savez_compressed(tmp_path / "a.npz", Signals=array, notes=np.array([{}]))
    for name in ("a.npy", "a.npz"):
        arrays, _ = read_samples(tmp_path / name, {"signals": 12})
        np.testing.assert_array_equal(arrays["signals"], SIGNALS, strict=True)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"signals": SIGNALS.T}, r"shape \(12, 2\), but needs one sample a row, of 12"),
        ({"signals": np.where(SIGNALS == 14, np.nan, 1)}, r"signals\[1\], entry 2: nan"),
        ({"signals": SIGNALS * 1j}, "real numbers"),
        ({"signals": np.array([{}])}, "not a NumPy file of numbers"),
        ({"other": SIGNALS}, "no array 'signals'"),
        ({"signals": SIGNALS, "weights": np.ones(3)}, "differ in their number of samples"),
        ({"signals": SIGNALS, "weights": np.array([1, 0])}, "0 is not a positive number"),
    ],
)
def test_wrong_arrays_are_named(tmp_path, arrays, message):
    np.savez(tmp_path / "a.npz", **{"weights": np.ones(2), **arrays})
    with pytest.raises(InputError, match=message):
        read_samples(tmp_path / "a.npz", {"signals": 12, "weights": 0}, positive=["weights"])


def test_a_gap_in_the_numbering_is_refused(tmp_path):
    (tmp_path / "a.csv").write_text("signal_0,signal_2\n1,2\n")
    with pytest.raises(InputError, match="no column 'signal_1'"):
        read_samples(tmp_path / "a.csv", {"signals": 0})


@pytest.mark.parametrize("name", ["out.xlsx", "out.pt", "out.tsv"])
def test_csv_is_not_written_under_another_formats_name(tmp_path, name):
    with pytest.raises(InputError, match=r"written as \.csv"):
        write_decisions(tmp_path / name, np.ones((1, 1)), ["x"])
    assert not list(tmp_path.iterdir())

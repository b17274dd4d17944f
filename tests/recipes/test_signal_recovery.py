import numpy as np
import pytest
from PIL import Image
from scipy.ndimage import gaussian_filter
from scipy.optimize import nnls

from optlayers.recipes.signal_recovery import Data
from tests.recipes.running import command, train


def test_the_papers_signal_is_recovered(tmp_path):
    result = train("signal-recovery-paper", tmp_path / "run")
    arguments = ("--input", tmp_path / "run/test.npz", "--out", tmp_path / "x.npy")
    assert command("predict", tmp_path / "run", *arguments) == 0
    assert result["before_training"] > 0.1
    np.testing.assert_allclose(np.load(tmp_path / "x.npy"), [[0.5, 0.3, 1.2, 0.8]], atol=1e-5)


def test_predict_gives_the_reported_score(tmp_path):
    random = np.random.default_rng(0)
    matrix, signals = random.uniform(size=(7, 5)), random.exponential(size=(240, 5))
    measured = random.normal(signals @ matrix.T, 0.3)
    np.savez(tmp_path / "train.npz", signals=signals[40:], measurements=measured[40:])
    np.savez(tmp_path / "test.npz", signals=signals[:40], measurements=measured[:40], matrix=matrix)
    files = [f"--data.{part}={tmp_path / part}.npz" for part in ("train", "test")]
    files.append(f"--data.matrix={tmp_path / 'test.npz'}")
    scores = train("signal-recovery", tmp_path / "run", *files, "--trainer.max_epochs", 8)["scores"]
    arguments = ("predict", tmp_path / "run", "--input", tmp_path / "test.npz")
    assert command(*arguments, "--out", tmp_path / "x.csv") == 0

    def error(recovered):
        lengths = np.linalg.norm([recovered - signals[:40], signals[:40]], axis=2)
        return np.mean(lengths[0] / lengths[1])

    written = np.loadtxt(tmp_path / "x.csv", delimiter=",", skiprows=1)
    assert scores["learned"] == pytest.approx(error(written), rel=1e-9)
    assert scores["true_matrix"] == pytest.approx(
        error([nnls(matrix, b)[0] for b in measured[:40]])
    )
    assert scores["learned"] < scores["two_stage"]
    assert command(*arguments, "--out", tmp_path / "train.npz") == 2


def test_negative_signals_are_pointed_out(tmp_path):
    np.savez(tmp_path / "a.npz", signals=[[1, -2]] * 2, measurements=[[1, 1]] * 2)
    with pytest.warns(UserWarning, match="signals go down to -2"):
        Data(source="paper").read(tmp_path / "a.npz", {"measurements": 0, "signals": 0})


def test_too_few_measurements_are_pointed_out(tmp_path):
    np.savez(tmp_path / "a.npz", signals=np.ones((9, 3)), measurements=np.ones((9, 2)))
    with pytest.warns(UserWarning, match="2 measurements are too few"):
        Data(train=tmp_path / "a.npz")


def test_samples_that_may_be_columns_are_pointed_out(tmp_path):
    np.savez(tmp_path / "a.npz", signals=np.ones((4, 50)), measurements=np.ones((4, 50)))
    with pytest.warns(UserWarning, match="read as 4 samples: if it has 50"):
        Data(train=tmp_path / "a.npz")


def test_a_folder_of_images_is_blurred(tmp_path):
    image = np.zeros((19, 21), np.uint8)
    image[9, 8:11] = 255
    for k in range(4):
        Image.fromarray(image).save(tmp_path / f"{k}.png")
    with pytest.warns(UserWarning, match="has no measurements"):
        test = Data(train=tmp_path, noise=0).sets["test"]
    blurred = gaussian_filter(image / 255, 0.8, radius=7)
    np.testing.assert_allclose(test["measurements"].reshape(19, 21), blurred, atol=1e-6)

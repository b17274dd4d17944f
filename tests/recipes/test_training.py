"""Runs that are split over processes, killed, or pointed at a folder that is taken."""

import re
import signal

import numpy as np
import pytest
import torch
from scipy.stats import sem

from optlayers.recipes import sum_rate
from optlayers.recipes._runs.folder import Run
from tests.recipes.running import checkpoint, command, metrics, train, train_in_a_new_process

# 87 samples to train on and 19 to validate on: two processes can share neither evenly.
SMALL = ("--data.samples", 125, "--data.batch_size", 16, "--trainer.max_epochs", 4)


def assert_same_result(first, second, tolerance):
    close = {"rtol": tolerance, "atol": tolerance}
    torch.testing.assert_close(*(checkpoint(o)["state_dict"] for o in (first, second)), **close)
    np.testing.assert_allclose(metrics(first)["validation"], metrics(second)["validation"], **close)
    torch.testing.assert_close(metrics(first)["scores"], metrics(second)["scores"], **close)


def test_two_processes_reach_the_weights_of_one(tmp_path):
    alone = train("sum-rate", tmp_path / "one", *SMALL)
    ddp = ("--trainer.devices", 2, "--trainer.strategy", "ddp")
    done = train_in_a_new_process("sum-rate", tmp_path / "two", *SMALL, *ddp)
    assert done.returncode == 0, done.stderr
    assert alone["scores"]["learned"] < alone["before_training"]
    assert done.stdout.count("equal_power") == 1
    assert_same_result(tmp_path / "one", tmp_path / "two", 1e-7)


def test_a_killed_run_resumes_to_the_result_of_an_unbroken_one(tmp_path, capsys):
    options = (*SMALL, "--model.method", "fenchel_young", "--model.perturbations", 2)
    train("diet", tmp_path / "whole", *options)
    out, kill = tmp_path / "killed", "--trainer.callbacks=tests.recipes.running.KillInThirdEpoch"
    killed = train_in_a_new_process("diet", out, *options, kill)
    assert killed.returncode == -signal.SIGKILL, killed.stderr
    assert checkpoint(out)["global_step"] == 10

    assert command("train", "diet", "--out", out, *options, "--seed_everything", 1) == 2
    assert "unfinished run with --seed_everything 0, not 1" in capsys.readouterr().err
    train("diet", out, *options)
    assert "Resuming" in capsys.readouterr().out
    assert_same_result(tmp_path / "whole", out, 0)


@pytest.mark.parametrize("name", ["metrics.json", "config.yaml", "model.ckpt"])
def test_a_folder_with_files_is_left_alone(tmp_path, name):
    (tmp_path / name).write_text("mine")
    assert command("train", "diet-paper", "--out", tmp_path) == 2
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {name: "mine"}


def test_a_run_that_is_still_going_is_left_alone(tmp_path, capsys):
    with Run(tmp_path, "diet", "", "").lock():
        assert command("train", "diet-paper", "--out", tmp_path) == 2
    assert "in use by another run" in capsys.readouterr().err


def test_a_finished_run_is_trained_further_into_a_new_folder(tmp_path, capsys):
    first = train("sum-rate", tmp_path / "a", *SMALL, "--trainer.max_epochs", 1)
    stored = (tmp_path / "a/model.ckpt").read_bytes()
    second = train("sum-rate", tmp_path / "b", "--from", tmp_path / "a", "--trainer.max_epochs", 2)
    assert second["before_training"] == pytest.approx(first["scores"]["learned"], rel=1e-12)
    assert second["before_training"] != first["before_training"]
    assert [step for step, _ in second["validation"]] == [0, 5, 10]
    assert (tmp_path / "a/model.ckpt").read_bytes() == stored
    assert command("train", "diet", "--from", tmp_path / "a", "--out", tmp_path / "c") == 2
    assert "a run of sum-rate, not of diet" in capsys.readouterr().err


def test_a_log_gets_a_line_an_epoch_and_a_paired_comparison(tmp_path, capsys):
    assert command("train", "sum-rate", "--out", tmp_path, *SMALL) == 0
    log = capsys.readouterr().out
    assert re.findall(r"^Epoch (\d) of 4: loss .*, validation ", log, re.M) == list("1234")
    assert log.startswith("Loading the data") and not {"\r", "\x1b"} & set(log)

    model = sum_rate.Model.restore(checkpoint(tmp_path))
    test = {name: torch.tensor(values) for name, values in np.load(tmp_path / "test.npz").items()}
    test["best"] = model.knowing_the_channel(test)
    ours, equal = model.decide(model, test), torch.full((19, 4), 0.5).double()
    leads = (model.score(equal, test) - model.score(ours, test)).numpy()
    result = metrics(tmp_path)
    assert result["lead_of_learned"]["equal_power"] == pytest.approx(leads.mean())
    assert result["paired_standard_errors"]["equal_power"] == pytest.approx(sem(leads, ddof=0))
    assert re.search("a lead over [^;]*equal power", result["verdict"])


def test_a_resumed_run_trains_its_rivals_as_an_unbroken_one_does(tmp_path):
    options = (*SMALL, "--data.links", 3, "--model.layers", 2)
    train("rayleigh", tmp_path / "whole", *options)
    fail = "--trainer.callbacks=tests.recipes.running.FailInThirdEpoch"
    assert command("train", "rayleigh", "--out", tmp_path / "cut", *options, fail) == 2
    train("rayleigh", tmp_path / "cut", *options)
    assert_same_result(tmp_path / "whole", tmp_path / "cut", 0)

import sys

import pytest
import yaml

import optlayers
from tests.recipes.running import command


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "required: COMMAND"),
        ("train soup --out run", "invalid choice: 'soup'"),
        ("train diet", "--out DIR"),
        ("train diet --out run --colour red", "--colour"),
        ("train diet --out run --backend simplex", "simplex"),
        ("train diet --out run --config absent.yaml", "absent.yaml"),
        ("train diet --out run --data.train absent.csv", "absent.csv: No such file"),
        ("train diet --out run --data.batch_size 0", "--data.batch_size must be positive"),
        ("train diet --out run --model.learning_rate -1", "--model.learning_rate must be positive"),
        ("train diet --out run --trainer.strategy magic", "magic"),
        ("train diet --out run --trainer.strategy ddp_spawn", "use --trainer.strategy ddp"),
        ("train diet --out run --trainer.devices 3", "multiple of the 3 processes"),
        ("train sum-rate --out run --data.noise [1,2]", "--data.noise must have the shape (4,)"),
        ("predict run --input a.csv --out b.csv", "run has no model.ckpt"),
        ("study nnls --foods a.csv --out run", "only the study stigler"),
        ("study stigler --foods absent.csv --out run", "absent.csv: No such file"),
    ],
)
def test_a_mistake_is_one_line(tmp_path, monkeypatch, capsys, line, message):
    monkeypatch.chdir(tmp_path)
    assert command(*line.split()) == 2
    (error,) = capsys.readouterr().err.splitlines()
    assert message in error
    assert not list(tmp_path.glob("run/*"))


def test_a_missing_extra_is_one_line(monkeypatch, capsys):
    monkeypatch.delitem(sys.modules, "optlayers.recipes._runs.folder", raising=False)
    monkeypatch.setitem(sys.modules, "lightning", None)
    assert command("predict", "run", "--input", "a.csv", "--out", "b.csv") == 2
    assert 'pip install "optlayers[recipes]"' in capsys.readouterr().err


def test_options_override_a_config_which_overrides_the_defaults(tmp_path, capsys):
    (tmp_path / "mine.yaml").write_text("data: {blur: 2, noise: 0.3}")
    options = ("--config", tmp_path / "mine.yaml", "--data.noise", 0.4, "--backend", "unrolled")
    with pytest.raises(SystemExit, match="0"):
        command("train", "signal-recovery", *options, "--print_config")
    config = yaml.safe_load(capsys.readouterr().out)
    assert [config["data"][name] for name in ("blur", "noise", "batch_size")] == [2, 0.4, 64]
    assert config["model"]["backend"] == "unrolled"


def test_version(capsys):
    from optlayers.recipes.command import main

    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"optlayers {optlayers.__version__}\n"


def test_the_help_starts_with_the_recipes_own_options(capsys):
    with pytest.raises(SystemExit, match="0"):
        command("train", "minimum-rates", "--help")
    lines = capsys.readouterr().out.splitlines()
    assert "--data.minimum_rate" in "".join(lines[:12])
    assert "--trainer" not in "".join(lines[:40])

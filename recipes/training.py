"""`optlayers train`: parse the options, fit or resume, and report."""

import glob
import logging
import sys
import warnings
from argparse import ArgumentError, ArgumentParser
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.utilities import disable_possible_user_warnings

from ._runs.comparison import compare
from ._runs.epoch_lines import EpochLines
from ._runs.folder import CONFIG, Run, read_checkpoint
from ._runs.progress import working
from ._runs.results import report
from .errors import InputError, warn
from .examples import Examples
from .recipe import Backend, Recipe

TRAINER_DEFAULTS = {
    "accelerator": "cpu",
    "devices": 1,
    "precision": "64-true",
    "max_epochs": 10,
    "logger": False,
    "enable_model_summary": False,
    "num_sanity_val_steps": 0,
    "use_distributed_sampler": False,
}


class RecipeCLI(LightningCLI):
    def add_default_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        # A number, never "choose one": every process and every resume must see the same data.
        about = "Decides the data, its split and its order."
        parser.add_argument("--seed_everything", type=int, default=0, help=about)

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        about = "A new folder for the results, or that of a killed run to resume."
        parser.add_argument("--out", type=str, metavar="DIR", help=about)
        about = "A run to train further: its options are the defaults, and its weights the start."
        parser.add_argument("--from", type=str | None, metavar="DIR", help=about)
        about = "Short for --model.backend."
        parser.add_argument(
            "--backend", dest="model.backend", type=Backend, default="auto", help=about
        )
        parser.link_arguments("seed_everything", "data.seed")
        parser.link_arguments("data.instance", "model.instance", apply_on="instantiate")

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        if {"-h", "--help"} & set(args):
            _own_options_first(parser)
        self.config = parser.parse_args(args)
        if not (out := self.config.pop("out")):
            raise InputError("give a folder for the results: --out DIR")
        self.out = Path(out)
        self.talks = self.config["trainer.enable_progress_bar"] is not False

    def instantiate_classes(self) -> None:
        with working("Loading the data", self.talks):
            super().instantiate_classes()

    def instantiate_trainer(self, **kwargs: Any) -> Any:
        config = self.parser.dump(self.config, skip_unset=False)
        self.run = Run(self.out, self.model.name, config, self.datamodule.digest)
        callbacks: list[Any] = [self.run]
        given = self.config_init["trainer.callbacks"] or []
        given = given if isinstance(given, list) else [given]
        has_bar = any(isinstance(callback, ProgressBar) for callback in given)
        if self.talks and not has_bar and not sys.stdout.isatty():
            callbacks.append(EpochLines())
        self.trainer_defaults = {**self.trainer_defaults, "callbacks": callbacks}
        return super().instantiate_trainer(**kwargs)


def train(
    model: type[Recipe],
    data: type[Examples],
    arguments: Sequence[str],
    configs: Sequence[Path] = (),
) -> None:
    """Train a recipe with the options in `arguments`, which override those in `configs`."""
    _quieten_lightning()
    try:
        configs = [*configs, *_earlier_config(model, arguments)]
        cli = RecipeCLI(
            model,
            data,
            args=list(arguments),
            run=False,
            trainer_defaults=TRAINER_DEFAULTS,
            save_config_callback=None,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
            parser_kwargs={
                "prog": f"optlayers train {model.name}",
                "usage": "%(prog)s --out DIR [options]",
                "description": model.title,
                "default_config_files": [glob.escape(str(path)) for path in configs],
                "exit_on_error": False,
            },
        )
    except (ArgumentError, MisconfigurationException, ValueError) as error:
        raise InputError(str(error)) from error
    # Spawned processes would keep the best weights to themselves.
    if getattr(cli.trainer.strategy, "_start_method", "popen") != "popen":
        raise InputError("a recipe cannot spawn or fork its processes: use --trainer.strategy ddp")
    cli.datamodule.check_shares(cli.trainer.world_size)
    checkpoint = cli.run.resume_from()
    with cli.run.lock() if cli.trainer.is_global_zero else nullcontext():
        try:
            _fit(cli, checkpoint)
        except MisconfigurationException as error:
            raise InputError(str(error)) from error


def _fit(cli: RecipeCLI, checkpoint: Path | None) -> None:
    model, data, trainer = cli.model, cli.datamodule, cli.trainer
    earlier = _earlier_run(type(model), cli.config["from"]) if cli.config["from"] else None
    if earlier and earlier["optlayers"]["data"] != data.digest:
        warn(
            f"{cli.config['from']} had other data or another split: if it was trained on samples "
            "that are now held out, their scores are too good"
        )
    with working("Fitting the first weights (a first run also compiles the solver)", cli.talks):
        model.begin(data, earlier)
        before = model.shown(model.evaluate(model, data.sets["test"]))
    trainer.print(f"Held-out {model.score_name} before training: {before:.4g}")
    if checkpoint:
        trainer.print(f"Resuming from {checkpoint}")
    trainer.fit(model.train(), datamodule=data, ckpt_path=checkpoint, weights_only=True)

    model.cpu().double().eval()
    if model.history[-1][0] != trainer.global_step:
        model.record(trainer.global_step, model.evaluate(model, data.sets["validation"]))
    model.load_state_dict(model.best_weights)
    cli.run.save(trainer)
    if trainer.is_global_zero:
        with working("Fitting and scoring the rivals", cli.talks):
            torch.manual_seed(data.seed)  # for the rivals' first weights, whatever ran before
            outcomes = compare(model, model.baselines(data), data.sets["test"])
        report(model, data.sets["test"], outcomes, cli.run, before)


def _earlier_run(model: type[Recipe], folder: str) -> dict[str, Any]:
    checkpoint = read_checkpoint(Path(folder))
    if (name := checkpoint["optlayers"]["recipe"]) != model.name:
        raise InputError(f"{folder} is a run of {name}, not of {model.name}")
    return checkpoint


def _earlier_config(model: type[Recipe], arguments: Sequence[str]) -> list[Path]:
    """The options of the run in `--from`, which must be known before the others are parsed."""
    parser = ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    parser.add_argument("--from", dest="folder")
    if (folder := parser.parse_known_args(arguments)[0].folder) is None:
        return []
    _earlier_run(model, folder)
    if not (Path(folder) / CONFIG).is_file():
        raise InputError(f"--from needs the folder of a run, with its {CONFIG}, not {folder}")
    return [Path(folder) / CONFIG]


def _own_options_first(parser: LightningArgumentParser) -> None:
    """In the help: the data, the model, the run, and last the dozens of Lightning's trainer."""

    def place(group: Any) -> int:
        names = {action.dest.partition(".")[0] for action in group._group_actions}
        ranks = {"out": 2, "data": 0, "model": 1, "trainer": 3}
        return next((rank for name, rank in ranks.items() if name in names), 4)

    parser._action_groups = sorted(parser._action_groups, key=place)


def _quieten_lightning() -> None:
    """Leave out its banners, its own deprecations, and advice that does not fit data in memory."""
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    disable_possible_user_warnings()
    warnings.filterwarnings("ignore", module="lightning", category=FutureWarning)
    warnings.filterwarnings("ignore", message=r"(?s).*(Jsonargparse|instantiate_classes)")

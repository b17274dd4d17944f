"""`optlayers train`: parse the options, fit or resume, and report."""

import glob
import logging
import warnings
from argparse import ArgumentError
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.utilities import disable_possible_user_warnings

from ._runs.folder import Run
from ._runs.results import report
from .errors import InputError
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
        about = "Short for --model.backend."
        parser.add_argument(
            "--backend", dest="model.backend", type=Backend, default="auto", help=about
        )
        parser.link_arguments("seed_everything", "data.seed")
        parser.link_arguments("data.instance", "model.instance", apply_on="instantiate")

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        self.config = parser.parse_args(args)
        if not (out := self.config.pop("out")):
            raise InputError("give a folder for the results: --out DIR")
        self.out = Path(out)

    def instantiate_trainer(self, **kwargs: Any) -> Any:
        config = self.parser.dump(self.config, skip_unset=False)
        self.run = Run(self.out, self.model.name, config, self.datamodule.digest)
        self.trainer_defaults = {**self.trainer_defaults, "callbacks": [self.run]}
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
    model.begin(data)
    before = model.evaluate(model, data.sets["test"])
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
        report(model, data, cli.run, before)


def _quieten_lightning() -> None:
    """Leave out its banners, its own deprecations, and advice that does not fit data in memory."""
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    disable_possible_user_warnings()
    warnings.filterwarnings("ignore", module="lightning", category=FutureWarning)
    warnings.filterwarnings("ignore", message=r"(?s).*(Jsonargparse|instantiate_classes)")

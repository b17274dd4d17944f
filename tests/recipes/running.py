"""Ways to run the command, for the tests of the recipes."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import torch
from lightning import Callback

from optlayers.recipes.command import main

QUIET = ("--trainer.enable_progress_bar", "false")


def command(*arguments):
    return main([str(argument) for argument in arguments])


def train(name, out, *options):
    assert command("train", name, "--out", out, *QUIET, *options) == 0
    return metrics(out)


def train_in_a_new_process(name, out, *options):
    arguments = map(str, ["train", name, "--out", out, *QUIET, *options])
    loopback = {
        "MASTER_ADDR": "127.0.0.1",
        "GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0",
    }
    return subprocess.run(
        [sys.executable, "-m", "optlayers.recipes.command", *arguments],
        cwd=Path(__file__).parents[2],
        env=os.environ | loopback,
        capture_output=True,
        text=True,
        timeout=600,
    )


def metrics(out):
    return json.loads((out / "metrics.json").read_text())


def checkpoint(out):
    return torch.load(out / "model.ckpt", weights_only=True)


class KillInThirdEpoch(Callback):
    def on_train_batch_end(self, trainer, *_):
        if trainer.current_epoch == 2:
            os.kill(os.getpid(), signal.SIGKILL)


class FailInThirdEpoch(Callback):
    def on_train_batch_end(self, trainer, *_):
        if trainer.current_epoch == 2:
            raise OSError("the disk is full")

"""`optlayers gradcheck FILE.py:NAME`: check the gradients of a layer that a user's file builds."""

import argparse
import runpy
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

from optlayers import gradcheck

from .errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "target",
        metavar="FILE.py:NAME",
        help="a function without arguments that returns a layer and its inputs",
    )
    parser.add_argument("--tolerance", type=float, default=1e-3, help="relative error that passes")
    parser.add_argument("--accuracy", type=float, help="relative error of the outputs")
    parser.add_argument("--every-entry", action="store_true", help="check each entry by itself")
    parser.add_argument("--order", type=int, choices=(1, 2), default=1, help="of the derivatives")
    parser.add_argument("--backends", nargs="+", default=(), metavar="NAME", help="to compare")
    parser.add_argument("--seed", type=int, default=0, help="of the random directions")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the error against the step")


def run(options: argparse.Namespace) -> int:
    """Print the report. The exit code is 0 if it is ok, and 1 if not."""
    names = ("tolerance", "accuracy", "every_entry", "order", "backends", "seed")
    try:
        function, inputs = _unpack(_load(options.target)(), options.target)
        report = gradcheck(function, inputs, **{name: getattr(options, name) for name in names})
        print(report)
        if options.plot:
            report.plot(options.plot)
    except InputError:
        raise
    except Exception as error:  # the user's own code runs here, and may raise anything
        raise InputError(_describe(error, options.target)) from error
    return 0 if report.ok else 1


def _load(target: str) -> Callable[[], Any]:
    file, _, name = target.rpartition(":")
    if not file or not name.isidentifier():
        raise InputError(f"expected FILE.py:NAME, not {target!r}.")
    if not Path(file).is_file():
        raise InputError(f"there is no file {file}.")
    sys.path.insert(0, str(Path(file).resolve().parent))  # it imports as it would as a script
    found = runpy.run_path(file, run_name=Path(file).stem).get(name)
    if not callable(found):
        raise InputError(f"{file} defines no function {name}.")
    return found


def _unpack(result: Any, target: str) -> tuple[Callable, tuple]:
    """Take (layer, inputs) as well as (layer, *inputs)."""
    match result:
        case [function, [*inputs]] | [function, *inputs] if callable(function):
            return function, tuple(inputs)
    raise InputError(f"{target} must return a layer and its inputs, as in `return layer, (A, b)`.")


def _describe(error: Exception, target: str) -> str:
    """The error, and the last line of the user's file that it passed through."""
    file = target.rpartition(":")[0]
    lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == file]
    return (f"{file}, line {lines[-1]}: " if lines else "") + f"{type(error).__name__}: {error}"

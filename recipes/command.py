"""The `optlayers` command. Each sub-command imports what it needs only when it runs."""

import argparse
import io
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any, NoReturn

from optlayers import SolveError, __version__

from .errors import InputError

RECIPES = ("signal-recovery", "diet", "sum-rate", "ecg", "rayleigh", "minimum-rates")
STUDIES = ("stigler", "nnls", "landing", "verification", "power-flow", "laplacian")
EXTRA = {
    "charset_normalizer",
    "filelock",
    "h5py",
    "jsonargparse",
    "lightning",
    "matplotlib",
    "pandas",
    "PIL",
    "python_calamine",
    "sklearn",
    "yaml",
}


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def train(arguments: Sequence[str]) -> int:
    """Train a recipe and compare it with its baselines."""
    parser = Parser(
        prog="optlayers train",
        usage="%(prog)s NAME --out DIR [options]",
        description=train.__doc__,
        epilog="`optlayers train NAME --help` lists the options.",
    )
    configs = Path(import_module("optlayers.configs").__path__[0])
    names = [*RECIPES, *sorted(path.stem for path in configs.glob("*-paper.yaml"))]
    parser.add_argument("name", choices=names, metavar="NAME", help=", ".join(names))
    name = parser.parse_args(arguments[:1]).name
    base = name.removesuffix("-paper")
    recipe = _module(base)
    defaults = [configs / f"{stem}.yaml" for stem in dict.fromkeys([base, name])]
    _module("training").train(recipe.Model, recipe.Data, arguments[1:], defaults)
    return 0


def predict(arguments: Sequence[str]) -> int:
    """Apply a trained recipe to a file, and write its decisions."""
    parser = Parser(prog="optlayers predict", description=predict.__doc__)
    parser.add_argument("run", type=Path, metavar="DIR", help="the folder of a training run")
    files = {
        "--input": "the samples: CSV, xlsx, .npy, .npz, .mat or a folder of images",
        "--out": "a new file for the decisions: CSV, .npy or .npz",
    }
    for option, about in files.items():
        parser.add_argument(option, type=Path, required=True, metavar="FILE", help=about)
    options = parser.parse_args(arguments)
    if options.out.exists():
        raise InputError(f"{options.out} already exists and is never overwritten")
    checkpoint = _module("_runs.folder").read_checkpoint(options.run)
    if (name := checkpoint["optlayers"]["recipe"]) not in RECIPES:
        raise InputError(f"{options.run} was trained by {name!r}, which is not a built-in recipe")
    with _module("_runs.progress").working(f"Deciding for {options.input}"):
        count = _module(name).Model.restore(checkpoint).predict_file(options.input, options.out)
    print(f"Wrote the decisions for {count} samples to {options.out}")
    return 0


def study(arguments: Sequence[str]) -> int:
    """Run a case study: print its table and draw report.png."""
    parser = Parser(prog="optlayers study", description=study.__doc__)
    parser.add_argument("name", choices=STUDIES, metavar="NAME", help=", ".join(STUDIES))
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="a new folder")
    for table in ("foods", "requirements"):
        about = f"for stigler: a table of {table} in place of Stigler's"
        parser.add_argument(f"--{table}", type=Path, metavar="FILE", help=about)
    options = vars(parser.parse_args(arguments))
    name, out = options.pop("name"), options.pop("out")
    files = {table: path for table, path in options.items() if path}
    if files and name != "stigler":
        parser.error("only the study stigler takes --foods and --requirements")
    folder = _module("_runs.plots").new_folder(out)
    with _module("_runs.progress").working(f"Running the study {name}"):
        _module(f"studies.{name}").run(folder, **files)
    print(f"Wrote {out / 'report.png'}")
    return 0


def gradcheck(arguments: Sequence[str]) -> int:
    """Check the gradients of a layer against finite differences."""
    command = _module("gradcheck_command")
    parser = Parser(prog="optlayers gradcheck", description=gradcheck.__doc__)
    command.add_arguments(parser)
    return command.run(parser.parse_args(arguments))


COMMANDS = {command.__name__: command for command in (train, predict, study, gradcheck)}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a sub-command. A user's mistake is one line on standard error, and exit status 2."""
    arguments = sys.argv[1:] if arguments is None else arguments
    parser = Parser(
        prog="optlayers",
        usage="%(prog)s COMMAND ...",
        epilog="\n".join(f"  {name:11}{command.__doc__}" for name, command in COMMANDS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("command", choices=COMMANDS, metavar="COMMAND", help="one of those below")
    parser.add_argument("--version", action="version", version=f"optlayers {__version__}")
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A food's name may not fit the locale, and a log file should get each line as it comes.
        sys.stdout.reconfigure(errors="backslashreplace", line_buffering=True)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return COMMANDS[parser.parse_args(arguments[:1]).command](arguments[1:])
    except (InputError, SolveError) as error:
        _say("error", error)
    except OSError as error:
        _say("error", f"{error.filename}: {error.strerror}" if error.filename else error)
    except ModuleNotFoundError as error:
        if (missing := str(error.name).partition(".")[0]) not in EXTRA:
            raise
        _say("error", f'this command needs {missing}: pip install "optlayers[recipes]"')
    except KeyboardInterrupt:
        return 130
    return 2


def _module(name: str) -> Any:
    return import_module(f"optlayers.recipes.{name.replace('-', '_')}")


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    _say("warning", message)


def _say(kind: str, message: object) -> None:
    print(f"optlayers: {kind}:", *str(message).split(), file=sys.stderr)


if __name__ == "__main__":
    sys.exit(main())

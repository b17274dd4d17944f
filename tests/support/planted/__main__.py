"""Tally a backend's verdicts on planted problems; exit with 1 if any is wrong."""

import argparse
import functools
import importlib
import math
import sys

from optlayers.settings import PDHG
from tests.support.planted import FAULTS, SAMPLES, disturbed, tally, through_engine, through_layer

ENGINES = {"KernelEngine": "kernels", "TorchEngine": "pytorch"}


def solver(name):
    if name not in ENGINES:
        return functools.partial(through_layer, backend=name)
    engine = getattr(importlib.import_module(f"optlayers._engines.{ENGINES[name]}.engine"), name)
    return functools.partial(through_engine, make_engine=lambda pattern: engine(pattern, PDHG()))


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.support.planted", description=__doc__)
    parser.add_argument("--count", type=int, default=1000, help=f"problems, {SAMPLES} to a seed")
    parser.add_argument("--seed", type=int, default=0, help="the first seed")
    parser.add_argument("--backend", default="auto", help=f"or an engine: {', '.join(ENGINES)}")
    parser.add_argument("--disturbed", action="store_true", help="add noise, and change the units")
    options = parser.parse_args()
    seeds = range(options.seed, options.seed + math.ceil(options.count / SAMPLES))
    if options.disturbed:
        counts = disturbed.tally(seeds, options.backend)
    else:
        counts = tally(solver(options.backend), seeds)
    verdicts = ("right", "gradient warned of", "undecided", "refused", *FAULTS)
    print(", ".join(f"{counts[verdict]} {verdict}" for verdict in verdicts))
    return int(any(counts[fault] for fault in FAULTS))


if __name__ == "__main__":
    sys.exit(main())

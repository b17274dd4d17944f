"""What every test starts from."""

import os

import pytest
import torch

os.environ.setdefault("MPLBACKEND", "Agg")


def pytest_configure(config):
    # A test that expects one of these says so; anywhere else it is a fault.
    for name in ("GradientWarning", "SolveWarning"):
        config.addinivalue_line("filterwarnings", f"error::optlayers.{name}")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)

"""The error that the command reports in one line, and the wording of its messages."""

import math
import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """A mistake in a user's option or file, with a message that says how to mend it."""


def check_positive(group: str, or_zero: bool = False, **options: float) -> None:
    """Refuse any of the options `--group.name` that is not a positive, finite number."""
    for name, value in options.items():
        if not (0 < value < math.inf or (or_zero and value == 0)):
            wanted = "zero or positive" if or_zero else "positive"
            raise InputError(f"--{group}.{name} must be {wanted}, not {value}")


def warn(message: str) -> None:
    warnings.warn(message, stacklevel=3)


def listing(items: Iterable[object], most: int = 30) -> str:
    """Names or row numbers for a message, with a count of those that it has no room for."""
    shown = [repr(item) if isinstance(item, str) else str(item) for item in items]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest

"""The error that the command reports in one line."""

import math


class InputError(ValueError):
    """A mistake in a user's option or file, with a message that says how to mend it."""


def check_positive(group: str, or_zero: bool = False, **options: float) -> None:
    """Refuse any of the options `--group.name` that is not a positive, finite number."""
    for name, value in options.items():
        if not (0 < value < math.inf or (or_zero and value == 0)):
            wanted = "zero or positive" if or_zero else "positive"
            raise InputError(f"--{group}.{name} must be {wanted}, not {value}")

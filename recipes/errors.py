"""The error that the command reports in one line."""


class InputError(ValueError):
    """A mistake in a user's option or file, with a message that says how to mend it."""

"""The one error that bad input raises."""


class InputError(ValueError):
    """Bad input. The message names the cause and the fix, and needs no traceback."""

"""The one error that bad input raises, and the one warning."""


class InputError(ValueError):
    """Bad input. The message names the cause and the fix, and needs no traceback."""


class Note(UserWarning):
    """The work goes on, but not as the user may think. The command line prints these."""

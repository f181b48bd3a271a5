"""The errors and the warning that need no traceback."""


class InputError(ValueError):
    """Bad input. The message names the cause and the fix, and needs no traceback."""


class Note(UserWarning):
    """The work goes on, but not as the user may think. The command line prints these."""


class PeerLost(RuntimeError):
    """Another process died, or did not answer in time."""

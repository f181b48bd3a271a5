"""The errors and the warning that need no traceback, and a test that checks of input share."""

from numbers import Integral


def is_whole(value: object, least: int) -> bool:
    """Whether it is an integer of `least` or more. True and False are not."""
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least


class InputError(ValueError):
    """Bad input. The message names the cause and the fix, and needs no traceback."""


class Note(UserWarning):
    """The work goes on, but not as the user may think. The command line prints these."""


class PeerLost(RuntimeError):
    """Another process died, or did not answer in time."""

"""Process-wide settings that make rounds faster. Only the harness makes them, never the library."""

import ctypes
import os
import sys

import torch

_ALL_THREADS = torch.get_num_threads()
_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_MXFAST = -1, -4, 1


def suit_machine(numbers: int) -> None:
    """Prepare for rounds that work on about this many numbers."""
    # Waking a second thread costs more than it saves on small tensors.
    torch.set_num_threads(_ALL_THREADS if numbers > 1 << 16 else 1)
    if sys.platform == "linux" and "MALLOC_TRIM_THRESHOLD_" not in os.environ:
        # By default glibc hands large freed blocks back, and the next round faults them in again.
        mallopt = getattr(ctypes.CDLL(None), "mallopt", lambda *_: None)
        mallopt(_M_TRIM_THRESHOLD, 1 << 30)
        mallopt(_M_MMAP_MAX, 0)
        mallopt(_M_MXFAST, 0)  # Its lists of tiny blocks are merged anew for each tensor.

"""Process-wide settings that make rounds faster. Only the runner makes them, never the library."""

import ctypes
import sys

import psutil
import torch

_ALL_THREADS = torch.get_num_threads()
_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_MXFAST = -1, -4, 1


def _glibc(function: str, *arguments: int) -> None:
    """Call a function of glibc's allocator, where that is the allocator."""
    if sys.platform == "linux" and hasattr(library := ctypes.CDLL(None), function):
        getattr(library, function)(*arguments)


class Machine:
    """Threads and heap, set for rounds that work on about this many `numbers`."""

    def __init__(self, numbers: int, compiled: bool) -> None:
        # Waking a second thread costs more than it saves on small tensors. A tape, whose NumPy
        # calls use one thread, would also move each tensor back and forth between the cores.
        torch.set_num_threads(_ALL_THREADS if numbers > 1 << (16 if compiled else 18) else 1)
        # By default glibc hands large freed blocks back, and the next round faults them in again.
        _glibc("mallopt", _M_TRIM_THRESHOLD, 1 << 30)
        _glibc("mallopt", _M_MMAP_MAX, 0)
        _glibc("mallopt", _M_MXFAST, 0)  # Its lists of tiny blocks are merged anew for each tensor.
        self._large = numbers > 1 << 22
        self._usual: int | None = None  # What one round leaves held, where there are no gaps.

    def tidy(self) -> None:
        """Before a round, hand back the gaps among the kept blocks once they have added up."""
        if self._usual is None:
            self._usual = 0
        elif self._large:
            held = psutil.Process().memory_info().rss
            self._usual = self._usual or held
            if held > 1.3 * self._usual:
                self.release()

    def release(self) -> None:
        """Hand back all freed blocks. Python's own objects cannot reuse them."""
        _glibc("malloc_trim", 0)

"""Which delivery ratios are possible, whatever kind of file they come from."""

import numpy as np
from numpy.typing import NDArray

from dopd_torch.readers.messages import counted

# Packets that arrive twice push a measured ratio a little over 1.
MAX_CLIPPED_PDR = 1.1


def is_possible(pdr: NDArray[np.float64]) -> NDArray[np.bool_]:
    return (pdr >= 0) & (pdr <= MAX_CLIPPED_PDR)


def are_few(faults: int, total: int) -> bool:
    """A few faults are slips, and are skipped. Many mean that the file is being misread."""
    return faults <= total / 10 or (faults == 1 and total >= 5)


def clipped(pdr: NDArray[np.float64], notes: list[str]) -> NDArray[np.float64]:
    """Possible ratios brought into [0, 1], with a note if their scale is in doubt."""
    if above := (pdr > 1).sum():
        notes.append(f"Clipped {counted(above, 'pdr value')} to 1 (largest: {pdr.max():g}).")
    if 0 < pdr.max(initial=0) <= MAX_CLIPPED_PDR / 100:
        notes.append(
            f"Took the best link to deliver only {pdr.max() * 100:g}% of its packets; "
            f"if {pdr.max() * 1e4:g}% is meant, multiply every pdr by 100."
        )
    return pdr.clip(0, 1)

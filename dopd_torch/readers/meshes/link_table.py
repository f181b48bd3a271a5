"""What every file of links is read into, and which delivery ratios it may hold."""

from dataclasses import dataclass, field
from typing import Any

from dopd_torch.readers.messages import counted
from dopd_torch.readers.tables.table import Floats, Integers

# Packets that arrive twice push a measured ratio a little over 1.
MAX_PDR = 1.1


@dataclass(frozen=True)
class LinkTable:
    """One entry for each measurement; a link that was measured often has many."""

    ids: list[str]
    src: Integers  # index into ids
    dst: Integers
    pdr: Floats  # in [0, 1]
    time: Floats | None  # seconds since the earliest row
    notes: list[str]
    gateways: list[str] = field(default_factory=list)  # marked so, ends of tunnels, or uplinks
    # [len(ids), 2]: longitude and latitude, or the file's own x and y; NaN where unknown
    position: Floats | None = None
    hostnames: dict[str, str] = field(default_factory=dict)  # by id, where the file has one
    offline: list[str] = field(default_factory=list)


def is_possible(pdr: Any) -> Any:
    """For one ratio, or for each of an array."""
    return (pdr >= 0) & (pdr <= MAX_PDR)


def are_few(faults: int, total: int) -> bool:
    """A few faults are slips, and are skipped. Many mean that the file is being misread."""
    return faults <= total / 10 or (faults == 1 and total >= 5)


def clipped(pdr: Floats, notes: list[str]) -> Floats:
    """Possible ratios brought into [0, 1], with a note if their scale is in doubt."""
    if above := (pdr > 1).sum():
        notes.append(f"Clipped {counted(above, 'pdr value')} to 1 (largest: {pdr.max():g}).")
    if 0 < pdr.max(initial=0) <= MAX_PDR / 100:
        notes.append(
            f"Took the best link to deliver only {pdr.max() * 100:g}% of its packets; "
            f"if {pdr.max() * 1e4:g}% is meant, multiply every pdr by 100."
        )
    return pdr.clip(0, 1)

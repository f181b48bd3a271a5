"""What a vehicle knows: its own plug and need, its share of the feeder, and the prices it paid."""

from torch import Tensor

from dopd_torch.rows import Rows
from dopd_torch.sets import FixedSumBox


def plans(own: Rows) -> FixedSumBox:
    """The kW in each slot with which the vehicle gets just what it needs."""
    return FixedSumBox(0.0, own["power"], own["need"])


def bill(x: Tensor, price: Tensor) -> Tensor:
    return (price * x).sum(1)


def overload(x: Tensor, feeder_kw: float) -> Tensor:
    return x - feeder_kw

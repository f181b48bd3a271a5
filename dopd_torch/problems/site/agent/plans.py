"""The set of a charger's plans."""

from dataclasses import dataclass

from torch import Tensor

from dopd_torch.sets.capped_sum import shift_in_box


@dataclass(eq=False)
class Plans:
    """x = least + z, where 0 <= z <= most and weights . z <= total.

    An idle charger's set is a point. It reports a diameter of `least_width`, so that an algorithm
    that takes its scale from the set can move as soon as a car comes.
    """

    least: Tensor
    most: Tensor
    weights: Tensor
    total: Tensor
    least_width: float

    def __call__(self, x: Tensor) -> Tensor:
        # The sum is a cap, so x is only ever shifted down, and corners above 0 count as 0.
        scaled = ((x - self.least) / self.weights).relu()
        leaves = -(scaled - self.most / self.weights).relu()
        shift = shift_in_box(-scaled, leaves, self.weights.square(), self.total)
        return ((scaled + shift).relu() * self.weights).minimum(self.most) + self.least

    def diameter(self, x: Tensor) -> Tensor:
        width = self.most.norm(dim=1).minimum(2**0.5 * self.total[:, 0])
        return width.clamp(min=self.least_width).to(x)

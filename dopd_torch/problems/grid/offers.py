"""The units' costs, with a variable for each straight piece, so that no cost has a kink."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval

from dopd_torch.readers.matpower.case import stack_padded
from dopd_torch.readers.matpower.costs import Cost
from dopd_torch.readers.matpower.power_grid import Floats


@dataclass(frozen=True)
class Offers:
    """A unit gives starts[0] + sum(pieces), and costs polynomial(output) + slopes . pieces.

    Piece k holds the output from `starts[k]` on, up to `widths[k]` of it. The last has no end, and
    padding has no width.
    """

    polynomial: Floats  # [units, powers], ascending
    slopes: Floats  # [units, pieces], as are the next two
    starts: Floats
    widths: Floats

    @classmethod
    def of(cls, costs: list[Cost], origins: Floats) -> "Offers":
        """The first pieces start at `origins`, which are at or below any output."""
        each = zip(*map(_pieces, costs, origins), strict=True)
        polynomial, *others = (list(rows) for rows in each)
        return cls(stack_padded(polynomial, least_width=3), *map(stack_padded, others))

    def pieces(self, output: Floats) -> Floats:
        """The cheapest way to give this output."""
        return np.clip(output[:, None] - self.starts, 0, self.widths)

    def marginal(self, output: Floats) -> Floats:
        """Each unit's cost of its last MW."""
        begun = self.pieces(output) > 0
        begun[:, 0] = True
        straight = np.where(begun, self.slopes, -np.inf).max(axis=1)
        return straight + polyval(output, polyder(self.polynomial.T), tensor=False)

    def cost(self, output: Floats) -> float:
        curved = polyval(output, self.polynomial.T, tensor=False)
        return float(curved.sum() + (self.slopes * self.pieces(output)).sum())


def _pieces(cost: Cost, origin: float) -> tuple[Floats, ...]:
    polynomial, slopes, breaks = cost.polynomial, np.zeros(1), np.zeros(0)
    if len(cost.slopes):
        # Pieces that rounding alone tells apart are one.
        steepest = np.maximum.accumulate(cost.slopes)
        kept = np.append(True, np.diff(steepest) > 1e-9 * np.abs(steepest[1:]))
        slopes, intercepts = cost.slopes[kept], cost.intercepts[kept]
        polynomial = intercepts[:1] + slopes[0] * origin
        breaks = np.maximum.accumulate(-np.diff(intercepts) / np.diff(slopes)).clip(origin)
    starts = np.append(origin, breaks)
    return polynomial, slopes, starts, np.append(breaks, np.inf) - starts

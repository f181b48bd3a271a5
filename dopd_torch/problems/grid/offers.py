"""The units' costs, with a variable for each straight piece, so that no cost has a kink."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polyval

from dopd_torch.readers.costs import Cost
from dopd_torch.readers.matpower import stack_padded
from dopd_torch.readers.power_grid import Floats, Units


@dataclass(frozen=True)
class Offers:
    """A unit's output is the sum of its pieces, and it costs polynomial(output) + slopes . pieces.

    Piece k holds the output between `starts[k]` and `starts[k] + widths[k]`. The first starts at 0,
    and reaches below it too; the last has no end. Padding has no width.
    """

    polynomial: Floats  # [units, powers], ascending
    slopes: Floats  # [units, pieces], as are the next three
    starts: Floats
    floors: Floats
    widths: Floats

    @classmethod
    def of(cls, units: Units) -> "Offers":
        each = zip(*map(_pieces, units.costs), strict=True)
        polynomial, *others = (list(rows) for rows in each)
        return cls(stack_padded(polynomial, least_width=3), *map(stack_padded, others))

    def pieces(self, output: Floats) -> Floats:
        """The cheapest way to give this output."""
        return np.clip(output[:, None] - self.starts, self.floors, self.widths)

    def cost(self, output: Floats) -> float:
        curved = polyval(output, self.polynomial.T, tensor=False)
        return float(curved.sum() + (self.slopes * self.pieces(output)).sum())


def _pieces(cost: Cost) -> tuple[Floats, ...]:
    polynomial, slopes, breaks = cost.polynomial, np.zeros(1), np.zeros(0)
    if len(cost.slopes):
        # Pieces that rounding alone tells apart are one.
        steepest = np.maximum.accumulate(cost.slopes)
        kept = np.append(True, np.diff(steepest) > 1e-9 * np.abs(steepest[1:]))
        slopes, intercepts = cost.slopes[kept], cost.intercepts[kept]
        polynomial = intercepts[:1]
        breaks = np.maximum.accumulate(-np.diff(intercepts) / np.diff(slopes))
    starts = np.append(0.0, breaks)
    floors = np.append(-np.inf, np.zeros_like(breaks))
    return polynomial, slopes, starts, floors, np.append(breaks, np.inf) - starts

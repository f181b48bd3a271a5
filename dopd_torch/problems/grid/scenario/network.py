"""The DC power flow: which buses hang together, and what an injection does to the lines."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from dopd_torch.errors import InputError
from dopd_torch.problems.base import Floats, Integers
from dopd_torch.readers.matpower.power_grid import PowerGrid

_WAYS = np.array([1.0, -1.0])


class DcNetwork:
    """What an island's injections leave over is taken up by its units, in proportion to `weight`.

    A balanced dispatch has the same flows as with one slack bus. But with one, the rows of lines
    near it would be nearly parallel to the balance, and their prices would settle slowly.

    Each line has a limit each way. They are numbered as in `lines.limit.ravel()`.
    """

    def __init__(self, grid: PowerGrid, weight: Floats) -> None:
        self.grid, lines, size = grid, grid.lines, len(grid.buses.number)
        count = len(lines.row)
        places = np.tile(np.arange(count), 2), lines.ends.ravel()
        incidence = sparse.csr_array((np.repeat([1.0, -1.0], count), places), (count, size))
        part = connected_components(incidence.T @ incidence, directed=False)[1]
        # [islands, buses]. A part without a unit has no balance to keep, and must have no load.
        self.islands = np.unique(part[grid.sites])[:, None] == part
        self.supplied = self.islands.any(axis=0)  # The buses that some unit reaches.
        self._refuse_unsupplied(part)
        # One bus of each part has the angle 0. The angles of the others are solved for.
        self._free = np.setdiff1d(np.arange(size), np.unique(part, return_index=True)[1])
        by_angle = sparse.diags_array(lines.susceptance, shape=(count, count)) @ incidence
        self._by_angle = by_angle[:, self._free].tocsr()
        try:
            self._solve = splu((incidence[:, self._free].T @ self._by_angle).tocsc()).solve
        except RuntimeError:
            raise InputError(
                "the branches' reactances cancel, so the flows are undefined; check the negative x"
            ) from None
        self.members = members = self.islands[:, grid.sites].astype(float)  # [islands, units]
        rigid = (members @ weight == 0) @ members  # Where no unit can move, all count alike.
        at_bus = np.bincount(grid.sites, weight + rigid, size)
        self._slack = self.islands * at_bus / (self.islands @ at_bus)[:, None]
        shifted = -lines.susceptance * lines.shift  # Phase shifts cause flows with no injection.
        self.idle_flow = shifted - self._line_flows(incidence.T @ shifted)
        # A limit of 0 or less has no shares, so there one degree's flow counts as the whole.
        self._whole = np.where(lines.limit > 0, lines.limit, np.abs(np.radians(lines.susceptance)))
        self._unloaded = -lines.limit.clip(max=0) / self._whole + (lines.limit <= 0)

    def flows(self, output: Floats, demand: Floats) -> Floats:
        """MW on each line, for the MW of each unit and the demand of each bus."""
        injection = np.bincount(self.grid.sites, output, len(demand)) - demand
        return self.idle_flow + self._line_flows(injection - self.islands @ injection @ self._slack)

    def sensitivities(self, lines: Integers) -> Floats:
        """[len(lines), buses]: the MW on a line for each MW put in at a bus."""
        factors = np.zeros((len(lines), self.islands.shape[1]))
        factors[:, self._free] = self._solve(self._by_angle[lines].toarray().T).T
        return factors - factors @ self._slack.T @ self.islands

    def loading(self, flows: Floats) -> Floats:
        """[..., 2, lines]: the flow each way, as a share of that way's limit."""
        return _WAYS[:, None] * flows[..., None, :] / self._whole + self._unloaded

    def loading_rows(self, limits: Integers) -> tuple[Floats, Floats]:
        """These limits' loadings are `slopes @ (the buses' net injections) + offset`."""
        way, line = np.unravel_index(limits, self._whole.shape)
        slopes = self.sensitivities(line) * (_WAYS[way] / self._whole[way, line])[:, None]
        return slopes, self.loading(self.idle_flow)[way, line]

    def limit_name(self, limit: int) -> str:
        name = self.line_name(limit % len(self.idle_flow))
        return f"the angle of {name}" if self.grid.lines.by_angle.flat[limit] else name

    def line_name(self, line: int) -> str:
        start, end = self.grid.buses.number[self.grid.lines.ends[:, line]]
        return f"branch {self.grid.lines.row[line]} ({start}-{end})"

    def _line_flows(self, injection: Floats) -> Floats:
        return self._by_angle @ self._solve(injection[self._free])

    def _refuse_unsupplied(self, part: Integers) -> None:
        buses = self.grid.buses
        cut_off = ~self.supplied & ((buses.load != 0) | (buses.shunt != 0))
        if not cut_off.any():
            return
        fix = "put one in service, or give the buses that are cut off type 4"
        for row, ends in self.grid.dc_lines.items():
            if np.isin(ends, buses.number[part == part[cut_off][0]]).any():
                fix = (
                    f"the DC line {ends[0]:.0f}-{ends[1]:.0f} (mpc.dcline row {row}) is not "
                    "modelled, so move the Pd and Gs that it feeds to the bus at its other end"
                )
        raise InputError(
            f"bus {buses.number[cut_off][0]} has demand, but no branch in service joins it to a "
            f"generator; {fix}"
        )

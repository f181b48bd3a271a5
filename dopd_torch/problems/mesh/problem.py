"""Least airtime as an online problem with a local constraint for each source."""

import math
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from dopd_torch.errors import InputError, Note
from dopd_torch.network.edges import mutual
from dopd_torch.network.sequences import GraphSequence
from dopd_torch.problems.base import DEFAULT_AGENTS, Problem, require_memory
from dopd_torch.problems.mesh import capacity, rates, verdict
from dopd_torch.problems.mesh.drawing import Routes
from dopd_torch.problems.mesh.network import from_table, generate
from dopd_torch.problems.optimum import NoOptimum, Optimum
from dopd_torch.problems.routing.mesh import Mesh
from dopd_torch.readers import read_links
from dopd_torch.rows import Rows
from dopd_torch.sets import Budget

_BYTES_A_SLOT = 8 * 100


class MeshRouting(Problem):
    """x_is is the share of its time that source i sends on its link s; they sum to at most 1.

    The cost is the sum of the shares. Source i keeps the row r_min - rate out + rate in <= 0. Its
    own term 0 is r_min - rate out, and its term 1 + s is what link s adds to the receiver's row.
    """

    has_islands = True

    def __init__(
        self,
        N: int | None = None,
        seed: int = 0,
        links: Path | None = None,
        sinks: list[str] | None = None,
        r_min: float | None = None,
        replay: bool = False,
        window: int | None = None,
    ) -> None:
        if r_min is not None and not 0 < r_min < math.inf:
            raise InputError(f"problem.r_min must be above 0, not {r_min}")
        if window is not None and not (replay and window >= 1):
            raise InputError("problem.window is 1 or more rounds, and needs problem.replay=true")
        if links is not None:
            self.network = from_table(read_links(links), sinks, seed, replay, links)
        elif sinks or replay:
            raise InputError(
                "problem.sinks and problem.replay need a file; give problem.links=FILE"
            )
        else:
            N = N or DEFAULT_AGENTS
            require_memory(7.0 * _BYTES_A_SLOT * N, f"a mesh of {N:,} sources", "lower N")
            self.network = generate(N, seed)
        self.mesh = mesh = self.network.mesh
        self.replay, self.window = replay, window or rates.default_window(mesh.channel)
        self.slot = np.arange(len(mesh.src)) - np.searchsorted(mesh.src, mesh.src)
        hub = mesh.ids[np.bincount(np.append(mesh.src, mesh.dst))[: mesh.N].argmax()]
        advice = f"each has room for as many links as {hub!r}; make that a sink, or drop weak links"
        require_memory(self.memory_needed(), f"a mesh of {mesh.N:,} sources", advice)

        self.capacity = capacity.best_rate(self.network)
        self.r_min = self.capacity.rate / 2 if r_min is None else r_min
        notes = verdict.checked_demand(mesh, self.capacity, r_min)
        super().__init__(self._graph(), seed, **self._slots())
        receivers = self._by_slot(np.where(mesh.dst < mesh.N, mesh.dst + 1, 0)) - 1
        self.local_rows = torch.cat([torch.arange(mesh.N)[:, None], receivers], 1)
        self.fixed_slopes = "rate" in self.agents  # The rates never change.
        self.notes = [*mesh.notes, *notes]
        if replay:
            self.notes.append(f"A link's rate is its mean over the last {self.window:,} rounds.")

    def _graph(self) -> GraphSequence:
        """Control messages pass both ways between sources, wherever either way was heard."""
        mesh = self.mesh
        sender, receiver = mutual(mesh.edge_index(mesh.dst < mesh.N))
        codes = (sender * mesh.N + receiver).unique()
        return GraphSequence(torch.stack([codes // mesh.N, codes % mesh.N]), mesh.N)

    def _by_slot(self, values: Tensor | np.ndarray) -> Tensor:
        values = torch.as_tensor(values)
        table = values.new_zeros(self.mesh.N, int(self.slot.max()) + 1)
        table[self.mesh.src, self.slot] = values
        return table

    def _slots(self) -> Rows:
        mesh = self.mesh
        return {
            "r_min": torch.full((mesh.N, 1), self.r_min, dtype=torch.float64),
            "is_link": self._by_slot(np.ones(len(mesh.src), dtype=bool)),
            **{name: self._by_slot(values) for name, values in mesh.channel.links.items()},
        }

    def feasible_set(self) -> Budget:
        return Budget(self.agents["is_link"])

    def start(self) -> Tensor:
        return torch.zeros_like(self.agents["is_link"], dtype=torch.float64)

    def draw(self, rounds: Tensor) -> Rows:
        channel, agents = self.mesh.channel, self.agents
        if self.fixed_slopes:
            return {}
        if self.replay:
            recent = rates.recent(channel, agents, rounds, self.window)
            return {name: values * agents["is_link"] for name, values in recent.items()}
        samples = channel.rates(agents, rounds).mul_(agents["is_link"])
        return rates.sampled(samples, rounds, self.totals)

    def cost(self, x: Tensor, draw: Rows) -> Tensor:
        return x.sum(1)

    def constraint(self, x: Tensor, draw: Rows) -> Tensor:
        r_min = self.agents["r_min"]
        sent = received = (draw or self.agents)["rate"] * x
        if "doubt" in draw:
            reserve = rates.reserve(draw["doubt"] * x, r_min)
            sent, received = sent - reserve, received + reserve
        return torch.cat([r_min - sent.sum(1, keepdim=True), received], 1)

    def memory_needed(self) -> float:
        mesh = self.mesh
        widest = max(np.bincount(mesh.src).max(), np.bincount(mesh.dst)[: mesh.N].max(initial=0))
        return float(_BYTES_A_SLOT * mesh.N * (widest + 1))

    def tally(self, draws: Rows) -> None:
        """`hindsight` needs no sums of the draws."""

    def hindsight(self, t: int) -> Optimum:
        if self.replay:
            channel: Any = self.mesh.channel
            mean = channel.totals(channel.links, torch.tensor([t]))[0, 0] / t
            least = capacity.least_airtime(self._at(mean), self.r_min)
        else:
            least = self._least_airtime
        return Optimum(t * least.cost, least.kind)

    @cached_property
    def _least_airtime(self) -> Optimum:
        return capacity.least_airtime(self.mesh, self.r_min)

    def _at(self, rate: Tensor) -> Mesh:
        return replace(self.mesh, channel=self.mesh.channel._replace(true_rate=rate.numpy()))

    def _present(self) -> Mesh:
        """The mesh with its true rates. In a replay, those are the rates of the latest rounds."""
        if not self.replay:
            return self.mesh
        channel, now = self.mesh.channel, torch.tensor([max(1, self.rounds_played)])
        return self._at(rates.recent(channel, channel.links, now, self.window)["rate"][0])

    def _capacity_of(self, mesh: Mesh) -> capacity.Capacity:
        if mesh is self.mesh:
            return self.capacity
        return capacity.best_rate(self.network._replace(mesh=mesh))

    def _shares(self, x: Tensor) -> np.ndarray:
        return x.numpy()[self.mesh.src, self.slot]

    def metrics(self, x: Tensor) -> dict[str, float]:
        shares = self._shares(x)
        worst = float((self._present().end_to_end() @ shares).min())
        found = {"min_rate": worst, "min_rate_share": worst / self.r_min, "airtime": shares.sum()}
        if self.replay:
            found["min_rate_whole_trace"] = (self.mesh.end_to_end() @ shares).min()
        return found

    def facts(self) -> dict[str, Any]:
        mesh = self._present()
        best = self._capacity_of(mesh)
        try:
            least = capacity.least_airtime(mesh, self.r_min) if self.replay else self._least_airtime
        except NoOptimum as reason:
            warnings.warn(f"at the final rates, {reason}", Note, stacklevel=1)
            least = None
        paths = capacity.by_etx(self.network._replace(mesh=mesh))
        return {
            "r_min": self.r_min,
            "best_airtime": least and least.cost,
            "best_airtime_kind": least and least.kind,
            "best_rate": best.rate,
            "best_rate_kind": "exact" if best.rate == best.at_most else "lower bound",
            "bottleneck": [mesh.ids[node] for node in best.bottleneck],
            "unreachable": len(self.network.unreachable),
            "etx_rate": paths.rate,
            "etx_airtime": self.r_min * paths.airtime if self.r_min <= paths.rate else None,
            "etx_one_way": paths.one_way,
        }

    def remarks(self, summary: dict[str, Any]) -> list[str]:
        return verdict.closing_lines(summary, sampled="count" in self.agents)

    def decisions(self, x: Tensor) -> tuple[Sequence[str], Iterable[Sequence[Any]]]:
        ids, links = self.mesh.ids, (self.mesh.src, self.mesh.dst, self._shares(x))
        rows = zip(*(column.tolist() for column in links), strict=True)
        return ["src", "dst", "share"], ((ids[src], ids[dst], share) for src, dst, share in rows)

    def further_tables(self, x: Tensor) -> dict[str, tuple[Sequence[str], Iterable[Sequence[Any]]]]:
        left_out = self.network.unreachable
        return {"unreachable": (["node"], ([node] for node in left_out))} if left_out else {}

    def figures(self, x: Tensor) -> dict[str, Figure]:
        mesh, shares = self._present(), self._shares(x)
        rate = mesh.end_to_end() @ shares
        best = self._capacity_of(mesh)
        title = f"Final routes: airtime {shares.sum():.4g}, worst rate {rate.min():.3g}"
        title += f" for an r_min of {self.r_min:.3g}"
        return Routes(
            mesh, shares, rate < verdict.NEAR * self.r_min, best.bottleneck, title
        ).figures()

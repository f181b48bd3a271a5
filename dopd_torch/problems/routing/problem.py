"""Routing as an online problem, in the paper's form and in a direct one."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.nn.functional import mse_loss

from dopd_torch.errors import InputError
from dopd_torch.network.sequences import GraphSequence
from dopd_torch.problems.base import DEFAULT_AGENTS, Problem, add_totals, require_memory
from dopd_torch.problems.optimum import Optimum
from dopd_torch.problems.routing import mesh as meshes
from dopd_torch.problems.routing.drawing import draw_network, draw_routes
from dopd_torch.problems.routing.hindsight import least_mean_cost
from dopd_torch.readers import read_links
from dopd_torch.rows import Rows
from dopd_torch.sets import Box, Product, Projection, Simplex

_EXACT_LIMIT = 100  # Sources up to which the paper's form gets an exact hindsight solve.


def _memory(N: int) -> float:
    return (
        8.0 * 40 * N * N
    )  # Each agent has a price for every source; a round holds ~40 such tables.


class Routing(Problem):
    """Each source splits its time between idling (slot 0) and its own links (slots 1, 2, ...).

    With R_it the running mean of its rates, laid out as in the paper:

    - `form="paper"`: x_i = (z_i, shares), f_it = |z_i - R_it shares|^2 / 2, g_i = r_min / N - z_i.
    - `form="direct"`: x_i = shares, no cost, and g_it = r_min / N - R_it shares.
    """

    affine = True

    def __init__(
        self,
        N: int | None = None,
        seed: int = 0,
        links: Path | None = None,
        sinks: list[str] | None = None,
        r_min: float = 0.001,
        form: str = "paper",
        replay: bool = False,
        directed: bool = False,
    ) -> None:
        if form not in ("paper", "direct"):
            raise InputError(f"problem.form must be paper or direct, not {form}")
        if not 0 <= r_min < math.inf:
            raise InputError(f"problem.r_min must be 0 or more, not {r_min}")
        if links is None and (sinks or replay):
            raise InputError(
                "problem.sinks and problem.replay need a file; give problem.links=FILE"
            )
        table = None if links is None else read_links(links)
        size = (N or DEFAULT_AGENTS) if table is None else len(table.ids)
        require_memory(
            _memory(size), f"routing with {size:,} nodes", "its state is N x N: use problem=mesh"
        )
        if table is None or links is None:
            mesh = meshes.generate(size, seed, r_min)
        else:
            if table.gateways and not sinks:
                raise InputError(
                    f"{links} marks its gateways, which problem=mesh takes as sinks; use that, or "
                    "give 'problem.sinks=[ID,...]'"
                )
            is_sink = meshes.find_sinks(table, sinks or [], links)
            mesh = meshes.measured(table, is_sink, seed, replay, links)
            meshes.refuse_unworkable(mesh, r_min, directed, links)
        self.mesh, self.r_min, self.form = mesh, r_min, form
        self.z_size = mesh.N if form == "paper" else 0
        self.slot = 1 + np.arange(len(mesh.src)) - np.searchsorted(mesh.src, mesh.src)
        super().__init__(self._graph(directed), seed, **self._slots())
        self.notes = list(mesh.notes)

    def _graph(self, directed: bool) -> GraphSequence:
        pairs, channel = self.mesh.talking_links(directed), self.mesh.channel
        graph = GraphSequence(self.mesh.edge_index(pairs[:, 0]), self.mesh.N, directed=directed)
        return graph.with_data(
            fragile=torch.from_numpy(channel.fragile[pairs].any(1)),
            **{f"link_{name}": values[pairs] for name, values in channel.links.items()},
        )

    def _slots(self) -> Rows:
        mesh = self.mesh

        def by_slot(values: Tensor | np.ndarray) -> Tensor:
            values = torch.as_tensor(values)
            table = values.new_zeros(mesh.N, int(self.slot.max()) + 1)
            table[mesh.src, self.slot] = values
            return table

        # A link's traffic enters two rows of g: it adds to the receiver's queue, if that is a
        # source, and drains the sender's.
        relayed, is_link = mesh.dst < mesh.N, by_slot(np.ones(len(mesh.src)))
        return {
            "row": torch.stack([by_slot(mesh.dst * relayed), by_slot(mesh.src)], 1),
            "sign": torch.stack([by_slot(relayed * 1.0), -is_link], 1),
            "is_link": is_link.bool(),
            **{f"link_{name}": by_slot(values) for name, values in mesh.channel.links.items()},
        }

    def feasible_set(self) -> Projection:
        usable = self.agents["is_link"].clone()
        usable[:, 0] = True
        if self.form == "direct":
            return Simplex(usable)
        return Product([Box(-1, 1), Simplex(usable)], [self.z_size, usable.size(1)])

    def start(self) -> Tensor:
        rows, _, slots = self.agents["sign"].shape  # Projected, zeros share the time evenly.
        return self.agents["sign"].new_zeros(rows, self.z_size + slots)

    def _rates(self, rows: Rows, rounds: Tensor) -> Tensor:
        channel = self.mesh.channel
        return channel.rates({name: rows[f"link_{name}"] for name in channel.links}, rounds)

    def draw(self, rounds: Tensor) -> Rows:
        rates = self._rates(self.agents, rounds).mul_(self.agents["is_link"])
        if "samples" in self.totals:
            rates[0] += self.totals["samples"]
        self.totals["samples"] = rates.cumsum_(0)[-1].clone()
        return {"rate": rates.div_(rounds[:, None, None])}

    def limit_links(self, live: Tensor, edges: Rows, rounds: Tensor) -> Tensor:
        fragile = edges["fragile"].nonzero()[:, 0]
        links = {name: edges[name].index_select(0, fragile) for name in edges if "link_" in name}
        there, back = (self._rates(links, rounds) > 0).unbind(-1)
        return live.index_copy_(1, fragile, live.index_select(1, fragile) & there & back)

    def _less_rates(self, base: Tensor, shares: Tensor, draw: Rows) -> Tensor:
        """Row i is base_i - R_it shares_i."""
        traffic = ((draw["rate"] * shares).unsqueeze(1) * self.agents["sign"]).flatten(1)
        return base.scatter_add(1, self.agents["row"].flatten(1), traffic)

    def _split(self, x: Tensor) -> Sequence[Tensor]:
        return x.split_with_sizes([self.z_size, x.size(1) - self.z_size], 1)

    def cost(self, x: Tensor, draw: Rows) -> Tensor:
        if self.form == "direct":
            return x.new_zeros(len(x))
        z, shares = self._split(x)
        residual = self._less_rates(z, shares, draw)
        # As a loss, since autograd then needs one pass over the N x N table rather than three.
        zero = torch.zeros((), dtype=x.dtype, device=x.device).expand(z.shape)
        return 0.5 * mse_loss(residual, zero, reduction="none").sum(1)

    def constraint(self, x: Tensor, draw: Rows) -> Tensor:
        if self.form == "direct":
            return self._less_rates(x.new_full((len(x), self.N), self.r_min / self.N), x, draw)
        return self.r_min / self.N - self._split(x)[0]

    def memory_needed(self) -> float:
        return _memory(self.N)

    def tally(self, draws: Rows) -> None:
        if self.form == "paper" and self.N <= _EXACT_LIMIT:
            rates = draws["rate"].transpose(0, 1)
            add_totals(self, {"rates": draws["rate"]})
            if "products" not in self.totals:
                self.totals["products"] = rates.new_zeros(len(rates), *[rates.size(2)] * 2)
            self.totals["products"].baddbmm_(rates.mT, rates)

    def hindsight(self, t: int) -> Optimum:
        if self.form == "direct":
            return Optimum(0.0)
        if self.N > _EXACT_LIMIT:
            return Optimum(0.0, "lower bound")  # No cost is negative.
        rates, products = (self.totals[name].numpy() / t for name in ("rates", "products"))
        least = least_mean_cost(self.mesh, self.slot, rates, products, self.r_min)
        return Optimum(t * least.cost, least.kind)

    def _link_shares(self, x: Tensor) -> np.ndarray:
        return self._split(x)[1].numpy()[self.mesh.src, self.slot]

    def metrics(self, x: Tensor) -> dict[str, float]:
        return {"min_rate": float((self.mesh.end_to_end() @ self._link_shares(x)).min())}

    def facts(self) -> dict[str, Any]:
        return {"r_min": self.r_min}

    def remarks(self, summary: dict[str, Any]) -> list[str]:
        rate = summary.get("least", summary)["min_rate"]  # A mean over seeds could hide a miss.
        verdict = "meets" if rate >= self.r_min else "is BELOW"
        whose = " of any seed" if "least" in summary else ""
        found = f"The worst true rate{whose}, min_rate = {rate:.5g}"
        lines = [f"{found}, {verdict} r_min = {self.r_min:g}."]
        if rate < 0:
            lines.append("At a negative rate, a node's queue grows without end.")
        if rate < self.r_min and self.form == "paper":
            lines.append("The direct form gets there sooner: use algorithm=adaptive.")
        return lines

    def decisions(self, x: Tensor) -> tuple[Sequence[str], Iterable[Sequence[Any]]]:
        mesh, sources = self.mesh, np.arange(self.N)
        src, dst = np.append(sources, mesh.src), np.append(sources, mesh.dst)
        share = np.append(self._split(x)[1][:, 0].numpy(), self._link_shares(x)).tolist()
        order = np.argsort(src, kind="stable")
        return ["src", "dst", "share"], (
            (mesh.ids[src[k]], mesh.ids[dst[k]], share[k]) for k in order
        )

    def figures(self, x: Tensor) -> dict[str, Figure]:
        routes = draw_routes(self.mesh, self._link_shares(x), self.r_min)
        return {"network": draw_network(self.mesh), "routes": routes}

"""The paper's network or a measured one, checked, and which of its links carry messages."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from dopd_torch.errors import InputError
from dopd_torch.network.connectivity import outside_largest_part
from dopd_torch.network.sequences import GraphSequence
from dopd_torch.problems.base import require_memory
from dopd_torch.problems.wireless import channels
from dopd_torch.problems.wireless.network import Mesh
from dopd_torch.problems.wireless.scenario import measured
from dopd_torch.readers import read_links
from dopd_torch.rows import Rows

BYTES_A_PRICE = 8.0 * 40  # Each agent has a price for every source; a round holds ~40 such tables.
_ACCESS_POINTS = 2
_MOST_LAYOUTS = 100


def _require_memory(size: int) -> None:
    advice = "its state is N x N: use problem=mesh"
    require_memory(BYTES_A_PRICE * size**2, f"routing with {size:,} nodes", advice)


def generate(N: int, seed: int, r_min: float) -> Mesh:
    """Scatter the nodes until links that noise cannot kill connect them, and can carry r_min."""
    _require_memory(N)
    rng = np.random.default_rng([seed, 5])
    box = np.array([2.0, 1.0]) * np.sqrt(max(1, N / 20))
    ids = [str(node) for node in range(N + _ACCESS_POINTS)]
    too_slow: list[Mesh] = []
    while len(too_slow) < max(1, min(_MOST_LAYOUTS, 2000 // N)):
        position = rng.uniform(0, box, (len(ids), 2))
        # Near sources get near ids, which keeps the rows that are mixed together in the cache.
        position[:N] = position[KDTree(position[:N]).indices]
        pairs = KDTree(position).query_pairs(channels.FAR, output_type="ndarray")
        links = np.unique(np.concatenate([pairs, pairs[:, ::-1]]), axis=0)
        src, dst = links[links[:, 0] < N].T
        rate = channels.rate_at(np.linalg.norm(position[src] - position[dst], axis=1))
        channel = channels.noisy(rate, seed)
        mesh = Mesh(ids, N, src, dst, channel, channel.true_rate, position)
        sturdy = ~channel.fragile
        if not (sturdy & (dst >= N)).any():
            continue
        if outside_largest_part(mesh.edge_index(sturdy & (dst < N)), N):
            continue
        if mesh.carries(r_min):
            return mesh
        too_slow.append(mesh)
    best = max(mesh.best_rate() for mesh in too_slow)
    raise InputError(
        f"r_min={r_min:g} is above the best feasible rate, {best:.5g}, of the {len(too_slow)} "
        "layouts that were drawn; lower problem.r_min"
    )


def from_file(
    path: Path, sinks: Sequence[str] | None, seed: int, replay: bool, backfill: bool
) -> Mesh:
    table = read_links(path)
    _require_memory(len(table.ids))
    if table.gateways and not sinks:
        raise InputError(
            f"{path} marks its gateways, which problem=mesh takes as sinks; use that, or "
            "give 'problem.sinks=[ID,...]'"
        )
    return measured(table, path, sinks or [], seed, replay, backfill)


def refuse_unworkable(mesh: Mesh, r_min: float, directed: bool, path: Path) -> None:
    def cut_off(directed: bool) -> list[int]:
        return outside_largest_part(mesh.edge_index(mesh.talking_links(directed)[:, 0]), mesh.N)

    every, both = len(mesh.talking_links(True)), len(mesh.talking_links(False))
    one_way = ""
    if 2 * both < every:
        one_way = (
            f" ({every - both} of the {every} links between sources were measured one way only, "
            "and agents need messages from each other)"
        )
    if mesh.stranded.any():
        raise InputError(
            f"{path}: no way to a sink from {mesh.named(np.flatnonzero(mesh.stranded))}{one_way}; "
            "add their links, name other problem.sinks, or use problem=mesh, which leaves them out"
        )
    if apart := cut_off(directed):
        advice = "add the links that are missing, or remove those nodes"
        if not directed and not cut_off(True):
            advice = "one-way links will do with problem.directed=true and algorithm=dopp or dust"
        raise InputError(
            f"{path}: the communication graph is split: {mesh.named(apart)} cannot exchange "
            f"messages with the other sources{one_way}, and sinks relay nothing; {advice}. "
            "problem=mesh takes such a network as it is"
        )
    if not mesh.carries(r_min):
        raise InputError(
            f"{path}: r_min={r_min:g} is above the best feasible rate, "
            f"{mesh.best_rate():.5g}; lower problem.r_min, or add sinks"
        )


def message_graph(mesh: Mesh, directed: bool) -> GraphSequence:
    pairs = mesh.talking_links(directed)
    return GraphSequence(mesh.edge_index(pairs[:, 0]), mesh.N, directed=directed).with_data(
        fragile=torch.from_numpy(mesh.channel.fragile[pairs].any(1)),
        **{f"link_{name}": values[pairs] for name, values in mesh.channel.links.items()},
    )


def working_links(channel: channels.Channel, live: Tensor, edges: Rows, rounds: Tensor) -> Tensor:
    """An edge of `message_graph` is down in the rounds in which either of its links has rate 0."""
    fragile = edges["fragile"].nonzero()[:, 0]
    links = {name: edges[f"link_{name}"].index_select(0, fragile) for name in channel.links}
    works = channel.rates(links, rounds) > 0
    if channel.totals:  # In a replay, a later reading must not say whether it works now.
        works |= ~channels.is_measured(links, rounds)
    there, back = works.unbind(-1)
    return live.index_copy_(1, fragile, live.index_select(1, fragile) & there & back)


def own_rows(mesh: Mesh) -> Rows:
    """A link's traffic fills its receiver's queue, if that is a source, and drains its sender's."""
    rows, relayed = mesh.own_links(first=1), mesh.dst < mesh.N
    return rows | {
        "row": torch.stack([mesh.by_slot(mesh.dst * relayed, 1), mesh.by_slot(mesh.src, 1)], 1),
        "sign": torch.stack([mesh.by_slot(relayed * 1.0, 1), -rows["is_link"].double()], 1),
    }

"""Pictures of a wireless network and of its routes."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from scipy import sparse

from dopd_torch.problems.routing.mesh import Mesh

_MOST_LABELS = 80


def draw_network(mesh: Mesh) -> Figure:
    figure, axes, place = _canvas(mesh, "Links, thicker for a higher true rate")
    rate = mesh.channel.true_rate
    ends = np.stack([place[mesh.src], place[mesh.dst]], 1)
    axes.add_collection(
        LineCollection(list(ends), linewidths=0.1 + 1.6 * rate, colors="0.6", alpha=0.5)
    )
    _nodes(axes, mesh, place, np.zeros(mesh.N, dtype=bool))
    return figure


def draw_routes(mesh: Mesh, shares: np.ndarray, r_min: float) -> Figure:
    """Arrows show net traffic, since what two nodes pass back and forth gets nowhere."""
    rates = mesh.end_to_end() @ shares
    title = (
        f"Final routes, thicker for more net traffic. Worst rate {rates.min():.3g}, r_min {r_min:g}"
    )
    figure, axes, place = _canvas(mesh, title)
    net = net_traffic(mesh, shares)
    shown = net > 0.01 * net.max()
    start, end = place[mesh.src[shown]], place[mesh.dst[shown]]
    weight = np.sqrt(net[shown] / net.max())
    lines = list(np.stack([start, end], 1))
    axes.add_collection(LineCollection(lines, linewidths=3 * weight, colors="C2", alpha=0.6))
    if len(mesh.ids) <= _MOST_LABELS:
        for tail, head, size in zip(start, end, weight, strict=True):
            style = {"arrowstyle": "-|>", "color": "C2", "mutation_scale": 5 + 14 * size, "lw": 0}
            axes.annotate("", tail + 0.62 * (head - tail), tail, arrowprops=style, zorder=1)
    _nodes(axes, mesh, place, rates < r_min)
    return figure


def net_traffic(mesh: Mesh, shares: np.ndarray) -> np.ndarray:
    """What each link carries, less what the link back does."""
    traffic, size = shares * mesh.channel.true_rate, len(mesh.ids)
    both = sparse.csr_array((traffic, (mesh.src, mesh.dst)), (size, size))
    return traffic - both[mesh.dst, mesh.src]


def name_node(axes: Axes, name: str, point: np.ndarray, longest: int = 10, **style: Any) -> None:
    shown = name if len(name) <= longest else "…" + name[2 - longest :]
    style = {"xytext": (5, 5), "fontsize": 8, **style}
    # Without parse_math, since an id such as $x$ is text.
    axes.annotate(shown, tuple(point), textcoords="offset points", parse_math=False, **style)


def _canvas(mesh: Mesh, title: str) -> tuple[Figure, Axes, np.ndarray]:
    figure = Figure(figsize=(9, 5.2), layout="constrained")
    axes = figure.subplots()
    axes.set_title(title)
    if mesh.position is not None:
        axes.set_aspect("equal")
        return figure, axes, mesh.position
    axes.set(xlabel="hops from a sink, on the path of least airtime (the file has no positions)")
    place = _layers(mesh)
    axes.set(yticks=[], xticks=np.unique(place[:, 0]))
    place[:, 0] -= (place[:, 1] - 0.5) ** 2 * 1.5  # Bowed, or links within a column would overlap.
    return figure, axes, place


def _layers(mesh: Mesh) -> np.ndarray:
    """A column for each hop count; within it, nodes in the order of their next hops."""
    airtime, next_hop = mesh.paths()
    place = np.zeros((len(mesh.ids), 2))
    for node in np.argsort(airtime)[len(mesh.ids) - mesh.N :]:
        place[node, 0] = place[next_hop[node], 0] + 1
    for hops in np.unique(place[:, 0]):
        column = np.flatnonzero(place[:, 0] == hops)
        if hops > 0:
            column = column[np.argsort(place[next_hop[column], 1], kind="stable")]
        place[column, 1] = (np.arange(len(column)) + 0.5) / len(column)
    return place


def _nodes(axes: Axes, mesh: Mesh, place: np.ndarray, short: np.ndarray) -> None:
    few = len(mesh.ids) <= _MOST_LABELS
    sources, size = place[: mesh.N], 45 if few else 10
    for points, color, label in (
        (sources[~short], "C0", "source"),
        (sources[short], "C3", "source below r_min"),
    ):
        if len(points):
            axes.scatter(points[:, 0], points[:, 1], size, color, label=label, zorder=3)
    axes.scatter(
        place[mesh.N :, 0], place[mesh.N :, 1], 90, "C1", marker="s", label="access point", zorder=4
    )
    for name, point in zip(mesh.ids, place, strict=True) if few else ():
        name_node(axes, name, point)
    axes.figure.legend(loc="outside lower center", ncols=3, frameon=False)

"""Pictures of a network and its routes: on a map, or as a tree for each sink."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from scipy import sparse
from scipy.sparse.csgraph import depth_first_order, dijkstra

from dopd_torch.problems.wireless.network import Mesh, clipped

_MOST_IN_TREES = 320  # Nodes, each with its name.
_MOST_ON_MAP, _MOST_NAMED = 2500, 80
_ROWS = 75  # Of one panel of trees.
_FAR_OFF = 4  # Times the radius that holds all nodes but two, or nine in ten.
_NOBODY = np.zeros(0, dtype=int)


def draw_network(mesh: Mesh) -> Figure:
    title, rate = "Links, at their true rates", mesh.channel.true_rate
    picture = Picture(mesh, title, rate, short=_NOBODY, bottleneck=_NOBODY, arrows=False)
    return picture.on_map() or picture.as_trees()


def routes(
    mesh: Mesh, shares: np.ndarray, r_min: float, enough: float, bottleneck: np.ndarray = _NOBODY
) -> "Picture":
    """It shows net traffic, since what two nodes pass back and forth gets nowhere."""
    traffic, size, rate = shares * mesh.channel.true_rate, len(mesh.ids), mesh.end_to_end() @ shares
    traffic -= sparse.csr_array((traffic, (mesh.src, mesh.dst)), (size, size))[mesh.dst, mesh.src]
    # Small against a source's own traffic, so that the leaves' links still show.
    traffic[traffic <= 0.05 * np.median(rate).clip(0)] = 0
    title = f"Final routes: airtime {shares.sum():.4g}, worst rate {rate.min():.3g}"
    title += f" for an r_min of {r_min:.3g}"
    return Picture(mesh, title, traffic, np.flatnonzero(rate < enough * r_min), bottleneck, True)


@dataclass(frozen=True)
class Picture:
    mesh: Mesh
    title: str
    traffic: np.ndarray  # For each link. Those with none are not drawn.
    short: np.ndarray  # The sources that are below r_min.
    bottleneck: np.ndarray
    arrows: bool

    def as_trees(self) -> Figure:
        """Each sink's tree in a band of its own: a column for each hop, a row for each branch."""
        # Each node's next hop on the way that most of its traffic takes. There are no circles.
        busiest = self.traffic / (self.traffic.max() or 1)
        next_hop = self.mesh.paths(busiest + 1e-6 * self.mesh.channel.true_rate + 1e-12)[1]
        place = np.full((len(self.mesh.ids), 2), np.nan)
        shown, left, top = 0, 0.0, 0.0
        for nodes, within in _trees(self.mesh, next_hop, self.bottleneck):
            if shown and shown + len(nodes) > _MOST_IN_TREES:
                continue
            if top and top + within[:, 1].max() > _ROWS:  # A new panel begins to the right.
                left, top = np.nanmax(place[:, 0]) + 1.5, 0
            place[nodes] = within + np.array([left, top])
            shown, top = shown + len(nodes), place[nodes, 1].max() + 1.4
        columns, rows = np.nanmax(place, 0) + np.array([1.5, 2])
        if not self.arrows:  # Bowed, or the links within a column would overlap.
            place[:, 0] -= 1.5 * (place[:, 1] / rows - 0.5) ** 2
        longest = max(len(_label(self.mesh, node)) for node in _placed(place))
        size = np.clip([columns * (0.35 + 0.055 * longest), 1.3 + 0.19 * rows], [8, 3.5], [34, 24])
        named = _placed(place) if shown <= _MOST_IN_TREES else self.bottleneck[:10]
        figure, axes = self._draw(place, named, tuple(size), "A column for each hop from a sink. ")
        axes.invert_yaxis()
        return figure

    def on_map(self) -> Figure | None:
        """None if most nodes have no position."""
        if (place := _located(self.mesh)) is None:
            return None
        place, known = _among_neighbours(self.mesh, place), len(_placed(place))
        note = ""
        if guessed := len(_placed(place)) - known:
            note = f"Drawn among neighbours, as their position is missing or far off: {guessed:,}. "
        centre = place[[*self.bottleneck, *_placed(place)][0]]
        place[np.argsort(np.linalg.norm(place - centre, axis=1))[_MOST_ON_MAP:]] = np.nan
        named = placed = _placed(place)
        if len(placed) > _MOST_NAMED:
            sinks = placed[placed >= self.mesh.N]
            named = np.append(self.bottleneck[:30], sinks if len(sinks) <= 30 else _NOBODY)
        side = 9 if len(placed) <= 300 else 14
        width, height = np.ptp(place[placed], axis=0) + 1e-9
        size = side, side * np.clip(height / width, 0.6, 1)
        figure, axes = self._draw(place, named, size, note)
        axes.margins(x=0.13 if self.mesh.hostnames else None)  # Room for the names.
        axes.set_aspect("equal", "datalim")
        return figure

    def _draw(
        self, place: np.ndarray, named: np.ndarray, size: tuple, note: str
    ) -> tuple[Figure, Axes]:
        mesh, placed = self.mesh, _placed(place)
        figure = Figure(figsize=size, layout="constrained")
        axes = figure.subplots()
        axes.set_axis_off()
        if (sources := (placed < mesh.N).sum()) < mesh.N:
            note += f"Showing {sources:,} of {mesh.N:,} sources. "
        axes.set_title(f"{self.title}\n{note}Thicker lines carry more.", fontsize=10)
        self._draw_links(axes, place)
        self._draw_nodes(axes, place)
        figure.legend(loc="outside lower center", ncols=4, frameon=False)
        # Without parse_math, since an id such as $x$ is text.
        text: dict[str, Any] = {"textcoords": "offset points", "fontsize": 7, "parse_math": False}
        for node in np.intersect1d(named, placed):
            axes.annotate(_label(mesh, node), tuple(place[node]), (6, 4), zorder=6, **text)
        return figure, axes

    def _draw_links(self, axes: Axes, place: np.ndarray) -> None:
        mesh, placed = self.mesh, _placed(place)
        links = (self.traffic > 0) & np.isin(mesh.src, placed) & np.isin(mesh.dst, placed)
        lines = np.stack([place[mesh.src[links]], place[mesh.dst[links]]], 1)
        weight = np.sqrt(self.traffic[links] / self.traffic[links].max(initial=0))
        color, width = ("C2", 0.4 + 3.5 * weight) if self.arrows else ("0.6", 1.7 * weight**2)
        axes.add_collection(LineCollection(list(lines), linewidths=width, colors=color, alpha=0.55))
        if self.arrows and len(placed) <= _MOST_NAMED:
            for (tail, head), scale in zip(lines, 5 + 14 * weight, strict=True):
                arrow = {"arrowstyle": "-|>", "color": color, "mutation_scale": scale, "lw": 0}
                axes.annotate("", tail + 0.62 * (head - tail), tail, arrowprops=arrow, zorder=1)

    def _draw_nodes(self, axes: Axes, place: np.ndarray) -> None:
        placed, N = _placed(place), self.mesh.N
        hollow = {"facecolors": "none", "edgecolors": "C3", "linewidths": 2, "zorder": 5}
        for nodes, label, area, style in (
            (range(N), "source", 30 if len(placed) <= _MOST_NAMED else 12, {"color": "C0"}),
            (self.short, "source below r_min", 36, {"color": "k", "marker": "x"}),
            (placed[placed >= N], "sink", 50, {"color": "C1", "marker": "s"}),
            (self.bottleneck, "bottleneck", 190, hollow),
        ):
            if len(points := place[np.intersect1d(nodes, placed)]):
                axes.scatter(points[:, 0], points[:, 1], area, label=label, **{"zorder": 3} | style)


def _label(mesh: Mesh, node: int) -> str:
    return clipped(mesh.hostnames.get(mesh.ids[node], mesh.ids[node]), 20)


def _placed(place: np.ndarray) -> np.ndarray:
    return np.flatnonzero(~np.isnan(place[:, 0]))


def _trees(
    mesh: Mesh, next_hop: np.ndarray, bottleneck: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The nodes of each sink's tree, and their hops and rows. The bottleneck's trees come first."""
    size = len(mesh.ids)
    parent = np.append(next_hop[: mesh.N], np.full(size - mesh.N, size))  # One root above all.
    children = sparse.csr_array((np.ones(size), (parent, np.arange(size))), (size + 1, size + 1))
    order = depth_first_order(children, size, return_predecessors=False)[1:]
    depth = dijkstra(children, indices=size)[order] - 1
    row = (np.diff(depth, prepend=0) <= 0).cumsum()  # A first child stays in its parent's row.
    starts = np.flatnonzero(depth == 0)[1:]
    parts = zip(np.split(order, starts), np.split(np.stack([depth, row], 1), starts), strict=True)
    trees = [(nodes, place - np.array([0.0, place[0, 1]])) for nodes, place in parts]
    limiting = set(bottleneck.tolist())
    trees.sort(key=lambda tree: (limiting.isdisjoint(tree[0].tolist()), -len(tree[0])))
    return [tree for tree in trees if len(tree[0]) > 1]


def _located(mesh: Mesh) -> np.ndarray | None:
    """The linked nodes' positions, if most have one. NaN for those that lie far from the rest."""
    linked = np.isin(np.arange(len(mesh.ids)), np.append(mesh.src, mesh.dst))
    if mesh.position is None or np.isnan(mesh.position[linked, 0]).mean() > 0.5:
        return None
    place = np.where(linked[:, None], mesh.position, np.nan)
    longitude, latitude = np.nanmedian(place, 0)
    spread = np.nanmedian(abs(place[:, 1] - latitude))
    if abs(longitude) <= 180 and 20 * spread < abs(latitude) < 80:  # Then they are degrees.
        place[:, 0] *= np.cos(np.radians(latitude))
    # A server in another city, or a wrong position, would shrink all the others to a dot.
    distance = np.linalg.norm(place - np.nanmedian(place, 0), axis=1)
    known = np.sort(distance[_placed(place)])
    few = min(max(2, len(known) // 10), (len(known) - 1) // 2)
    place[distance > _FAR_OFF * (known[-few - 1] or np.inf)] = np.nan
    return place


def _among_neighbours(mesh: Mesh, place: np.ndarray) -> np.ndarray:
    """With each node that has no place put at the mean of those that it has links with."""
    place, size = place.copy(), len(place)
    links = sparse.csr_array((np.ones(len(mesh.src)), (mesh.src, mesh.dst)), (size, size))
    links = (links + links.T).sign()
    while True:
        known = ~np.isnan(place[:, 0])
        count = links @ known
        if not (new := ~known & (count > 0)).any():
            return place
        place[new] = (links @ np.nan_to_num(place))[new] / count[new, None]

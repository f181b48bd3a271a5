"""Maps of a mesh's routes, with the bottleneck marked."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from scipy import sparse
from scipy.sparse.csgraph import depth_first_order

from dopd_torch.problems.routing.drawing import name_node, net_traffic
from dopd_torch.problems.routing.mesh import Mesh

_MOST_IN_TREES = 320  # Nodes, each with its name.
_MOST_ON_MAP = 2500
_ROWS = 75  # Of one panel of trees.


class Routes:
    """The final shares on a mesh. `short` marks the sources that are below r_min."""

    def __init__(
        self, mesh: Mesh, shares: np.ndarray, short: np.ndarray, bottleneck: np.ndarray, title: str
    ) -> None:
        self.mesh, self.bottleneck, self.title = mesh, bottleneck, title
        self.short = np.flatnonzero(short)
        self.traffic = net_traffic(mesh, shares)
        # Small against a source's own traffic, so that the leaves' links still show.
        self.used = self.traffic > 0.05 * np.median(mesh.end_to_end() @ shares).clip(0)

    def figures(self) -> dict[str, Figure]:
        place = _located(self.mesh)
        return {"routes": self._as_trees()} | ({} if place is None else {"map": self._on(place)})

    def _as_trees(self) -> Figure:
        """Each sink's tree in a band of its own: a column for each hop, a row for each branch."""
        panels: list[list[tuple[np.ndarray, np.ndarray]]] = [[]]
        shown = 0
        for nodes, place in _trees(self.mesh, self._main_hops(), self.bottleneck):
            if shown and shown + len(nodes) > _MOST_IN_TREES:
                continue
            shown += len(nodes)
            taken = panels[-1][-1][1][:, 1].max() + 1.4 if panels[-1] else 0
            if taken and taken + place[:, 1].max() > _ROWS:
                taken = 0
                panels.append([])
            panels[-1].append((nodes, place + np.array([0, taken])))
        place, left = np.full((len(self.mesh.ids), 2), np.nan), 0
        for panel in panels:
            for nodes, within in panel:
                place[nodes] = within + np.array([left, 0])
            left = np.nanmax(place[:, 0]) + 1.5
        rows, named = np.nanmax(place[:, 1]) + 2, shown <= _MOST_IN_TREES
        longest = min(12, max(len(self.mesh.ids[node]) for node in _placed(place)))
        size = np.clip([left * (0.35 + 0.055 * longest), 1.3 + 0.19 * rows], [8, 3.5], [26, 24])
        figure, axes = self._canvas(place, size, "A column for each hop from a sink. ")
        axes.invert_yaxis()
        for node in _placed(place) if named else self.bottleneck[:10]:
            name_node(
                axes, self.mesh.ids[node], place[node], 12, xytext=(4, 3), fontsize=7, zorder=6
            )
        return figure

    def _main_hops(self) -> np.ndarray:
        """Each node's next hop on the way that most of its traffic takes. There are no circles."""
        busiest = self.traffic.clip(0) / (self.traffic.max() or 1)
        return self.mesh.paths(busiest + 1e-6 * self.mesh.channel.true_rate + 1e-12)[1]

    def _on(self, place: np.ndarray) -> Figure:
        distance = np.linalg.norm(place - np.nanmedian(place, 0), axis=1)
        # One node with a wrong position would shrink all the others to a dot.
        place[distance > 10 * np.nanquantile(distance, 0.9)] = np.nan
        nearest = np.argsort(np.linalg.norm(place - place[self.bottleneck[0]], axis=1))
        place[nearest[_MOST_ON_MAP:]] = np.nan
        placed = _placed(place)
        side = 9 if len(placed) <= 300 else 14
        figure, axes = self._canvas(place, np.array([side, side]), "")
        axes.set_aspect("equal", "datalim")
        sinks = placed[placed >= self.mesh.N]
        named = [*self.bottleneck[:30], *(sinks if len(sinks) <= 30 else ())]
        for node in placed if len(placed) <= 80 else np.intersect1d(named, placed):
            name_node(axes, self.mesh.ids[node], place[node], 12, zorder=6)
        return figure

    def _canvas(self, place: np.ndarray, size: np.ndarray, note: str) -> tuple[Figure, Axes]:
        mesh, placed = self.mesh, _placed(place)
        figure = Figure(figsize=tuple(size), layout="constrained")
        axes = figure.subplots()
        axes.set_axis_off()
        if (sources := (placed < mesh.N).sum()) < mesh.N:
            note += f"Showing {sources:,} of {mesh.N:,} sources. "
        axes.set_title(f"{self.title}\n{note}Thicker lines carry more.", fontsize=10)
        links = self.used & np.isin(mesh.src, placed) & np.isin(mesh.dst, placed)
        if links.any():
            start, end = place[mesh.src[links]], place[mesh.dst[links]]
            width = 0.4 + 3.5 * np.sqrt(self.traffic[links] / self.traffic[links].max())
            lines = list(np.stack([start, end], 1))
            axes.add_collection(LineCollection(lines, linewidths=width, colors="C2", alpha=0.55))
        hollow = {"facecolors": "none", "edgecolors": "C3", "linewidths": 2, "zorder": 5}
        for nodes, name, area, style in (
            (placed[placed < mesh.N], "source", 12, {"color": "C0"}),
            (self.short, "source below r_min", 36, {"color": "k", "marker": "x"}),
            (placed[placed >= mesh.N], "sink", 50, {"color": "C1", "marker": "s"}),
            (self.bottleneck, "bottleneck", 190, hollow),
        ):
            if len(points := place[np.intersect1d(nodes, placed)]):
                axes.scatter(points[:, 0], points[:, 1], area, label=name, **{"zorder": 3} | style)
        figure.legend(loc="outside lower center", ncols=4, frameon=False)
        return figure, axes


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
    hops, above = [-1] * (size + 1), parent.tolist()
    for node in order.tolist():
        hops[node] = hops[above[node]] + 1
    depth = np.array(hops)[order]
    row = (np.diff(depth, prepend=0) <= 0).cumsum()  # A first child stays in its parent's row.
    starts = np.flatnonzero(depth == 0)[1:]
    parts = zip(np.split(order, starts), np.split(np.stack([depth, row], 1), starts), strict=True)
    trees = [(nodes, place - np.array([0.0, place[0, 1]])) for nodes, place in parts]
    limiting = set(bottleneck.tolist())
    trees.sort(key=lambda tree: (limiting.isdisjoint(tree[0].tolist()), -len(tree[0])))
    return [tree for tree in trees if len(tree[0]) > 1]


def _located(mesh: Mesh) -> np.ndarray | None:
    """The linked nodes' positions, if most have one. The others go among their neighbours."""
    linked = np.isin(np.arange(len(mesh.ids)), np.append(mesh.src, mesh.dst))
    if mesh.position is None or np.isnan(mesh.position[linked, 0]).mean() > 0.5:
        return None
    place = np.where(linked[:, None], mesh.position, np.nan)
    longitude, latitude = np.nanmedian(place, 0)
    if (
        abs(longitude) <= 180
        and np.nanmedian(abs(place[:, 1] - latitude)) * 20 < abs(latitude) < 80
    ):
        place[:, 0] *= np.cos(np.radians(latitude))  # They are degrees.
    size = len(place)
    links = sparse.csr_array((np.ones(len(mesh.src)), (mesh.src, mesh.dst)), (size, size))
    links = (links + links.T).sign()
    while True:
        known = ~np.isnan(place[:, 0])
        count = links @ known
        if not (new := ~known & (count > 0)).any():
            return place
        place[new] = (links @ np.nan_to_num(place))[new] / count[new, None]

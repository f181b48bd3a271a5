"""The verdict on a routing run, its table, and pictures of the network and its routes."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from dopd_torch.problems.base import Table
from dopd_torch.problems.wireless.network import Mesh
from dopd_torch.problems.wireless.report import draw_network, routes


def closing_lines(summary: dict[str, Any], r_min: float, form: str) -> list[str]:
    rate = summary.get("least", summary)["min_rate"]  # A mean over seeds could hide a miss.
    verdict = "meets" if rate >= r_min else "is BELOW"
    whose = " of any seed" if "least" in summary else ""
    lines = [f"The worst true rate{whose}, min_rate = {rate:.5g}, {verdict} r_min = {r_min:g}."]
    if rate < 0:
        lines.append("At a negative rate, a node's queue grows without end.")
    if rate < r_min and form == "paper":
        lines.append("The direct form gets there sooner: use algorithm=adaptive.")
    return lines


def decisions(mesh: Mesh, idle: np.ndarray, shares: np.ndarray) -> Table:
    """A source's idle time comes before its links, as a link to itself."""
    src, dst = (np.append(np.arange(mesh.N), end) for end in (mesh.src, mesh.dst))
    share, order = np.append(idle, shares).tolist(), np.argsort(src, kind="stable")
    return ["src", "dst", "share"], ((mesh.ids[src[k]], mesh.ids[dst[k]], share[k]) for k in order)


def figures(mesh: Mesh, shares: np.ndarray, r_min: float) -> dict[str, Figure]:
    picture = routes(mesh, shares, r_min, enough=1)
    return {"network": draw_network(mesh), "routes": picture.on_map() or picture.as_trees()}

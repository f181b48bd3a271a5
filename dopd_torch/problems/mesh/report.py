"""How a mesh run ended, against the central optimum and against shortest paths."""

import warnings
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from dopd_torch.errors import Note
from dopd_torch.problems.base import Table
from dopd_torch.problems.mesh import oracle
from dopd_torch.problems.optimum import NoOptimum
from dopd_torch.problems.wireless.network import Mesh, some_ids
from dopd_torch.problems.wireless.report import routes
from dopd_torch.readers.messages import counted

_NEAR = 0.97  # Of r_min.
_WASTEFUL = 1.02  # Times the least airtime.


def facts(mesh: Mesh, r_min: float) -> dict[str, Any]:
    try:
        least = oracle.least_airtime(mesh, r_min)
    except NoOptimum as reason:
        warnings.warn(f"at the final rates, {reason}", Note, stacklevel=1)
        least = None
    best, (etx_rate, etx_airtime, one_way) = oracle.best_rate(mesh), oracle.by_etx(mesh)
    return {
        "r_min": r_min,
        "best_airtime": least and least.cost,
        "best_airtime_kind": least and least.kind,
        "best_rate": best.rate,
        "best_rate_kind": "exact" if best.rate == best.at_most else "lower bound",
        "bottleneck": [mesh.ids[node] for node in best.bottleneck],
        "unreachable": len(mesh.left_out),
        "offline": list(mesh.left_out.values()).count("offline"),
        "etx_rate": etx_rate,
        "etx_airtime": r_min * etx_airtime if r_min <= etx_rate else None,
        "etx_one_way": one_way,
    }


def node_tables(mesh: Mesh) -> dict[str, Table]:
    """The nodes that were left out, and, if the file has hostnames, all nodes."""
    states = {node: "source" if k < mesh.N else "sink" for k, node in enumerate(mesh.ids)}
    listed = {"unreachable": mesh.left_out, "nodes": mesh.hostnames and states | mesh.left_out}
    header, names = ["node", "hostname", "state"], mesh.hostnames
    return {
        table: (header, [[node, names.get(node, ""), state] for node, state in nodes.items()])
        for table, nodes in listed.items()
        if nodes
    }


def figures(mesh: Mesh, shares: np.ndarray, r_min: float) -> dict[str, Figure]:
    picture = routes(mesh, shares, r_min, _NEAR, oracle.best_rate(mesh).bottleneck)
    on_map = picture.on_map()
    return {"routes": picture.as_trees()} | ({"map": on_map} if on_map else {})


def closing_lines(summary: dict[str, Any], hostnames: dict[str, str], sampled: bool) -> list[str]:
    """With several seeds the figures are means, and the warning heeds the worst seed."""
    airtime, least, r_min = summary["airtime"], summary["best_airtime"], summary["r_min"]
    share = summary["min_rate_share"]
    against = ""
    if least is not None:
        bound = "the least" if summary["best_airtime_kind"] == "exact" else "a lower bound"
        against = f", {round(airtime / least - 1, 4) + 0:+.2%} against {bound} ({least:.5g})"
    nodes = some_ids(summary["bottleneck"] or [], hostnames)
    lines = [
        f"  worst true rate    {summary['min_rate']:.5g}, {share:.1%} of r_min ({r_min:.5g})",
        f"  airtime            {airtime:.5g}{against}",
        f"  best rate          {'' if summary['best_rate_kind'] == 'exact' else 'at least '}"
        f"{summary['best_rate']:.5g}{f', limited at {nodes}' if nodes else ''}",
        f"  ETX shortest paths {_by_etx(summary)}",
    ]
    worst = summary.get("least", summary)["min_rate_share"]
    advice = "Go on with resume=FOLDER and a larger T"
    if sampled:
        advice += ", which also gives more samples of each link"
    if replayed := "min_rate_whole_trace" in summary:
        advice = "The links may have changed just now, or vary too much for this r_min"
        lines.append(
            "These are for the links' recent rates, and the airtime holds a reserve against their "
            f"variation.\nAt the whole trace's means, the worst rate would be "
            f"{summary['min_rate_whole_trace']:.5g}."
        )
    if least is None:
        advice = "The links' final rates cannot carry r_min"
    if worst < _NEAR:
        lines.append(f"WARNING: a source gets only {worst:.1%} of r_min. {advice}.")
    elif not replayed and summary["best_airtime_kind"] == "exact" and airtime > _WASTEFUL * least:
        lines.append(f"WARNING: the airtime is still well above the least. {advice}.")
    return lines


def _by_etx(summary: dict[str, Any]) -> str:
    text = f"could carry {summary['etx_rate']:.5g}"
    if summary["etx_airtime"] is not None:
        text += f", and r_min in an airtime of {summary['etx_airtime']:.5g}"
    elif summary["etx_rate"] < summary["r_min"]:
        text += ", which is less than r_min"
    if summary["etx_one_way"]:
        text += f", if {counted(summary['etx_one_way'], 'source')} may use a link heard one way"
    return text

"""What a mesh run says about r_min, before its first round and after its last."""

from typing import Any

from dopd_torch.errors import InputError
from dopd_torch.problems.mesh.capacity import Capacity
from dopd_torch.problems.routing.mesh import Mesh, some_ids
from dopd_torch.readers.messages import counted

NEAR = 0.97  # Of r_min.
_WASTEFUL = 1.02  # Times the least airtime.


def checked_demand(mesh: Mesh, best: Capacity, r_min: float | None) -> list[str]:
    """Refuse an r_min that cannot be met. Return what there is to note about any other."""
    exact, nodes = best.rate == best.at_most, some_ids([mesh.ids[k] for k in best.bottleneck], 12)
    rate = f"{best.rate:.5g}" if exact else f"between {best.rate:.5g} and {best.at_most:.5g}"
    if not best.rate > 0:
        raise InputError("some sources have only links that hardly ever deliver; remove those")
    if r_min is None:
        known = "the best rate" if exact else "what shortest paths can carry"
        return [f"r_min is {best.rate / 2:.5g}, half of {known}; problem.r_min sets another."]
    if r_min > best.at_most * (1 + 1e-9):
        raise InputError(
            f"r_min={r_min:g} is above the best feasible rate, {rate}. The bottleneck, with no "
            f"time to spare: {nodes}. Lower problem.r_min, or add a sink or better links there"
        )
    if r_min > best.rate and not exact:
        return [f"r_min may be out of reach: for a mesh this large, the best rate is {rate}."]
    return []


def closing_lines(summary: dict[str, Any], sampled: bool) -> list[str]:
    """With several seeds the figures are means, and the warning heeds the worst seed."""
    airtime, least, r_min = summary["airtime"], summary["best_airtime"], summary["r_min"]
    share = summary["min_rate_share"]
    against = ""
    if least is not None:
        bound = "the least" if summary["best_airtime_kind"] == "exact" else "a lower bound"
        against = f", {round(airtime / least - 1, 4) + 0:+.2%} against {bound} ({least:.5g})"
    nodes = summary["bottleneck"]
    lines = [
        f"  worst true rate    {summary['min_rate']:.5g}, {share:.1%} of r_min ({r_min:.5g})",
        f"  airtime            {airtime:.5g}{against}",
        f"  best rate          {'' if summary['best_rate_kind'] == 'exact' else 'at least '}"
        f"{summary['best_rate']:.5g}{f', limited at {some_ids(nodes)}' if nodes else ''}",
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
    if worst < NEAR:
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

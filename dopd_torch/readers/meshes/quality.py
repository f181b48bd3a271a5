"""Turns the link metrics of mesh routing protocols into delivery ratios."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dopd_torch.readers.meshes.link_table import MAX_PDR
from dopd_torch.readers.messages import counted, quoted
from dopd_torch.readers.tables.header import simplified

Record = dict[str, Any]
Ratios = NDArray[np.float64]

_BOTH_WAYS = ("source_tq", "target_tq")
_COST_KEYS = ("cost", "weight", "value")
_RATIO_METRICS = ("tq", "pdr", "prr", "lq", "nlq", "quality", "linkquality", "deliveryratio")
_HOP_METRICS = ("hop", "hops", "hopcount")
_NO_METRIC = ("", "none", "null", "static", "cost")
_BABEL_METRICS = ("babel", "rxcost", "txcost")
_USUAL_METRICS = {
    **dict.fromkeys(["olsr", "olsrd", "olsr1", "olsrv1", "babel", "babeld"], "etx"),
    **dict.fromkeys(["batman", "batmanadv", "batadv"], "tq"),
}
# The costs of a perfect radio link and of a dead one.
_ETX, _OLSR_RAW, _BABEL = (1, 4096), (1024, 4096 * 1024), (256, 65535)


class UnknownMetric(Exception):
    """Holds a cause and a fix, to which the caller adds the file."""


def number(value: object) -> float:
    """NaN for what is none. Numbers arrive as text, since some exports quote them."""
    try:
        return float(value.lower().replace("infinite", "inf")) if isinstance(value, str) else np.nan
    except ValueError:
        return np.nan


def delivery_ratios(
    graph: Record, links: list[Record], notes: list[str]
) -> tuple[Ratios, Ratios | None]:
    """From source to target, and back if the links state that too. NaN where unreadable."""

    def given(key: str) -> bool:
        return any(link.get(key) is not None for link in links)

    def column(key: str) -> Ratios:
        return np.array([number(link.get(key)) for link in links])

    if any(map(given, _BOTH_WAYS)):
        missing = np.array([[link.get(key) is None for link in links] for key in _BOTH_WAYS])
        stated = np.array([column(key) for key in _BOTH_WAYS])
        ratios = np.where(missing, 1, _rescaled(stated, notes))
        if count := missing.any(axis=0).sum():
            notes.append(f"Took a missing tq for 1 in {counted(count, 'link')}.")
        return ratios[0], ratios[1]

    protocol, metric = (simplified(str(graph.get(key) or "")) for key in ("protocol", "metric"))
    # NetJSON's links have a cost, in the graph's metric. Other links name their metric themselves.
    own = ("etx", *_RATIO_METRICS, "link_quality")
    keys = _COST_KEYS + own if metric or protocol else own + _COST_KEYS
    key = next(filter(given, keys), "")
    costs = column(key)
    if key not in _COST_KEYS:
        metric = simplified(key)
    if not key or metric in _HOP_METRICS:
        return _perfect(len(links), notes), None
    if metric in _NO_METRIC:
        metric = _USUAL_METRICS.get(protocol, metric)
    if "etx" in metric or metric in _BABEL_METRICS:
        return _from_etx(costs, notes, "babel" in protocol or metric in _BABEL_METRICS), None
    if metric in _RATIO_METRICS:
        return (_from_tq if metric == "tq" else _rescaled)(costs, notes), None
    if metric in _NO_METRIC and (costs == 1).all():
        return _perfect(len(links), notes), None
    named = f"the metric {quoted(str(graph['metric']))}" if metric else f"a {key} with no metric"
    raise UnknownMetric(
        f"{named} cannot be turned into a delivery ratio",
        'set "metric" to "ETX", "TQ" or "PDR" if it is one of them, or to "hops" to take every '
        "link as perfect",
    )


def _perfect(count: int, notes: list[str]) -> Ratios:
    if count:
        notes.append("Took every link to deliver all packets, as the file gives no link quality.")
    return np.ones(count)


def _from_etx(costs: Ratios, notes: list[str], babel: bool) -> Ratios:
    """ETX counts the transmissions that one packet needs."""
    live = costs[
        (costs > 0) & (costs < np.inf) & ~np.isin(costs, [_ETX[1], _OLSR_RAW[1], _BABEL[1]])
    ]
    perfect, dead = _ETX
    if live.size and babel and np.median(live) >= 64:
        perfect, dead = _BABEL
    elif live.size and live.min() >= 100 and ((live >= 1024) & (live < 4096)).any():
        perfect, dead = _OLSR_RAW
    if perfect != 1:
        notes.append(f"Read each cost as {perfect} times the link's ETX.")
    etx = costs / perfect
    # OLSR gives a cable the ETX 0.1, and Babel any cost below that of a radio link.
    cable = (etx > 0) & (etx < 1 if (perfect, dead) == _BABEL else etx < 0.15)
    if cable.any():
        notes.append(f"Took {counted(cable.sum(), 'link')} with a cable's cost to lose nothing.")
    return np.select([costs >= dead, cable, etx > 0], [0, 1, 1 / np.maximum(etx, 1e-9)], np.nan)


def _from_tq(values: Ratios, notes: list[str]) -> Ratios:
    """batman-adv counts TQ from 0 to 255. Its exports give that, TQ / 255, or 255 / TQ."""
    positive = values[values > 0]
    if (positive > 1).sum() > (positive < 1).sum() and np.median(positive) < 10:
        notes.append("Read each tq as 1 over the delivery ratio, as most are a little above 1.")
        return np.where(values > 0, 1 / np.maximum(values, 1e-9), values)
    return _rescaled(values, notes)


def _rescaled(values: Ratios, notes: list[str]) -> Ratios:
    positive = values[values > 0]
    if not positive.size or np.median(positive) < 10:
        return values
    full = 255 if np.mean(positive > 100 * MAX_PDR) > 0.1 else 100
    notes.append(f"Read link qualities on a scale from 0 to {full}.")
    return values / full

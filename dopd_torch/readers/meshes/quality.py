"""Turns the link metrics of mesh routing protocols into delivery ratios."""

import numpy as np

from dopd_torch.readers.meshes.link_table import MAX_PDR
from dopd_torch.readers.messages import Refusal, counted, quoted
from dopd_torch.readers.tables.header import simplified
from dopd_torch.readers.tables.records import Record
from dopd_torch.readers.tables.table import Floats, Mask

INVERSE_TQ = "inversetq"  # The metric 255 / TQ, of HopGlass and batadv-vis.

_TQ_KEYS = ("source_tq", "target_tq")
# The keys for source to target and for the way back, and the value of a perfect link. The source
# reports them. OLSR's LQ is the share that it hears, and NLQ the share that its neighbour hears.
_BOTH_WAYS = [
    ("nlq", "lq", 1),
    ("neighborLinkQuality", "linkQuality", 1),
    ("neighbor_link_quality", "link_quality", 1),
    ("txRate", "rxRate", 100),
]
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


class UnknownMetric(Refusal):
    """Refuses one graph, which may be skipped if the file has others."""


def number(value: object) -> float:
    """NaN for what is none. Numbers arrive as text, since some exports quote them."""
    try:
        return float(value.lower().replace("infinite", "inf")) if isinstance(value, str) else np.nan
    except ValueError:
        return np.nan


def delivery_ratios(graph: Record, links: list[Record], notes: list[str]) -> list[list[float]]:
    """For each link, from source to target, and back if it states that too. NaN if unreadable."""
    if any(_given(links, key).any() for key in _TQ_KEYS):
        missing = ~np.array([_given(links, key) for key in _TQ_KEYS])
        stated = np.array([_column(links, key) for key in _TQ_KEYS])
        ratios = np.where(missing, 1, _rescaled(stated, notes))
        if count := missing.any(axis=0).sum():
            notes.append(f"Took a missing tq for 1 in {counted(count, 'link')}.")
        return ratios.T.tolist()
    ratios, both = np.full((2, len(links)), np.nan), np.zeros(len(links), dtype=bool)
    for there, back, perfect in _BOTH_WAYS:
        given = np.array([_given(links, there), _given(links, back)])
        if given.any(1).all():
            new = given.any(0) & ~both
            stated = np.array([_column(links, there), _column(links, back)])
            ratios[:, new] = stated[:, new] / perfect
            both |= new
    ratios = _rescaled(ratios, notes)
    for key in ("cost", "tcEdgeCost", "linkCost") if both.any() else ():
        # OLSR gives up a link before its LQ is 0. But 4096 is also 1024 times an ETX of 4.
        cost, quarter = _column(links, key), abs(ratios.clip(0, 1).prod(0) - 0.25) < 0.02
        ratios[:, (cost >= _OLSR_RAW[1]) | ((cost == _ETX[1]) & ~quarter)] = 0
    if not both.all():
        ratios[0, ~both] = _from_single_metric(graph, links, bool(both.any()), notes)[~both]
    return [pair if two else pair[:1] for pair, two in zip(ratios.T.tolist(), both, strict=True)]


def _given(links: list[Record], key: str) -> Mask:
    return np.array([link.get(key) is not None for link in links], dtype=bool)


def _column(links: list[Record], key: str) -> Floats:
    return np.array([number(link.get(key)) for link in links])


def _from_single_metric(
    graph: Record, links: list[Record], rated: bool, notes: list[str]
) -> Floats:
    """If other links are `rated`, one with no figure is not taken to be perfect."""
    protocol, metric = (simplified(str(graph.get(key) or "")) for key in ("protocol", "metric"))
    # NetJSON's links have a cost, in the graph's metric. Other links name their metric themselves.
    own = ("etx", *_RATIO_METRICS, "link_quality", "linkQuality")
    keys = _COST_KEYS + own if metric or protocol else own + _COST_KEYS
    if metric == INVERSE_TQ:
        # Each link has one of the two keys. HopGlass writes 255 for a TQ of 0.
        costs = np.fmax(_column(links, "tq"), _column(links, "metric"))
        return np.where(costs >= 255, 0, _inverse(costs))
    key = next((key for key in keys if _given(links, key).any()), "")
    costs = _column(links, key)
    if key not in _COST_KEYS:
        metric = simplified(key)
    if not key or metric in _HOP_METRICS:
        return costs if rated and not key else _perfect(len(links), notes)
    if metric in _NO_METRIC:
        metric = _USUAL_METRICS.get(protocol, metric)
    if "etx" in metric or metric in _BABEL_METRICS:
        ratios = _from_etx(costs, notes, "babel" in protocol or metric in _BABEL_METRICS)
        # A packet must arrive and be acknowledged, so ETX is 1 over the product of both ratios.
        if metric not in ("rxcost", "txcost"):
            notes.append("Took each link to deliver 1 over the root of its ETX, both ways.")
            ratios = np.sqrt(ratios)
        return ratios
    if metric in _RATIO_METRICS:
        return (_from_tq if metric == "tq" else _rescaled)(costs, notes)
    if metric in _NO_METRIC and (costs == 1).all():
        return _perfect(len(links), notes)
    named = f"the metric {quoted(str(graph['metric']))}" if metric else f"a {key} with no metric"
    raise UnknownMetric(
        f"{named} cannot be turned into a delivery ratio",
        'set "metric" to "ETX", "TQ" or "PDR" if it is one of them, or to "hops" to take every '
        "link as perfect",
    )


def _perfect(count: int, notes: list[str]) -> Floats:
    if count:
        notes.append("Took every link to deliver all packets, as the file gives no link quality.")
    return np.ones(count)


def _from_etx(costs: Floats, notes: list[str], babel: bool) -> Floats:
    """1 over each ETX, which counts the transmissions that one packet needs."""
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
    return np.select([costs >= dead, cable, etx > 0], [0, 1, _inverse(etx)], np.nan)


def _from_tq(values: Floats, notes: list[str]) -> Floats:
    """batman-adv counts TQ from 0 to 255. Its exports give that, TQ / 255, or 255 / TQ."""
    positive = values[values > 0]
    if (positive > 1).sum() > (positive < 1).sum() and np.median(positive) < 10:
        notes.append("Read each tq as 1 over the delivery ratio, as most are a little above 1.")
        return _inverse(values)
    return _rescaled(values, notes)


def _inverse(values: Floats) -> Floats:
    return np.where(values > 0, 1 / np.maximum(values, 1e-9), values)


def _rescaled(values: Floats, notes: list[str]) -> Floats:
    positive = values[values > 0]
    if not positive.size or np.median(positive) < 10:
        return values
    full = 255 if np.mean(positive > 100 * MAX_PDR) > 0.1 else 100
    notes.append(f"Read link qualities on a scale from 0 to {full}.")
    return values / full

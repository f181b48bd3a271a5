"""Chooses and checks the transport that suits a rule and its graphs, for one round or many."""

from typing import NamedTuple

import torch
from torch import Tensor

from dopd_torch.engine.presence import Presence
from dopd_torch.engine.rule import Rule
from dopd_torch.errors import InputError
from dopd_torch.network.healing import DEFAULT_PATIENCE, transit_on
from dopd_torch.network.lossy import Links, checked_deliveries
from dopd_torch.network.relay import LocalTimetable
from dopd_torch.network.schedule import LossyTimetable, Schedule
from dopd_torch.network.transport import Reliable, Timetable, Transport
from dopd_torch.rows import Rows


class Connection(NamedTuple):
    transport: Transport
    edge_index: Tensor
    edge_weight: Tensor | None
    links: Links | None = None  # Only where messages may be lost or late.


def connect_round(
    rule: Rule,
    x: Tensor,
    transit: Rows,
    patience: int | None,
    edges: Tensor,
    weight: Tensor | None,
    delivered: Tensor | None,
    delay: Tensor | None,
    presence: Presence | None,
) -> Connection:
    """`transit` is what earlier rounds left on the links."""
    if weight is not None or (isinstance(edges, Tensor) and edges.layout != torch.strided):
        rule.refuse_weights()
    if rule.local_rows is not None:
        return Connection(*rule.local_rows.in_round(edges, weight, delivered, delay), None)
    if delivered is None and delay is None and not transit and not patience:
        average, edges, weight = rule.mixing.connect(edges, weight, x, rule.push_sum)
        return Connection(Reliable(average), edges, weight)
    rule.refuse_loss()
    edges, used, wiring, weight, kept = rule.mixing.weigh(edges, weight, x, rule.push_sum)
    deliveries = checked_deliveries(delivered, delay, edges)
    longest = int(delay.max()) if delay is not None and delay.numel() else 0
    links = Links(edges, wiring, rule.mixing.agents(x), transit, longest, patience)
    inputs = links.inputs(weight, kept, *deliveries) | ({"age": presence.age} if presence else {})
    return Connection(transit_on(rule.lossy, links, inputs, links.held), edges, used, links)


def connect_rounds(
    rule: Rule, schedule: Schedule, transit: Rows, patience: int | None, first: int
) -> tuple[Timetable, Links | None]:
    """The same for the rounds of a schedule, from round `first` on."""
    graph = schedule.graph
    if "weight" in graph.edge_data:
        rule.refuse_weights()
    if rule.local_rows is not None:
        timetable = LocalTimetable.of(rule.local_rows, schedule, first)
        if first == 1:
            timetable.warn_of_missing_edges()
        return timetable, None
    if not graph.is_lossy and not transit and not patience:
        return schedule, None
    rule.refuse_loss()
    links = Links(
        graph.edge_index, schedule.wiring, schedule.agents, transit, graph.longest_delay, patience
    )
    # While the links stay the same, so does the timetable, and one tape serves every rollout.
    last = schedule.timetables.get(rule.lossy)
    if not (isinstance(last, LossyTimetable) and last.links.same_as(links)):
        schedule.timetables[rule.lossy] = LossyTimetable(schedule, links, rule.lossy)
    return schedule.timetables[rule.lossy], links


def patience_of(rule: Rule, transit: Rows, absences: bool) -> int | None:
    """The rule's patience. Once agents can be absent, links must heal even if it has none."""
    if not (rule.patience or absences or "balance" in transit):
        return None
    rule.refuse_loss()
    if rule.local_rows is not None or rule.mixing.agent_ids() is not None:
        raise InputError(
            "patience, present and crashes need TrackingDOPD, in one process; for agents in "
            "processes of their own, use Agent"
        )
    return rule.patience or DEFAULT_PATIENCE

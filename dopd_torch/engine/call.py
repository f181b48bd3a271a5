"""A call of a rule: from the user's state, through one round or many, to the next state."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch_geometric.data import Data

from dopd_torch.engine import state as states
from dopd_torch.engine.checks import check_round, refuse_inference_mode
from dopd_torch.engine.connection import connect_round, connect_rounds, patience_of
from dopd_torch.engine.presence import Attendance, Presence
from dopd_torch.engine.probes import is_new
from dopd_torch.engine.rollout import RoundData, TensorRound, play_rounds
from dopd_torch.engine.rule import Functions, Mode, Rule, play_round
from dopd_torch.engine.trends import watch_trend
from dopd_torch.errors import InputError, Note
from dopd_torch.internals import is_differentiated
from dopd_torch.network.healing import warn_of_links
from dopd_torch.network.lossy import IN_TRANSIT, Links
from dopd_torch.network.schedule import Graphs, schedule_of
from dopd_torch.rows import Rows, select_rows
from dopd_torch.sets import checked_projection

EachRound = Sequence[Tensor] | Tensor | None

_UNROLLED = (
    "gradients through the rounds of {} can be wrong by orders of magnitude, even once x is right, "
    "since it tunes its own steps; differentiate the result of solve, or the rounds of DOPD"
)


def mode_of(rule: Rule, x: Tensor) -> Mode:
    """How the caller wants torch to work, with a warning if that is not to be trusted."""
    differentiable = torch.is_grad_enabled() and (rule.differentiable or is_differentiated())
    if differentiable and rule.tunes_itself and not torch.compiler.is_compiling():
        warnings.warn(_UNROLLED.format(type(rule).__name__), Note, stacklevel=1)
    return Mode.of(x, differentiable)


class Call:
    """Opens `state`, to play from its round `t`. `Algorithm` explains the arguments.

    `rows` are the rule's own fields, and `transit` is what earlier rounds left on the links.
    `batch` is each agent's network, if there are several.
    """

    def __init__(self, rule: Rule, state: Data, functions: Functions, present: Any) -> None:
        refuse_inference_mode()
        held = rule.upgraded(states.contents(state))
        try:
            self.rows = {name: held[name] for name in rule.fields}
            self.t = states.round_number(held["t"])
        except KeyError:
            name = type(rule).__name__
            raise InputError(f"this is not a state of {name}; get one from {name}.init") from None
        self.rule, self.state, self.functions, self.present = rule, state, functions, present
        self.transit = {k: held[k] for k in IN_TRANSIT if k in held and k not in self.rows}
        self.patience = patience_of(rule, self.transit, present is not None)
        if self.patience and "balance" not in self.transit:
            # Nobody has noted who gave what to whom, so all start afresh.
            self.rows["y"] = self.rows["g"]
        self.x, self.batch = self.rows["x"], states.networks_of(held)
        self.labels = states.labels(self.batch, self.x, held.get("network_batch"))
        self.mode, self.mixing = mode_of(rule, self.x), rule.mixing

    def play_one(
        self,
        edge_index: Tensor,
        edge_weight: Tensor | None,
        delivered: Tensor | None,
        delay: Tensor | None,
        calibrate: bool,
    ) -> Data:
        rule, x, t, functions = self.rule, self.x, self.t, self.functions
        presence = None
        if attendance := Attendance.of(self.present, t, 1, self.transit, x):
            age = attendance.ages(range(t, t + 1))[0]
            presence = Presence.of(age, lambda age: calibrate or rule.calibrates(age))
        with torch.set_grad_enabled(self.mode.differentiable), self.mode.own_arithmetic(x):
            graph = edge_index, edge_weight, delivered, delay
            transport, edge_index, edge_weight, links = connect_round(
                rule, x, self.transit, self.patience, *graph, presence
            )
            if functions.feasible_set is not None:
                checked_projection(functions.feasible_set, x)
            N: float | Tensor = self.mixing.network_size(x.size(0))
            if self.batch is not None:
                N = states.network_sizes(self.batch, edge_index, x)
            rows, record = play_round(
                rule,
                self.rows,
                t,
                N,
                functions,
                transport,
                select_rows(rule.tabulate(t, 1), 0),
                self.mode,
                calibrate=calibrate or rule.calibrates(t),
                probe=is_new(rule, functions.cost, functions.constraint),
                presence=presence,
            )
            if links is not None:
                warn_of_links(links, rows, 1)
            check_round(t, record, rows, self.mixing.agent_ids())
            return self._next_state(rows, t, edge_index, edge_weight, links)

    def play_many(
        self,
        graphs: Graphs,
        rounds: int,
        data: RoundData,
        delivered: EachRound,
        delay: EachRound,
        trace: bool,
        compile: bool,
    ) -> tuple[Data, Rows]:
        if isinstance(rounds, bool) or not hasattr(rounds, "__index__") or rounds < 0:
            raise InputError(f"rounds must be a whole number, 0 or more, not {rounds!r}")
        if not rounds:
            return self.state, self._empty_history()
        rule, x, batch, played = self.rule, self.x, self.batch, range(self.t, self.t + rounds)
        with torch.set_grad_enabled(self.mode.differentiable), self.mode.own_arithmetic(x):
            schedule = schedule_of(graphs, played, self.mixing, x, rule.push_sum, delivered, delay)
            attendance = Attendance.of(self.present, self.t, rounds, self.transit, x)
            timetable, links = connect_rounds(rule, schedule, self.transit, self.patience, self.t)
            rows = self.rows | (links.held if links else {})
            N: float | Tensor = float(schedule.weighing.network_size)
            if batch is not None and schedule.num_agents == N:
                N = states.network_sizes(batch, schedule.graph.edge_index, x)
            step = TensorRound(rule, self.functions, data is not None, timetable, N, self.mode)

            parts, done, midway, midway_lam = [], 0, 0, rows["lam"]
            blocks = play_rounds(step, schedule, rows, played, data, trace, compile, attendance)
            for rows, records in blocks:
                parts.append(states.totals(records, batch))
                done += len(records["cost"])
                if 2 * done <= rounds:
                    midway, midway_lam = done, rows["lam"]
            history = {name: torch.cat([part[name] for part in parts]) for name in parts[0]}

            if links is not None:
                warn_of_links(links, rows, rounds)
            # Whoever made the schedule judges the run, and needs no edges, which can take time.
            if schedule is not graphs and self.mixing.agent_ids() is None:
                watch_trend(history, rows, batch, midway_lam, (done - midway) / played.stop)
            edges, weight = (None, None) if schedule is graphs else schedule.edges(played[-1])
            check_round(played[-1], {}, rows, self.mixing.agent_ids())
            return self._next_state(rows, played[-1], edges, weight, links), history

    def _empty_history(self) -> Rows:
        usage = self.rows["g"] if self.rule.local_rows is None else self.x[:, :1]
        records = {"cost": self.x.new_zeros(0, len(self.x)), "constraint": usage.detach()[None][:0]}
        return states.totals(records, self.batch)

    def _next_state(
        self, rows: Rows, t: int, edges: Tensor | None, weight: Tensor | None, links: Links | None
    ) -> Data:
        """The state after round t, with that round's graph."""
        if links is not None:
            rows = rows | {"link_index": links.link_index}
        if weight is not None and weight.requires_grad and not self.mode.differentiable:
            weight = weight.detach()
        return states.State(**rows, t=t + 1, **self.labels, edge_index=edges, edge_weight=weight)

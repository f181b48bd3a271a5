"""Plays rounds, as fast as it can. Eager, compiled, batched and split runs all go through here."""

import sys
from functools import partial

import torch
from torch import Tensor

from dopd_torch.algorithms.base import calibrates
from dopd_torch.algorithms.round import Round, refuse_non_finite
from dopd_torch.network.schedule import Schedule
from dopd_torch.rows import Rows
from dopd_torch.runner.config import Config
from dopd_torch.runner.machine import Machine
from dopd_torch.runner.players import Compiler, Player, Replayer, pick
from dopd_torch.runner.share import Share

_BLOCK_NUMBERS = 1 << 21  # Numbers sampled at a time: enough to hide overhead, few enough to cache.
_STRETCH_NUMBERS = 1 << 27  # About a second or two of work.
_LONGEST_STRETCH = 1024
_DRAWN = "drawn_"


class Engine:
    """Holds this process's `state` after `t` rounds."""

    def __init__(self, config: Config, share: Share) -> None:
        self.share, self.problem = share, share.problem
        self.algorithm = config.build_algorithm(self.problem, share.mixing).to(share.ranks.device)
        graph = self.problem.graph
        self.schedule = Schedule(
            graph, share.N, share.mixing, config.weight_rule(), self.algorithm.push_sum
        )
        self.problem.graph = self.schedule.graph  # Lets go of the other ranks' edges.
        state = self.algorithm.init(self.problem.start().to(share.ranks.device, torch.float64))
        self.state: Rows = {name: state[name] for name in self.algorithm.fields}
        self.t = 0
        # From the whole network's size, so that every rank ends its blocks at the same rounds.
        size = graph.num_agents * (state.x.size(1) + state.g.size(1)) + graph.edge_index.size(1)
        self.machine = Machine(size // share.ranks.count)
        self.stretch = _power_of_two(min(_STRETCH_NUMBERS // size, _LONGEST_STRETCH))
        self.block = min(256, self.stretch, _power_of_two(_BLOCK_NUMBERS // size))
        self.player = self._choose_player(config.compile)

    def _choose_player(self, compile: bool) -> Player:
        if self.share.ranks.count > 1:
            if compile and self.share.ranks.rank == 0:
                print(
                    "note: a run on several ranks is not compiled; running eagerly", file=sys.stderr
                )
            return Player(self.step)
        if compile:
            return Compiler(self.step, looped=self.block >= 8)
        return Replayer(self.step) if self.block >= 8 else Player(self.step)

    @torch.no_grad()
    def play(self, last: int) -> tuple[Tensor, Tensor]:
        """Play on for a stretch of B rounds, to round `last` at most.

        Returns this process's part of each run's cost, [B, runs], and of sum_i g_i, [B, runs, m].
        """
        last = min(last, self._end(self.stretch))
        parts = []
        while self.t < last:
            parts.append(self._block(min(last, self._end(self.block))))
            self.machine.tidy()
        costs, usages = zip(*parts, strict=True)
        return torch.cat(costs), torch.cat(usages)

    def _end(self, length: int) -> int:
        """Where a span of this length ends, such that only its first round can calibrate."""
        first = self.t + 1
        length = min(length, _power_of_two(first))
        return first // length * length + length - 1

    def _block(self, last: int) -> tuple[Tensor, Tensor]:
        first, graph = self.t + 1, self.schedule.graph
        rounds = torch.arange(first, last + 1, device=self.share.ranks.device)
        draws = self.problem.draw(rounds)
        self.problem.tally(draws)
        live = self.problem.limit_links(graph.live(rounds), graph.edge_data, rounds)
        # The round number is a tensor, so that recorded and compiled rounds do not fix its value.
        inputs = {"t": rounds.double(), **self.schedule.matrices(live)}
        inputs |= {_DRAWN + name: values for name, values in draws.items()}
        if calibrates(first):
            self.state = self.algorithm.calibrate(self.state, self._now(pick(inputs, 0)))
        self.state, records = self.player(self.state, inputs)
        cost, usage = (
            records[name].unflatten(1, (self.share.runs, -1)).sum(2)
            for name in ("cost", "constraint")
        )
        # A sum is finite only if all its terms are, so the search for the agent is seldom needed.
        if not (cost.sum() + usage.sum() + records["gradient"].sum()).isfinite():
            for k in range(len(rounds)):
                checked = {name: records[name][k] for name in ("cost", "constraint", "gradient")}
                refuse_non_finite(first + k, checked, self.share.rows % self.share.N)
        self.t = last
        return cost, usage

    def step(self, state: Rows, inputs: Rows) -> tuple[Rows, Rows]:
        now = self._now(inputs)
        state = self.algorithm.update(state, now)
        return state, {
            "cost": now.charged,
            "constraint": now.usage,
            "gradient": now.direction.sum(1),
        }

    def _now(self, inputs: Rows) -> Round:
        draw = {k.removeprefix(_DRAWN): v for k, v in inputs.items() if k.startswith(_DRAWN)}
        return Round(
            inputs["t"],
            float(self.share.N),
            lambda x: self.problem.cost(x, draw),
            lambda x: self.problem.constraint(x, draw),
            partial(self.schedule.mix, inputs),
        )


def _power_of_two(most: int) -> int:
    return 1 << max(1, most).bit_length() - 1

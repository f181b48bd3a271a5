"""When each agent is down. Agents learn of it only by silence, unless a problem publishes it."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from dopd_torch.errors import InputError
from dopd_torch.readers.messages import quoted


class Crashes:
    """From a list of [id, from] or [id, from, until]. `agents` gives the agent of each id."""

    def __init__(self, given: Any, agents: Mapping[str, int], N: int, unit: str) -> None:
        entries = given if isinstance(given, list | tuple) else [given]
        self.N, self.outages = N, [_outage(entry, agents, unit) for entry in entries]
        if not self.present(self.changes()).any(1).all():
            raise InputError("problem.crashes takes down every agent at once; leave one up")

    def present(self, times: Any) -> Tensor:
        """Who is up at each of these times, [len(times), N]."""
        times = torch.as_tensor(times, dtype=torch.float64, device="cpu")
        present = torch.ones(len(times), self.N, dtype=torch.bool)
        for agent, start, end in self.outages:
            present[:, agent] &= (times < start) | (times >= end)
        return present

    def changes(self) -> list[float]:
        """The times at which an agent crashes or returns."""
        return sorted({time for _, *times in self.outages for time in times} - {math.inf})


def _outage(entry: Any, agents: Mapping[str, int], unit: str) -> tuple[int, float, float]:
    """The agent, when it goes down, and when it returns."""
    match entry:
        case [name, Real() as start] if start < math.inf:
            end = math.inf
        case [name, Real() as start, Real() as until] if start < until:
            end = float(until)
        case _:
            raise InputError(
                f"problem.crashes lists [id,from] or [id,from,until], in {unit}, as in "
                f"'problem.crashes=[[2,5,9],[3,7]]'; {quoted(str(entry))} is neither"
            )
    if str(name) not in agents:
        some = ", ".join(map(quoted, list(agents)[:3]))
        raise InputError(
            f"problem.crashes names {quoted(str(name))}, which is not in the run; "
            f"its ids are such as {some}"
        )
    return agents[str(name)], float(start), end

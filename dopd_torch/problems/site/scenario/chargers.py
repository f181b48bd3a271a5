"""The agents, and which car is at which. Only their number is known beforehand."""

import itertools
import math
from collections import defaultdict

import numpy as np
import torch

from dopd_torch.errors import InputError
from dopd_torch.problems.base import DEFAULT_AGENTS, Integers, require_memory
from dopd_torch.problems.site.scenario.stays import Stays
from dopd_torch.readers import Sessions
from dopd_torch.rows import Rows

ROUNDS = 128
_UNNAMED = ""


def count_chargers(log: Sessions, stated: int | None, notes: list[str]) -> int:
    """As the operator states it, or else as many as the whole log names."""
    names = set(_names(log))
    named = len(names - {_UNNAMED})
    if stated is not None and stated < named:
        raise InputError(
            f"the log names {named:,} chargers, but N={stated}; raise N or leave it out"
        )
    if stated is None and _UNNAMED in names and named < DEFAULT_AGENTS:
        notes.append(
            f"Took {DEFAULT_AGENTS} chargers for the site, as the log does not name them all; give "
            "their number as N."
        )
        return DEFAULT_AGENTS
    return stated or named


def usual_rounds(chargers: float) -> int:
    """Prices and shares move slowly among many chargers, most of which may have no car."""
    return ROUNDS * min(math.ceil(chargers / 64), 4)


def by_charger(stays: Stays, chargers: int) -> Rows:
    """An agent for each charger. No car's place depends on a car that comes after it.

    Chargers are numbered as they are first used. A car that names none takes the last agent that
    has no other such car, and beyond their number it shares one.
    """
    names = np.array(_names(stays))
    unnamed = chargers - 1 - _sockets(stays, names) % chargers
    agent = np.where(names == _UNNAMED, unnamed, _by_first_use(stays, names, names != _UNNAMED))
    return _laid_out(stays, agent, stays.leaves, chargers)


def by_socket(stays: Stays) -> tuple[Rows, int]:
    """The agents and rounds a slot of old run folders, which follow from the whole stretch."""
    names = np.array(_names(stays))
    sockets = np.char.add(np.char.add(names, "/"), _sockets(stays, names).astype(str))
    agent = _by_first_use(stays, sockets, stays.arrives < stays.ends)
    count = int(agent.max()) + 1
    rounds = usual_rounds(count * min(1, 32 / stays.cars(stays.arrives).max()))
    return _laid_out(stays, agent, stays.ends, count), rounds


def plugged_in(agents: Rows, time: float) -> Rows:
    """All that a moment reveals: the car at each socket now, or zeros. Each is [N, sockets]."""
    here = (agents["arrives"] <= time) & (time < agents["leaves"])
    cars = {name: (agents[name] * here).sum(2) for name in ("session", "need", "power")}
    return cars | {"slots": ((agents["leaves"] - math.floor(time)) * here).sum(2)}


def _names(log: Sessions | Stays) -> list[str]:
    pairs = zip(log.charger, log.row.tolist(), strict=True)
    return [_UNNAMED if name == f"session {row}" else name for name, row in pairs]


def _by_arrival(stays: Stays, chosen: np.ndarray | bool = True) -> Integers:
    """Those of the chosen sessions that are played, as they arrive."""
    order = np.argsort(stays.arrives, kind="stable")
    return order[(chosen & (stays.arrives < stays.ends))[order]]


def _by_first_use(stays: Stays, names: np.ndarray, chosen: np.ndarray) -> Integers:
    numbers = {name: k for k, name in enumerate(dict.fromkeys(names[_by_arrival(stays, chosen)]))}
    return np.array([numbers.get(name, 0) for name in names])


def _sockets(stays: Stays, chargers: np.ndarray) -> Integers:
    """Each session takes the first socket of its charger that is free, or a new one."""
    sockets = np.zeros(len(chargers), dtype=np.int64)
    free_from: dict[object, dict[int, float]] = {}
    for k in _by_arrival(stays):
        own = free_from.setdefault(chargers[k], {})
        sockets[k] = next((s for s, time in own.items() if time <= stays.arrives[k]), len(own))
        own[int(sockets[k])] = stays.ends[k]
    return sockets


def _laid_out(stays: Stays, agent: Integers, leaves: np.ndarray, chargers: int) -> Rows:
    """[N, sockets, sessions at a socket], padded with zeros. Sessions count from 1."""
    played = _by_arrival(stays)
    agent, socket = agent[played], _sockets(stays, agent)[played]
    counters: dict[tuple, itertools.count] = defaultdict(itertools.count)
    turn = np.array([next(counters[place]) for place in zip(agent, socket, strict=True)])
    shape = chargers, int(socket.max()) + 1, int(turn.max()) + 1
    work = f"a site with N={chargers:,}"
    require_memory(2e4 * chargers + 100.0 * math.prod(shape), work, "lower N or problem.days")
    # A hair less than the need, so that no sum of what was drawn can round to more.
    need = stays.need / stays.clock.slot_hours * (1 - 1e-12)
    columns = {"arrives": stays.arrives, "leaves": leaves, "need": need, "power": stays.power}
    rows = {}
    for name, values in (columns | {"session": np.arange(len(need)) + 1}).items():
        rows[name] = torch.from_numpy(np.zeros(shape, values.dtype))
        rows[name].numpy()[agent, socket, turn] = values[played]
    return rows

"""An agent's share of a hard limit, which no loss, crash or restart can make larger.

The share is the first one, plus all ever received, less all ever given. Those totals are whole
numbers that only grow, so a late or repeated message does no harm and nothing is rounded. What is
given is on disk before any message tells of it. What is received needs no record, since the
neighbours keep repeating it.
"""

import json
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dopd_torch.errors import InputError

_FORMAT_VERSION = 1
_GRAINS = 2**80  # In one unit of the limit.
_MARGIN = 1 - 1e-12  # Covers the rounding of whoever adds up what is drawn.
_LEAST_GIFT = 1e-9  # Of the share. Smaller ones would keep the disk busy for nothing.


class Share:
    def __init__(self, first: Any, columns: int, path: Path) -> None:
        try:
            amounts = np.broadcast_to(np.asarray(first, float), columns)
            if not ((amounts >= 0) & (amounts < 1e30)).all():
                raise ValueError
        except (TypeError, ValueError):
            raise InputError(
                f"share must be a number from 0 on, or {columns} such, one for each column of the "
                f"demand, not {first!r}"
            ) from None
        self.path, self.first = path, [int(amount * _GRAINS) for amount in amounts]
        self.given: dict[str, list[int]] = {}
        self.received: dict[str, list[int]] = {}
        self.confirmed: dict[str, list[int]] = {}  # Of `given`, what each says that it has.
        if path.exists():
            self._load()
        self._save(self.given)

    def held(self) -> np.ndarray:
        totals = [*self.received.values(), *([-v for v in each] for each in self.given.values())]
        grains = [max(0, sum(column)) for column in zip(self.first, *totals, strict=True)]
        return np.array([amount / _GRAINS for amount in grains]) * _MARGIN

    def totals(self, neighbour: str) -> list[int]:
        none = [0] * len(self.first)
        return self.given.get(neighbour, none) + self.received.get(neighbour, none)

    def take(self, neighbour: str, their_totals: list[int]) -> None:
        k, own = len(self.first), self.totals(neighbour)
        self.received[neighbour] = list(map(max, own[k:], their_totals[:k]))
        self.confirmed[neighbour] = their_totals[k:]

    def pass_on(self, spare: np.ndarray, their_spare: Mapping[str, np.ndarray]) -> None:
        """Even out what is spare with the neighbours that have just been heard from."""
        parts = len(their_spare) + 1
        gifts = {name: (spare - theirs).clip(0) / parts for name, theirs in their_spare.items()}
        asked = sum(gifts.values(), np.zeros_like(spare))
        met = np.minimum(spare.clip(0), asked) / np.where(asked > 0, asked, 1)
        least = _LEAST_GIFT * self.held()
        self._give({name: gift * met * (gift * met > least) for name, gift in gifts.items()})

    def hand_over(self, neighbours: Iterable[str]) -> None:
        names = list(neighbours)
        self._give({name: self.held() / len(names) for name in names if not self._is_empty()})

    def is_handed_over(self) -> bool:
        return self._is_empty() and all(self.confirmed.get(k) == v for k, v in self.given.items())

    def _is_empty(self) -> bool:
        """What the margin leaves behind does not count."""
        most = [max(column) for column in zip(self.first, *self.received.values(), strict=True)]
        return bool((self.held() <= _LEAST_GIFT * np.array(most, float) / _GRAINS).all())

    def _give(self, gifts: Mapping[str, np.ndarray]) -> None:
        given = dict(self.given)
        for name, gift in gifts.items():
            if gift.any():
                pairs = zip(given.get(name, [0] * len(gift)), gift, strict=True)
                given[name] = [total + int(amount * _GRAINS) for total, amount in pairs]
        if given != self.given:
            self._save(given)  # If this fails, no later message may tell of the gifts.
            self.given = given

    def _save(self, given: dict[str, list[int]]) -> None:
        content = {"first": self.first, "given": given, "received": self.received}
        part = self.path.with_name(f".{self.path.name}.part")
        try:
            with part.open("w", encoding="utf-8") as file:
                json.dump({"format_version": _FORMAT_VERSION, **content}, file)
                file.flush()
                os.fsync(file.fileno())
            part.replace(self.path)
            if os.name == "posix":  # Until its folder is on disk, a power cut can undo the move.
                folder = os.open(self.path.parent, os.O_RDONLY)
                os.fsync(folder)
                os.close(folder)
        except OSError as error:
            raise InputError(
                f"cannot write {self.path} ({error.strerror}); give another share_file"
            ) from None

    def _load(self) -> None:
        try:
            stored = json.loads(self.path.read_text(encoding="utf-8"))
            fits = stored["format_version"] == _FORMAT_VERSION and stored["first"] == self.first
            self.given, self.received = dict(stored["given"]), dict(stored["received"])
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(
                f"{self.path} is not a share file, or is damaged; restore it, or name another"
            ) from None
        if not fits:
            raise InputError(
                f"{self.path} is of another first share or release; give the share that it began "
                "with, or stop all agents and delete all their share files"
            )

"""What one agent sends to a neighbour, as bytes. docs/agents.md has the layout."""

import struct
import zlib
from typing import NamedTuple

import numpy as np

VERSION = 1
MOST_BYTES = 1 << 20

_MAGIC = b"dopd"
_START = struct.Struct("<4sBIII")  # The magic, the version, and a `Shape`.
_NUMBERS = struct.Struct("<QQQ")
_TOTAL_BYTES = 32


class Unreadable(ValueError):
    """Its text is the reason, under which the message is counted."""


class Shape(NamedTuple):
    """What the two ends' problems must have in common."""

    rows: int
    equalities: int
    limits: int  # Columns of a hard limit.

    @property
    def floats(self) -> int:
        return 5 * self.rows + 1 + self.limits

    @property
    def size(self) -> int:
        return _START.size + _NUMBERS.size + 8 * self.floats + 2 * _TOTAL_BYTES * self.limits + 4


class Message(NamedTuple):
    spell: int  # The sender's number for the present spell of this link.
    echo: int  # The receiver's, as far as the sender knows, or 0.
    step: int
    sent: np.ndarray  # All of y given to this link in the spell, as the sum of two rows, [2, m].
    averaged: np.ndarray  # The price and the scales, [3 m + 1].
    spare: np.ndarray  # Of the hard limit: the sender's share, less its demand.
    share_totals: list[int]  # All share ever given on this link, and then all received.


def encode(message: Message, shape: Shape) -> bytes:
    floats = np.concatenate([message.sent.ravel(), message.averaged, message.spare], dtype="<f8")
    body = b"".join(
        [
            _START.pack(_MAGIC, VERSION, *shape),
            _NUMBERS.pack(*message[:3]),
            floats.tobytes(),
            *(total.to_bytes(_TOTAL_BYTES, "little") for total in message.share_totals),
        ]
    )
    return body + zlib.crc32(body).to_bytes(4, "little")


def decode(data: bytes, shape: Shape, largest: float) -> Message:
    """`largest` is the greatest number that the receiver can work with."""
    if len(data) > MOST_BYTES:
        raise Unreadable("too long")
    if len(data) < _START.size:
        raise Unreadable("cut short")
    magic, version, *theirs = _START.unpack_from(data)
    for wrong, reason in (
        (magic != _MAGIC, "not an agent's message"),
        (version != VERSION, "of another version"),
        (tuple(theirs) != shape, "for another shape of problem"),
        (len(data) < shape.size, "cut short"),
        (len(data) > shape.size, "too long"),
    ):
        if wrong:
            raise Unreadable(reason)
    if zlib.crc32(data[:-4]).to_bytes(4, "little") != data[-4:]:
        raise Unreadable("damaged")
    start, m = _START.size + _NUMBERS.size, shape.rows
    floats = np.frombuffer(data, "<f8", shape.floats, start)
    if not np.abs(floats).max() <= largest:
        raise Unreadable("not finite")
    places = range(start + floats.nbytes, len(data) - 4, _TOTAL_BYTES)
    totals = [int.from_bytes(data[at : at + _TOTAL_BYTES], "little") for at in places]
    spell, echo, step = _NUMBERS.unpack_from(data, _START.size)
    sent, averaged, spare = floats[: 2 * m], floats[2 * m : 5 * m + 1], floats[5 * m + 1 :]
    return Message(spell, echo, step, sent.reshape(2, m), averaged, spare, totals)

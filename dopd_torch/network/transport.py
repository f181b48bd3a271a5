"""What carries messages: a `Transport` for one round, and a `Timetable` for many."""

from collections.abc import Callable, Sequence
from typing import Protocol

from torch import Tensor

from dopd_torch.errors import InputError
from dopd_torch.rows import Rows

Average = Callable[[Sequence[Tensor]], Sequence[Tensor]]


class Transport:
    """One round's links. Each method sends one message, of values that are [rows, width]."""

    def mix(self, values: Sequence[Tensor]) -> Sequence[Tensor]:
        """W times each of the values."""
        raise InputError("now.mix does not survive lost messages; use now.exchange")

    def carry(
        self, conserved: Sequence[Tensor], others: Sequence[Tensor], owned: Sequence[Tensor] = ()
    ) -> Sequence[Tensor]:
        """The same over links that may fail, in the order `conserved`, `owned`, `others`.

        What is lost of the `others` stays lost. What is `owned` is conserved too, but is not given
        back when a link is written off.
        """
        return self.mix([*conserved, *owned, *others])

    def in_transit(self) -> Rows:
        """What the state must hold for the next round, because it has not yet arrived."""
        return {}


class Reliable(Transport):
    """Every message arrives in its own round."""

    def __init__(self, average: Average) -> None:
        self.average = average

    def mix(self, values: Sequence[Tensor]) -> Sequence[Tensor]:
        return self.average(values)


class Timetable(Protocol):
    """The transports of many rounds, in terms of tensors alone, so that a round can be traced."""

    def inputs(self, rounds: Tensor) -> Rows:
        """The tensors that describe these rounds, each with the rounds first."""

    def transport(self, inputs: Rows, state: Rows) -> Transport:
        """From one round of `inputs`, and what `state` holds in transit."""

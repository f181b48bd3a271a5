"""An agent's books for one link, which keep the sum of all y equal to that of all g.

Each end keeps the running sums that it has sent and received, so y_i is g_i plus the `balance` of
each link, and only the newest message matters. Writing a link off clears both sums. An end that
does so, or that restarts, takes a new number for its spell on the link. Such a number from the
other end clears the sums too, and a sum counts only if its message echoes one's own present number.
"""

import time

import numpy as np

from dopd_torch.agents.messages import Message


class Ledger:
    def __init__(self, rows: int) -> None:
        self.spell = time.time_ns()  # Later than any of an earlier life, with no memory of those.
        self.newest = (0, 0)  # The spell and the step of the other end's newest message.
        self.is_up = False
        self.unheard = self.unanswered = 0  # In the agent's own steps.
        self.fresh: Message | None = None  # What has come since the last step.
        # Each sum is held as a number and its rounding error. It grows without end, and a single
        # float would lose more and more of the digits of y.
        self.sent, self.received = np.zeros((2, 2, rows))

    def balance(self) -> np.ndarray:
        difference = self.received - self.sent
        return difference[0] + difference[1]

    def give(self, amount: np.ndarray) -> None:
        """Knuth's TwoSum."""
        total, amount = self.sent[0], amount + self.sent[1]
        new = total + amount
        taken = new - total
        self.sent = np.array([new, (total - (new - taken)) + (amount - taken)])

    def take(self, message: Message) -> bool:
        """Enter a message, unless a newer one has been. Return whether it was."""
        if (message.spell, message.step) <= self.newest:
            return False
        if message.spell != self.newest[0]:
            self._clear()
        self.newest, self.unheard = (message.spell, message.step), 0
        if message.echo == self.spell:
            self.is_up, self.unanswered = True, 0
            self.received, self.fresh = message.sent, message
        return True

    def wait(self, patience: int) -> bool:
        """Count a step. Return whether the link has just been written off."""
        self.unheard, self.unanswered = self.unheard + 1, self.unanswered + 1
        if self.unheard > patience:
            self.newest = (0, 0)  # It may come back with its clock set back.
        if not self.is_up or self.unanswered <= patience:
            return False
        self.spell = max(self.spell + 1, time.time_ns())
        self._clear()
        return True

    def _clear(self) -> None:
        self.is_up, self.fresh = False, None
        self.sent, self.received = np.zeros((2, *self.sent.shape))

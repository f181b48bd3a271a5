"""Pickles of earlier releases look for `Budget` here."""

from dopd_torch.sets import Budget as Budget

"""Pickles of earlier releases look for `Budget` here."""

from dopd_torch.sets.budget import Budget as Budget

from dopd_torch.algorithms.local.rule import LocalDOPD

__all__ = ["LocalDOPD"]

from dopd_torch.algorithms.adaptive.rule import AdaptiveDOPD

__all__ = ["AdaptiveDOPD"]

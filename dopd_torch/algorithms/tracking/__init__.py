from dopd_torch.algorithms.tracking.rule import TrackingDOPD

__all__ = ["TrackingDOPD"]

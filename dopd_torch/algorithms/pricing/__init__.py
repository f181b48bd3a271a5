from dopd_torch.algorithms.pricing.rule import Pricing

__all__ = ["Pricing"]

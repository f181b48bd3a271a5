"""The constraint's first columns may be equalities, whose prices can have either sign."""

import torch
from torch import Tensor

from dopd_torch.errors import InputError, is_whole


def checked_equalities(equalities: int) -> int:
    if not is_whole(equalities, least=0):
        raise InputError(
            "equalities counts the constraint's first columns that sum to exactly 0; give a "
            f"whole number, 0 or more, not {equalities!r}"
        )
    return int(equalities)


def is_equality(g: Tensor, equalities: int) -> Tensor:
    """Which columns of g are equalities, [m]."""
    if equalities > g.size(-1):
        raise InputError(
            f"equalities is {equalities}, but the constraint has shape {list(g.shape)}; "
            f"give at most {g.size(-1)}"
        )
    return torch.arange(g.size(-1), device=g.device) < equalities


def violation(y: Tensor, equalities: int) -> Tensor:
    """Positive where a column of y is violated."""
    return y.abs().where(is_equality(y, equalities), y) if equalities else y

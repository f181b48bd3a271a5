"""Named tensors with a row for each agent or edge, which can be split and stacked together."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

Rows = dict[str, Tensor]


def select_rows(rows: Rows, index: Tensor | int | slice) -> Rows:
    """Index each tensor's first dimension, be that of agents, edges or rounds."""
    return {name: values[index] for name, values in rows.items()}


def renamed(rows: Rows, new_names: dict[str, str]) -> Rows:
    """`rows` with old names replaced by new ones. A value already under a new name stays."""
    if not any(old in rows for old in new_names):
        return rows
    moved = {new: rows[old] for old, new in new_names.items() if old in rows}
    return moved | {name: values for name, values in rows.items() if name not in new_names}


def by_columns(table: Tensor) -> Tensor:
    """The same table, stored column after column. torch's operators keep that order.

    They then run along the agents, which is several times quicker than along a row of six numbers.
    But how a row's sum rounds then depends on the row's place, so a batch differs in the last bit.
    """
    return table.movedim(0, -1).contiguous().movedim(-1, 0)


def is_by_columns(table: Tensor) -> bool:
    return not table.is_contiguous() and table.movedim(0, -1).is_contiguous()


def resize(values: Tensor, shape: Sequence[int]) -> Tensor:
    """Pad with zeros, or crop, every dimension but the first to that of `shape`."""
    changes = [wanted - have for wanted, have in zip(shape[1:], values.shape[1:], strict=True)]
    if not any(changes):
        return values
    return pad(values, [amount for change in reversed(changes) for amount in (0, change)])


def stack_rows(parts: Sequence[Rows]) -> Rows:
    """Put the parts one below another, padding narrower tensors with zeros."""
    stacked = {}
    for name in parts[0]:
        shape = [max(sizes) for sizes in zip(*(part[name].shape for part in parts), strict=True)]
        stacked[name] = torch.cat([resize(part[name], shape) for part in parts])
    return stacked

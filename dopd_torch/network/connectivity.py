"""Connected parts of a graph, and ways to cut it."""

import numpy as np
import torch
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee
from torch import Tensor


def adjacency(edge_index: Tensor, size: int, values: Tensor | None = None) -> csr_matrix:
    """A SciPy matrix with senders as rows."""
    sender, receiver = edge_index.cpu().numpy()
    data = np.ones(len(sender), dtype=bool) if values is None else values.cpu().numpy()
    return csr_matrix((data, (sender, receiver)), shape=(size, size))


def components(edge_index: Tensor, size: int) -> tuple[int, np.ndarray]:
    """The number of strongly connected parts, and each agent's part."""
    return connected_components(adjacency(edge_index, size), connection="strong")


def outside_largest_part(edge_index: Tensor, size: int) -> list[int]:
    labels = components(edge_index, size)[1]
    return np.flatnonzero(labels != np.bincount(labels).argmax()).tolist()


def partition(edge_index: Tensor, size: int, parts: int) -> Tensor:
    """Give each agent one of `parts` owners, evenly and with few edges between owners.

    It halves the graph again and again along its Cuthill-McKee order, which keeps neighbours close.
    """
    graph = adjacency(edge_index, size)
    owner = np.zeros(size, dtype=np.int64)

    def halve(agents: np.ndarray, links: csr_matrix, first: int, count: int) -> None:
        owner[agents] = first
        if count > 1:
            order = reverse_cuthill_mckee(links, symmetric_mode=True)
            half = count // 2
            left, right = np.split(order, [len(agents) * half // count])
            halve(agents[left], links[left][:, left], first, half)
            halve(agents[right], links[right][:, right], first + half, count - half)

    halve(np.arange(size), graph + graph.T, 0, parts)
    return torch.from_numpy(owner)

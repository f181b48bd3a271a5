"""What an agent may not know: the future, and what no message has brought it yet."""

import torch
from scipy.sparse.csgraph import shortest_path

from dopd_torch.network.connectivity import adjacency


def decisions_by_round(engine, rounds):
    """[rounds + 1, N, n]: the start, and the decisions after each round. See `engine_for`."""
    seen = [engine.state.x]
    while engine.t < rounds:
        engine.play(engine.t + 1)
        engine.act()
        seen.append(engine.state.x)
    return torch.stack(seen)


def first_differences(one, other):
    """For each agent, the first round after which two runs differ, or infinity. [N]"""
    differs = (one != other).any(2)
    return differs.double().argmax(0).double().where(differs.any(0), torch.inf)


def assert_no_faster_than_messages(one, other, edge_index, agent, hops_a_round=1):
    """The runs differ in the private data of `agent` alone. The news must move hop by hop."""
    hops = torch.from_numpy(shortest_path(adjacency(edge_index, one.size(1)), indices=agent))
    first = first_differences(one, other)
    assert (hops_a_round * first >= hops).all(), (first, hops)
    assert first[hops >= 2].isfinite().any(), "the change must reach agents that are far away"

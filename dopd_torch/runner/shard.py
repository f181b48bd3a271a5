"""The rows that one process holds: its own agents, of every seed of the batch."""

import torch
from torch import Tensor

from dopd_torch.engine.checks import shape_checked
from dopd_torch.errors import InputError
from dopd_torch.network.connectivity import partition
from dopd_torch.network.distributed import DistributedMixing
from dopd_torch.network.lossy import BY_LINK
from dopd_torch.network.mixing import Mixing
from dopd_torch.network.relay import checked_rows
from dopd_torch.network.sequences import side_by_side
from dopd_torch.problems.base import Problem, first_draw, fresh
from dopd_torch.rows import Rows, resize, select_rows, stack_rows
from dopd_torch.runner.ranks import Ranks
from dopd_torch.sets import checked_projection

# These have an entry a link, along that dimension.
_BY_LINK = {"link_index": 1} | dict.fromkeys(BY_LINK, 0)


class Shard:
    """`problem` has this process's rows, seed after seed, and equally many of each seed."""

    def __init__(self, problems: list[Problem], ranks: Ranks) -> None:
        first = problems[0]
        self.ranks, self.runs, self.N = ranks, len(problems), first.N
        if ranks.count > self.N:
            raise InputError(f"{ranks.count} ranks cannot share {self.N} agents; start fewer")
        if any(problem.N != self.N for problem in problems):
            raise InputError(
                "runs=K needs the same number of agents for every seed; use -m seed=..."
            )
        agents = first.agents if self.runs == 1 else stack_rows([p.agents for p in problems])
        self.rows = torch.arange(self.runs * self.N)
        self.mixing = Mixing()
        if ranks.count > 1:
            self._owner = torch.cat(
                [partition(p.graph.edge_index, self.N, ranks.count) for p in problems]
            )
            self.mixing = DistributedMixing(self._owner)
            self.rows = self.mixing.ids
            agents = select_rows(agents, self.rows)
        self.problem = fresh(first, agents)
        self._check(problems)
        self.problem.agents = self.to_device(agents)
        self.local = _local_rows(problems)
        self.problem.graph = side_by_side([problem.graph for problem in problems]).to(ranks.device)

    def to_device(self, rows: Rows) -> Rows:
        return {name: values.to(self.ranks.device) for name, values in rows.items()}

    def by_run(self, values: Tensor) -> Tensor:
        """[rows, ...] as [runs, own agents, ...]."""
        return values.unflatten(0, (self.runs, -1))

    def agreement(self, state: Rows) -> Rows:
        """For each run: agents' mean distance from their average, and mean norm of `lam`."""

        def mean(values: Tensor) -> Tensor:
            return self.ranks.sum(values.sum(1, keepdim=True)).to(values) / self.N

        lam, y = self.by_run(state["lam"]), self.by_run(state["y"])
        vectors = {
            "lam_disagreement": lam - mean(lam),
            "y_disagreement": y - mean(y),
            "lam_norm": lam,
        }
        if self.local:  # Each price has one keeper, so there is nothing to agree on.
            vectors = {"lam_norm": lam}
        return {name: mean(values.norm(dim=2))[:, 0].cpu() for name, values in vectors.items()}

    def gather(self, rows: Rows) -> Rows:
        """On the lead, the rows of all agents in order; elsewhere, nothing."""
        if self.ranks.count == 1:
            return rows
        parts = self.ranks.gather({name: values.cpu().clone() for name, values in rows.items()})
        if not parts:
            return {}
        links = {
            name: torch.cat([part.pop(name) for part in parts], dim)
            for name, dim in _BY_LINK.items()
            if name in rows
        }
        return select_rows(stack_rows(parts), self._owner.argsort(stable=True).argsort()) | links

    def scatter(self, rows: Rows | None) -> Rows:
        """This process's part of the lead's rows."""
        parts = None if rows is None else [rows]
        if rows is not None and self.ranks.count > 1:
            parts = [self._part(rows, self._owner == rank) for rank in range(self.ranks.count)]
        return self.to_device(self.ranks.scatter(parts))

    def _part(self, rows: Rows, own: Tensor) -> Rows:
        part = {name: values[own] for name, values in rows.items() if name not in _BY_LINK}
        if "link_index" in rows:  # A link belongs to its receiver.
            links = own[rows["link_index"][1]].nonzero()[:, 0]
            part |= {
                name: rows[name].index_select(dim, links)
                for name, dim in _BY_LINK.items()
                if name in rows
            }
        return part

    def _check(self, problems: list[Problem]) -> None:
        """A problem with agents' data outside `agents` would be silently wrong when shared."""
        expected = [_probe(problem) for problem in problems]
        drawn, again = first_draw(problems[0]), first_draw(problems[0])
        if not all(torch.allclose(drawn[name], again[name], equal_nan=True) for name in drawn):
            raise InputError(
                f"{type(self.problem).__name__}.draw gives other values each time that it is asked "
                "for round 1; draw with self.uniform, or look values up by round"
            )
        if self.runs == self.ranks.count == 1:
            return
        whole = select_rows(stack_rows(expected), self.rows)
        try:
            found = _probe(self.problem, len(self.rows))
            same = all(torch.allclose(resize(found[k], v.shape), v) for k, v in whole.items())
        except (RuntimeError, InputError):
            same = False
        if not same:
            raise InputError(
                f"{type(self.problem).__name__} gives other values when batched or split; hand "
                "Problem.__init__ everything that depends on the agent or on the seed, and use "
                "len(x), not N, for the number of rows"
            )


def _local_rows(problems: list[Problem]) -> Rows:
    """The `rows` and `keepers` of all seeds as one network, if the constraints are local."""
    parts, keepers = [], torch.zeros(0, dtype=torch.long)
    for k, problem in enumerate(problems):
        if problem.local_rows is None:
            return {}
        rows, own = checked_rows(problem.local_rows, problem.local_keepers)
        parts.append({"rows": (rows + len(keepers) + 1) * (rows >= 0)})  # Padded with zeros.
        keepers = torch.cat([keepers, own + k * problem.N])
    return {"rows": stack_rows(parts)["rows"] - 1, "keepers": keepers}


def _probe(problem: Problem, rows: int | None = None) -> Rows:
    draw, rows = first_draw(problem), rows or problem.N
    start = shape_checked("start", lambda x: x, rows, None)(problem.start().double())
    x = checked_projection(problem.feasible_set(), start)
    cost = shape_checked("cost", lambda x: problem.cost(x, draw), rows)
    constraint = shape_checked("constraint", lambda x: problem.constraint(x, draw), rows, None)
    return {"x": x, "cost": cost(x).nan_to_num(), "g": constraint(x).nan_to_num()}

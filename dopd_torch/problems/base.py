"""What the harness needs from a problem."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import psutil
import torch
from torch import Tensor

from dopd_torch.algorithms.base import Algorithm
from dopd_torch.errors import InputError
from dopd_torch.network.sequences import GraphSequence
from dopd_torch.randomness import make_keys, uniform
from dopd_torch.rows import Rows
from dopd_torch.sets import Projection

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DEFAULT_AGENTS = 20


class Problem(ABC):
    """A subclass writes `feasible_set`, `start`, `draw`, `cost` and `constraint`.

    Hand every tensor that has a row for each agent to this constructor, and read it back from
    `self.agents`. The harness stacks those rows to run seeds as a batch, and splits them over
    processes, so those five methods must work on any selection of rows.
    """

    affine: ClassVar[bool] = False  # Whether the constraint is affine in x; DUST is faster if so.
    equalities = 0  # How many of the constraint's first columns must sum to exactly 0.
    # For local constraints, the arguments of `LocalDOPD`: each term's row, and each row's keeper.
    local_rows: Tensor | None = None
    local_keepers: Tensor | None = None
    rounds_played = 0  # The round after which `metrics` and `figures` are asked for.

    def __init__(self, graph: GraphSequence, seed: int = 0, **agents: Tensor) -> None:
        self.graph, self.N = graph, graph.num_agents
        for name, values in agents.items():
            if not isinstance(values, Tensor) or values.shape[:1] != (self.N,):
                raise InputError(f"{name} must be a tensor with {self.N} rows, one for each agent")
        self.agents: Rows = {
            k: v.double() if v.is_floating_point() else v for k, v in agents.items()
        }
        self.agents["_key"] = make_keys(seed, "agents", torch.arange(self.N))
        self.totals: Rows = {}  # Sums over the rounds so far, a row for each agent.
        self.notes: list[str] = []  # Shown before the first round.

    @abstractmethod
    def feasible_set(self) -> Projection: ...

    @abstractmethod
    def start(self) -> Tensor:
        """The decisions of round 1, [N, n], before projection."""

    @abstractmethod
    def draw(self, rounds: Tensor) -> Rows:
        """What changes from round to round, as tensors of shape [len(rounds), N, ...]."""

    @abstractmethod
    def cost(self, x: Tensor, draw: Rows) -> Tensor:
        """[N], for one round of `draw`."""

    @abstractmethod
    def constraint(self, x: Tensor, draw: Rows) -> Tensor:
        """[N, m], for one round of `draw`. The rows must sum to 0 or less."""

    def uniform(
        self, name: str, rounds: Tensor, low: float = 0, high: float = 1, width: int | None = None
    ) -> Tensor:
        """Draws of shape [len(rounds), N] or [len(rounds), N, width]. Each name has its own."""
        keys = self.agents["_key"]
        columns = make_keys(0, name, torch.arange(width or 1)).to(keys.device)
        return uniform(
            keys ^ columns if width is None else keys[:, None] ^ columns, rounds, low, high
        )

    def wrap_algorithm(self, algorithm: Algorithm) -> Algorithm:
        """What is played in place of the chosen algorithm, such as a `HardLimit` around it."""
        return algorithm

    def cvxpy_model(self, x: Any, mean: dict[str, Any]) -> tuple[Any, list[Any]] | None:
        """The cost and all constraints, the set's too, for a CVXPY variable x of shape [N, n].

        `mean` holds the mean of each draw so far, as NumPy arrays. The cost need only have the
        right minimiser: its value is taken from `cost`.
        """
        return None

    def metrics(self, x: Tensor) -> dict[str, float]:
        """Further curves to log, from the decisions of all agents."""
        return {}

    def decisions(self, x: Tensor) -> tuple[Sequence[str], Iterable[Sequence[Any]]]:
        """The header and the rows of `decisions.csv`."""
        header = ["agent", *(f"x{k}" for k in range(x.size(1)))]
        return header, ([agent, *row] for agent, row in enumerate(x.tolist()))

    def figures(self, x: Tensor) -> dict[str, "Figure"]:
        """Matplotlib figures of the final decisions, by name."""
        return {}


def fresh(problem: Problem, agents: Rows | None = None) -> Problem:
    """A copy that has seen no rounds, with other rows of agents if given."""
    other = copy.copy(problem)
    other.agents, other.totals = problem.agents if agents is None else agents, {}
    return other


def first_draw(problem: Problem) -> Rows:
    return {name: values[0] for name, values in fresh(problem).draw(torch.tensor([1])).items()}


def row_sums(problem: Problem, g: Tensor) -> Tensor:
    """The values that must be 0 or less, from the `constraint` of all agents."""
    if problem.local_rows is None:
        return g.sum(0)
    sums = g.new_zeros(int(problem.local_rows.max()) + 2)  # The first collects the padding.
    return sums.index_add(0, problem.local_rows.flatten() + 1, g.flatten())[1:]


def add_totals(problem: Problem, blocks: Rows) -> None:
    """Add each of [rounds, N, ...] to the problem's total of that name."""
    for name, values in blocks.items():
        problem.totals[name] = problem.totals.get(name, 0) + values.sum(0)


def require_memory(needed: float, work: str, advice: str) -> None:
    free = psutil.virtual_memory().available
    if needed > free:
        raise InputError(
            f"{work} needs about {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is "
            f"free; {advice}"
        )


def gossip_graph(N: int, seed: int, directed: bool) -> GraphSequence:
    """A connected random graph of mean degree 6, each link up 70% of the time."""
    return GraphSequence.random(N, 6, seed).with_failures(0.7, seed, directed)

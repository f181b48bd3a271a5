"""What the runner needs from a problem."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import psutil
import torch
from numpy.typing import NDArray
from torch import Tensor

from dopd_torch.algorithms.base import Algorithm
from dopd_torch.errors import InputError
from dopd_torch.network.sequences import GraphSequence
from dopd_torch.problems.optimum import Optimum
from dopd_torch.randomness import make_keys, uniform
from dopd_torch.rows import Rows
from dopd_torch.sets import Projection

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DEFAULT_AGENTS = 20

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Table = tuple[Sequence[str], Iterable[Sequence[Any]]]  # The header and the rows of a CSV file.


class Problem(ABC):
    """A subclass writes `draw`, `feasible_set`, `start`, `cost` and `constraint`.

    Hand every tensor that has a row for each agent to this constructor, and read it back from
    `self.agents`. The runner stacks those rows to run seeds as a batch, and splits them over
    processes, so those five methods must work on any selection of rows.

    The methods come in four groups: the scenario says what happens, the agents know their own rows
    and what `draw` has revealed, and the oracle and the report may see everything.
    """

    affine: ClassVar[bool] = False  # Whether the constraint is affine in x; DUST is faster if so.
    fixed_slopes = False  # Whether cost and constraint are linear, with slopes that never change.
    tracking_gain: float | None = None  # The default of `TrackingDOPD`'s gain.
    equalities = 0  # How many of the constraint's first columns must sum to exactly 0.
    # For local constraints, the arguments of `LocalDOPD`: each term's row, and each row's keeper.
    local_rows: Tensor | None = None
    local_keepers: Tensor | None = None
    has_islands = False  # Whether the graph may be split, as no row spans two of its parts.
    # Whether `cost`, `constraint` and the set depend on their arguments alone, so can be replayed.
    traceable = False
    rounds_played = 0  # The round after which the report is asked for.

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.traceable = vars(cls).get("traceable", False)  # A promise is not inherited.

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

    # The scenario

    @abstractmethod
    def draw(self, rounds: Tensor) -> Rows:
        """What changes from round to round, as tensors of shape [len(rounds), N, ...]."""

    def uniform(
        self, name: str, rounds: Tensor, low: float = 0, high: float = 1, width: int | None = None
    ) -> Tensor:
        """Draws of shape [len(rounds), N] or [len(rounds), N, width]. Each name has its own."""
        keys = self.agents["_key"]
        columns = make_keys(0, name, torch.arange(width or 1)).to(keys.device)
        return uniform(
            keys ^ columns if width is None else keys[:, None] ^ columns, rounds, low, high
        )

    def present(self, rounds: Tensor) -> Tensor | None:
        """Which agents are up in the rounds or steps of `draw`, [len(rounds), N]; None for all."""
        return None

    def limit_links(self, live: Tensor, edges: Rows, rounds: Tensor) -> Tensor:
        """Those of the graph's `live` edges, [len(rounds), E], that the scenario lets work."""
        return live

    def memory_needed(self) -> float:
        """The bytes that a run will take, roughly."""
        return 8.0 * 30 * self.start().numel() + 100 * self.graph.edge_index.size(1)

    # The agents

    @abstractmethod
    def feasible_set(self) -> Projection: ...

    @abstractmethod
    def start(self) -> Tensor:
        """The decisions of round 1, [N, n], before projection."""

    @abstractmethod
    def cost(self, x: Tensor, draw: Rows) -> Tensor:
        """[N], for one round of `draw`."""

    @abstractmethod
    def constraint(self, x: Tensor, draw: Rows) -> Tensor:
        """[N, m], for one round of `draw`. The rows must sum to 0 or less."""

    def rule_arguments(self) -> dict[str, Any]:
        """Defaults for the arguments that a rule lists in `set_by_problem`."""
        return {
            "affine": self.affine,
            "equalities": self.equalities,
            "fixed_slopes": self.fixed_slopes,
            "gain": self.tracking_gain,
            "noise_filter": True,
        }

    def wrap_algorithm(self, algorithm: Algorithm) -> Algorithm:
        """What is played in place of the chosen algorithm, such as a `HardLimit` around it."""
        return algorithm

    # The oracle

    def tally(self, draws: Rows) -> None:
        """Add a block of draws to the `totals` that the hindsight optimum needs."""
        for name, values in draws.items():
            self.totals[name] = self.totals.get(name, 0) + values.sum(0)

    def hindsight(self, t: int) -> Optimum | None:
        """The best fixed decision's cost over rounds 1 to t. None leaves it to a general solver."""
        return None

    def cvxpy_model(self, x: Any, mean: dict[str, Any]) -> tuple[Any, list[Any]] | None:
        """The cost and all constraints, the set's too, for a CVXPY variable x of shape [N, n].

        `mean` holds the mean of each draw so far, as NumPy arrays. The cost need only have the
        right minimiser: its value is taken from `cost`.
        """
        return None

    # The report

    def round_metrics(self, usage: Tensor) -> Rows:
        """Figures to average over the rounds, each [B], from B rounds' sum_i g_i, [B, m]."""
        return {}

    def metrics(self, x: Tensor) -> dict[str, float]:
        """Further curves to log, from the decisions of all agents."""
        return {}

    def take_last_state(self, x: Tensor, lam: Tensor) -> None:  # noqa: B027
        """Is given the last decisions and multipliers, before the results are written."""

    def facts(self) -> dict[str, Any]:
        """Further entries of `summary.json`."""
        return {}

    def remarks(self, summary: dict[str, Any]) -> list[str]:
        """Lines to print at the end of a run."""
        return []

    def decisions(self, x: Tensor) -> Table:
        """The header and the rows of `decisions.csv`."""
        header = ["agent", *(f"x{k}" for k in range(x.size(1)))]
        return header, ([agent, *row] for agent, row in enumerate(x.tolist()))

    def further_tables(self, x: Tensor) -> dict[str, Table]:
        """More CSV files, by name."""
        return {}

    def figures(self, x: Tensor) -> dict[str, "Figure"]:
        """Matplotlib figures of the final decisions, by name."""
        return {}


def fresh(problem: Problem, agents: Rows | None = None) -> Problem:
    """A copy that has seen no rounds, with other rows of agents if given."""
    other = copy.copy(problem)
    other.agents, other.totals = problem.agents if agents is None else agents, {}
    return other


def draw_of(problem: Problem, t: int) -> Rows:
    return {name: values[0] for name, values in fresh(problem).draw(torch.tensor([t])).items()}


def first_draw(problem: Problem) -> Rows:
    return draw_of(problem, 1)


def row_sums(problem: Problem, g: Tensor) -> Tensor:
    """The values that must be 0 or less, from the `constraint` of all agents."""
    if problem.local_rows is None:
        return g.sum(0)
    sums = g.new_zeros(int(problem.local_rows.max()) + 2)  # The first collects the padding.
    return sums.index_add(0, problem.local_rows.flatten() + 1, g.flatten())[1:]


def require_memory(needed: float, work: str, advice: str) -> None:
    free = psutil.virtual_memory().available
    if needed > free:
        raise InputError(
            f"{work} needs about {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is "
            f"free; {advice}"
        )


def gossip_graph(N: int, seed: int, directed: bool) -> GraphSequence:
    """A connected random graph of mean degree 6, each link up 70% of the time."""
    graph = GraphSequence.random(N, 6, seed)
    graph = graph.select(graph.edge_index[1].argsort(stable=True))  # So a schedule needs no copy.
    return graph.with_failures(0.7, seed, directed)

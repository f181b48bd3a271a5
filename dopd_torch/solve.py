"""A fixed problem to a stated accuracy, with a status and gradients."""

import warnings
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import torch
from torch import Tensor
from torch_geometric.data import Data
from tqdm import tqdm

from dopd_torch.algorithms.tracking import TrackingDOPD
from dopd_torch.engine.checks import NotFinite
from dopd_torch.engine.round import RowFunction
from dopd_torch.engine.state import State, contents
from dopd_torch.errors import InputError, Note, is_whole
from dopd_torch.evaluation.optimality import (
    TOLERANCE,
    Candidate,
    FixedProblem,
    Residuals,
    fixed_problem,
)
from dopd_torch.evaluation.sensitivity import with_gradients
from dopd_torch.evaluation.status import Status, Verdicts
from dopd_torch.internals import is_transformed
from dopd_torch.network.connectivity import components
from dopd_torch.network.schedule import Graphs, Schedule, repeating, schedule_of
from dopd_torch.network.sequences import GraphSequence
from dopd_torch.sets import Projection, checked_projection

_SHORTEST_STRETCH = 32  # Rounds between two checks. Later they are a sixth of all so far.


@dataclass(frozen=True)
class Solution:
    """What `solve` found. In a batch, all but `x`, `rounds` and `state` have an entry a network."""

    status: Status | list[Status]
    x: Tensor = field(repr=False)  # [N, n]
    price: Tensor  # Of each row, [m].
    cost: Tensor  # Of all agents together.
    violation: Tensor  # Of the worst row, in its own units.
    residuals: Residuals
    rounds: int
    state: Data = field(repr=False)
    _equalities: int = field(repr=False)


@torch.compiler.disable
def solve(
    cost: RowFunction,
    constraint: RowFunction,
    x0: Tensor,
    feasible_set: Projection | None = None,
    *,
    graphs: Graphs | None = None,
    equalities: int = 0,
    tolerance: float = TOLERANCE,
    max_rounds: int = 10_000,
    start: Solution | None = None,
    batch: Tensor | None = None,
    compile: bool = False,
) -> Solution:
    """Minimise sum_i f_i(x_i), with each x_i in its set and sum_i g_i(x_i) <= 0, by `TrackingDOPD`.

    Any status but "optimal" comes with a warning. `x`, `price` and `cost` are differentiable in
    whatever the functions and the set close over.

    Args:
        cost: [N, n] -> [N]. Like the constraint it must be convex, and depend on x alone.
        constraint: [N, n] -> [N, m]. The first `equalities` columns must sum to exactly 0.
        x0: [N, n], a row for each agent. The solution has its dtype and device.
        graphs: a `GraphSequence`, one graph, or a list to use in turn. By default a random graph.
        tolerance: on each of the relative `Residuals`.
        start: the solution of a similar problem to go on from, in place of x0.
        batch: to which of several separate networks each agent belongs, [N].
        compile: use `torch.compile`.
    """
    algorithm = TrackingDOPD(constraint, feasible_set, equalities, noise_filter=False)
    state = algorithm.init(x0, batch)
    _check(state.x, tolerance, max_rounds)
    x, batch = state.x, state.batch
    problem = fixed_problem(algorithm, state, cost)
    # The tolerance is finer than autocast's rounding.
    with torch.autocast(x.device.type, enabled=False):
        with torch.no_grad():
            schedule = _schedule(graphs, problem, algorithm, x)
            first = state if start is None else _warm(start, state, problem)
            verdicts = Verdicts(problem, tolerance)
            state, at = _play(algorithm, first, schedule, verdicts, max_rounds, compile)
        price = problem.total(at.price * ~at.is_slack) / problem.total(torch.ones_like(at.price))
        solved = torch.tensor([each == Status.OPTIMAL for each in verdicts.status]).to(x.device)
        x = at.x
        if torch.is_grad_enabled():
            x, price = with_gradients(at, price, solved)
        costs = problem.total(problem.cost(x))
    if not solved.all():
        warnings.warn(verdicts.explanation(at, state.t - first.t), Note, stacklevel=3)

    def each(values: Any) -> Any:  # Without a batch, there is no dimension for the networks.
        return values[0] if batch is None else values

    return Solution(
        status=each(verdicts.status),
        x=x,
        price=each(price),
        cost=each(costs),
        violation=each(at.violation),
        residuals=Residuals(*map(each, at.residuals)),
        rounds=state.t - first.t,
        state=state,
        _equalities=equalities,
    )


def _play(
    algorithm: TrackingDOPD,
    state: Data,
    schedule: Schedule,
    verdicts: Verdicts,
    max_rounds: int,
    compile: bool,
) -> tuple[Data, Candidate]:
    """Play stretches of rounds, until every network has its status."""
    problem, first, longest = verdicts.problem, state.t, max_rounds
    cost, constraint = problem.cost, problem.constraint
    at = verdicts.candidate(state)
    with tqdm(total=max_rounds, unit="round", delay=2, leave=False, disable=None) as bar:
        while verdicts.running.any() and (played := state.t - first) < max_rounds:
            rounds = min(max(_SHORTEST_STRETCH, played // 6), max_rounds - played, longest)
            try:
                later = algorithm.rollout(
                    state, cost, schedule, rounds, None, compile, constraint, trace=True
                )[0]
            except NotFinite as fault:
                if rounds > 1:  # The last finite rounds may show why.
                    longest = rounds // 2
                    continue
                if not played:
                    raise
                verdicts.diverge(fault)
                cost = _held(problem.cost, at.x, verdicts)
                constraint = _held(problem.constraint, at.x, verdicts)
                longest = max_rounds
                continue
            state = _where(verdicts.running[problem.network], later, state)
            at = verdicts.judge(state)
            bar.set_postfix_str(f"residual {float(torch.stack(at.residuals).max()):.1g}", False)
            bar.update(rounds)
    return state, at


def _where(running: Tensor, later: Data, earlier: Data) -> Data:
    """A network that has its status keeps its state, and so gets what it would get alone."""
    if running.all():
        return later
    kept = {
        name: later[name].where(running.view(-1, *[1] * (later[name].dim() - 1)), earlier[name])
        for name in TrackingDOPD.fields
    }
    return State(**contents(later) | kept)


def _held(function: RowFunction, x: Tensor, verdicts: Verdicts) -> RowFunction:
    """Constant in the networks that have ended, so that one that overflows cannot stop the rest."""
    running = verdicts.running[verdicts.problem.network, None]
    return lambda moved: function(moved.where(running, x))


def _warm(start: Solution, cold: Data, problem: FixedProblem) -> Data:
    if not isinstance(start, Solution):
        raise InputError(f"start must be an earlier Solution, not {type(start).__name__}")
    state = start.state
    same = all(state[k].shape == cold[k].shape and state[k].dtype == cold[k].dtype for k in "xg")
    same = same and state.network_batch.equal(cold.network_batch)
    if not same or start._equalities != problem.equalities:
        raise InputError("start solved a problem of another shape, dtype or layout; leave it out")
    statuses = start.status if isinstance(start.status, list) else [start.status]
    if not set(statuses) <= {Status.OPTIMAL, Status.ROUND_LIMIT}:
        return cold  # What has run away is no guide.
    return State(**contents(state) | {"x": checked_projection(problem.project, state.x)})


def _schedule(
    graphs: Graphs | None, problem: FixedProblem, algorithm: TrackingDOPD, x: Tensor
) -> Schedule:
    network = problem.network
    if graphs is None:
        members = network.argsort(stable=True).split(network.bincount().tolist())
        by_size = {N: GraphSequence.random(N).edge_index for N in set(map(len, members))}
        graphs = torch.cat([agents[by_size[len(agents)].to(x.device)] for agents in members], 1)
    schedule = schedule_of(repeating(graphs, len(x)), range(1, 2), algorithm.mixing, x, True)
    if components(schedule.graph.edge_index, len(x))[0] > problem.count:
        raise InputError("the graph is split, so the agents cannot agree on a price; add links")
    return schedule


def _check(x: Tensor, tolerance: float, max_rounds: int) -> None:
    if is_transformed():
        raise InputError("solve works with autograd, but not under torch.func; use batch=")
    finest = 50 * torch.finfo(x.dtype).eps
    if not isinstance(tolerance, Real) or not finest <= tolerance <= 0.1:
        raise InputError(
            f"in {x.dtype} the tolerance must be from {finest:.1g} to 0.1, not {tolerance!r}; "
            "for more digits, give x0 as torch.float64"
        )
    if not is_whole(max_rounds, least=1):
        raise InputError(f"max_rounds must be a whole number, 1 or more, not {max_rounds!r}")

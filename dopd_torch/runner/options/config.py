"""The options of a run, and the problem and algorithm that they name."""

import inspect
import math
import warnings
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

from dopd_torch.algorithms.base import Algorithm
from dopd_torch.errors import InputError, Note
from dopd_torch.network.connectivity import outside_largest_part
from dopd_torch.network.sequences import GraphSequence
from dopd_torch.network.weights import find_rule, push_sum
from dopd_torch.problems.base import DEFAULT_AGENTS, Problem, require_memory
from dopd_torch.problems.stepped import is_stepped
from dopd_torch.runner.options.arguments import composed, lenient
from dopd_torch.runner.options.schema import (
    Options,
    as_list,
    checked_arguments,
    find_target,
    parameter_kinds,
    text_kinds,
)

_BASES = {"problem": Problem, "algorithm": Algorithm}
# Parameters that the runner fills in, so that they are no options of a problem or an algorithm.
_SUPPLIED = ("N", "seed", "constraint", "feasible_set", "mixing", "differentiable")


class Config(Options):
    """The options, checked against the classes that they name, and what they build."""

    @classmethod
    def parse(cls, options: dict[str, Any]) -> "Config":
        config = cls(**checked_arguments(Options, options, ""))
        # A resumed run's problem and algorithm are in its folder, which only the lead can read.
        if config.resume is None:
            for group in _BASES:
                config._constructor(group)
        return config

    @property
    def seeds(self) -> range:
        return range(self.seed, self.seed + self.runs)

    def name(self, group: str) -> str:
        section = getattr(self, group)
        return str(section.get("name", section["_target_"].rpartition(".")[2]))

    def input_files(self) -> dict[str, list[Path]]:
        """The problem's options that name a file, or a list of them."""
        listed = {key: as_list(value) for key, value in self._constructor("problem")[1].items()}
        return {key: v for key, v in listed.items() if v and all(isinstance(p, Path) for p in v)}

    def stored(self) -> dict[str, Any]:
        """As plain data, with paths that hold from any working folder."""
        options: dict[str, Any] = asdict(self) | {"resume": None}
        for key, paths in self.input_files().items():
            names = [str(path.resolve()) for path in paths]
            options["problem"][key] = names if isinstance(self.problem[key], list) else names[0]
        return options

    def weight_rule(self) -> str:
        default = "push_sum" if self._push_sum else "metropolis"
        return str(self.algorithm.get("weights") or default)

    def build_problems(self) -> list[Problem]:
        """One checked problem for each seed."""
        self._note_unquoted()
        first = self._build_problem(self.seed)
        needed = first.memory_needed() * self.runs
        require_memory(needed, f"N={first.N:,} with runs={self.runs}", "lower N or runs")
        return [first] + [self._build_problem(seed) for seed in self.seeds[1:]]

    def in_whole_steps(self, problem: Problem, T_given: bool) -> "Config":
        """T follows from a problem that steps through time, unless the user asks for less."""
        if not is_stepped(problem):
            return self
        steps, each = problem.steps, problem.rounds_per_step
        if not T_given and self.T == Config.T:
            return replace(self, T=steps * each)
        T = min(steps, math.ceil(self.T / each)) * each
        if T != self.T:
            message = f"T is {T:,}, since the problem has {steps:,} steps of {each:,} rounds"
            warnings.warn(message, Note, stacklevel=1)
        return replace(self, T=T)

    def algorithm_for(self, problem: Problem) -> Callable[..., Algorithm]:
        """The algorithm's class, with the options that it is to be given."""
        target, arguments = self._constructor("algorithm")
        if (problem.local_rows is not None) != target.is_local:
            raise InputError(
                "algorithm=local is for problems with local constraints, such as problem=mesh"
                if problem.local_rows is None
                else "this problem's constraints are local; use algorithm=local"
            )
        known = problem.rule_arguments()
        for name in parameter_kinds(target).keys() & target.set_by_problem & known.keys():
            if arguments.get(name) is None:
                arguments[name] = known[name]
        if arguments.get("equalities", problem.equalities) != problem.equalities:
            raise InputError(
                "the problem says which rows are equalities; leave algorithm.equalities out"
            )
        if problem.equalities and "equalities" not in arguments:
            raise InputError(
                f"this problem has equalities, which {target.__name__} cannot keep; "
                "use algorithm=tracking"
            )
        return partial(target, **arguments)

    @property
    def _push_sum(self) -> bool:
        return find_target(self.algorithm, "algorithm").push_sum

    def _note_unquoted(self) -> None:
        """YAML has lost the text by the time that it is read, so all we can do is to say so."""
        for key in text_kinds(self.problem, "problem").keys() & self.problem.keys():
            for item in as_list(self.problem[key]):
                if isinstance(item, float | bool):
                    note = f"problem.{key} is taken as '{item}'; in YAML, quotes keep its spelling"
                    warnings.warn(note, Note, stacklevel=1)

    def _build_problem(self, seed: int) -> Problem:
        target, arguments = self._constructor("problem")
        parameters = inspect.signature(target).parameters
        if "seed" in parameters:
            arguments["seed"] = seed
        if "N" in parameters and (self.N or parameters["N"].default is inspect.Parameter.empty):
            arguments["N"] = self.N or DEFAULT_AGENTS
        problem = target(**arguments)
        if self.N not in (None, problem.N):
            raise InputError(f"this problem has {problem.N} agents, but N={self.N}; leave N out")
        problem.graph = problem.graph.periodic(self.Q, seed)
        self._check_graph(problem.graph, problem.has_islands)
        if faults := self._link_faults(target):
            problem.graph = problem.graph.with_loss(**faults, seed=seed)
        return problem

    def _check_graph(self, graph: GraphSequence, islands: bool) -> None:
        rule = self.weight_rule()
        if find_rule(rule) is push_sum and not self._push_sum:
            raise InputError(
                "push_sum weights do not suit this algorithm; choose metropolis or uniform"
            )
        if graph.directed and not self._push_sum:
            raise InputError(
                "links work one way here, and this algorithm needs a balanced graph; "
                "use TrackingDOPD, DOPP or DUST (algorithm=tracking, dopp or dust)"
            )
        if graph.directed and rule == "metropolis":
            raise InputError("metropolis weights need mutual links; choose push_sum weights")
        if not islands and (cut_off := outside_largest_part(graph.edge_index, graph.num_agents)):
            raise InputError(
                f"the communication graph is split: agent {cut_off[0]} and {len(cut_off) - 1} more "
                "cannot exchange messages with the rest; add links"
            )

    def _link_faults(self, target: type) -> dict[str, Any]:
        """Any problem takes `loss` and `delay`, unless it has its own use for those names."""
        keys = self.problem.keys() & {"loss", "delay"} - parameter_kinds(target).keys()
        given = {key: self.problem[key] for key in keys}
        return checked_arguments(GraphSequence.with_loss, given, "problem.", ("self", "seed"))

    def _constructor(self, group: str) -> tuple[Any, dict[str, Any]]:
        """The class of the problem or of the algorithm, and its checked arguments."""
        section, base = getattr(self, group), _BASES[group]
        target, name = find_target(section, group), section["_target_"]
        if not (isinstance(target, type) and issubclass(target, base)):
            raise InputError(f"{name} must be a subclass of dopd_torch.{base.__name__}")
        if missing := sorted(getattr(target, "__abstractmethods__", ())):
            raise InputError(f"{name} must define {', '.join(missing)}")
        ours = ["weights"] if group == "algorithm" else self._link_faults(target)
        given = {k: value for k, value in section.items() if k not in ("_target_", "name", *ours)}
        local = ("rows", "keepers") if issubclass(target, Algorithm) and target.is_local else ()
        return target, checked_arguments(target, given, f"{group}.", (*_SUPPLIED, *local))


def load_config(*overrides: str) -> Config:
    """The config that the command line would make of these overrides."""
    return Config.parse(composed(lenient(overrides)))

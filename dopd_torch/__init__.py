"""Distributed online primal-dual optimisation under shared constraints."""

from dopd_torch.agents import Agent
from dopd_torch.algorithms.adaptive import AdaptiveDOPD
from dopd_torch.algorithms.base import Algorithm
from dopd_torch.algorithms.dopd import DOPD
from dopd_torch.algorithms.dopp import DOPP
from dopd_torch.algorithms.dust import DUST
from dopd_torch.algorithms.hard_limit import HardLimit
from dopd_torch.algorithms.local import LocalDOPD
from dopd_torch.algorithms.tracking import TrackingDOPD
from dopd_torch.errors import InputError
from dopd_torch.evaluation.bounds import PaperBounds
from dopd_torch.evaluation.optimality import residuals
from dopd_torch.evaluation.regret import RegretMeter
from dopd_torch.network.assumption import check_network
from dopd_torch.network.distributed import DistributedMixing
from dopd_torch.network.sequences import GraphSequence
from dopd_torch.network.weights import mixing_weights
from dopd_torch.optimizer import NetworkOptimizer
from dopd_torch.penalties import Identity, OneSidedHuber, SmoothMax
from dopd_torch.problems.base import Problem
from dopd_torch.problems.stepped import SteppedProblem
from dopd_torch.sets import Ball, Box, Budget, FixedSumBox, Polytope, Product, Simplex
from dopd_torch.solve import Solution, solve
from dopd_torch.step_sizes import PowerStep

__all__ = [
    "DOPD",
    "DOPP",
    "DUST",
    "AdaptiveDOPD",
    "Agent",
    "Algorithm",
    "Ball",
    "Box",
    "Budget",
    "DistributedMixing",
    "FixedSumBox",
    "GraphSequence",
    "HardLimit",
    "Identity",
    "InputError",
    "LocalDOPD",
    "NetworkOptimizer",
    "OneSidedHuber",
    "PaperBounds",
    "Polytope",
    "PowerStep",
    "Problem",
    "Product",
    "RegretMeter",
    "Simplex",
    "SmoothMax",
    "Solution",
    "SteppedProblem",
    "TrackingDOPD",
    "check_network",
    "mixing_weights",
    "residuals",
    "solve",
]

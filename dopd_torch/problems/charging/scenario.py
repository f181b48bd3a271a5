"""The fleet, from a file or a generator, and whether its feeder can charge it."""

import math
from pathlib import Path

import numpy as np

from dopd_torch.errors import InputError
from dopd_torch.problems.base import require_memory
from dopd_torch.problems.optimum import solve_model
from dopd_torch.readers import SLOT_HOURS, SLOTS, Fleet, read_vehicles


def fleet_behind(
    feeder_kw: float, vehicles: Path | None, N: int, rng: np.random.Generator
) -> Fleet:
    """The file's fleet, or N generated vehicles. One that the feeder cannot charge is refused."""
    if not 0 < feeder_kw < math.inf:
        raise InputError(f"problem.feeder_kw must be a positive number, not {feeder_kw}")
    if vehicles is None:
        require_memory(1000.0 * SLOTS * N, f"charging with N={N:,}", "choose a smaller N")
    # A handful of generated vehicles can, by chance, need more than their feeder carries.
    for _ in range(20 if vehicles is None and N < 100 else 1):
        fleet = generate_fleet(N, rng) if vehicles is None else read_vehicles(vehicles)
        if _fits(fleet, feeder_kw):
            return fleet
    raise InputError(
        f"the fleet needs a feeder of {least_feeder(fleet):.4g} kW a vehicle, and has "
        f"{feeder_kw:g}; raise problem.feeder_kw"
    )


def generate_fleet(N: int, rng: np.random.Generator) -> Fleet:
    battery, power = rng.uniform(8, 16, N), rng.uniform(3, 5, N)
    gain = rng.uniform(0.55, 0.8, N) - rng.uniform(0.2, 0.5, N)
    energy = battery * gain / rng.uniform(0.925, 0.985, N)
    ids = [str(vehicle) for vehicle in range(1, N + 1)]
    return Fleet(ids, energy, power, np.zeros(N, dtype=int), np.full(N, SLOTS - 1), [])


def least_feeder(fleet: Fleet) -> float:
    """The lowest peak load with which every vehicle can be charged, in kW a vehicle."""
    import cvxpy as cp

    x = cp.Variable((len(fleet.ids), SLOTS), nonneg=True)
    charged = cp.sum(x, axis=1) == fleet.energy / SLOT_HOURS
    peak = solve_model(cp.max(cp.sum(x, axis=0)), [x <= most_power(fleet), charged])
    return peak.cost / len(fleet.ids)


def most_power(fleet: Fleet) -> np.ndarray:
    """The most that each vehicle can draw in each slot."""
    slots = np.arange(SLOTS)
    return fleet.power[:, None] * ((fleet.first[:, None] <= slots) & (slots <= fleet.last[:, None]))


def _fits(fleet: Fleet, feeder_kw: float) -> bool:
    """Two quick tests spare most fleets the linear program."""
    even_kw = fleet.energy / SLOT_HOURS / (fleet.last - fleet.first + 1)
    if (even_kw @ (most_power(fleet) > 0)).max() <= feeder_kw * len(even_kw):
        return True
    enough_energy = fleet.energy.mean() <= feeder_kw * SLOTS * SLOT_HOURS
    return enough_energy and least_feeder(fleet) <= feeder_kw

"""The `state_dict` of a `NetworkOptimizer`, in this release's format and in earlier ones."""

from copy import deepcopy
from typing import Any

from torch.optim import Optimizer

from dopd_torch.engine.state import State
from dopd_torch.errors import InputError
from dopd_torch.optimizer.mover import Mover

# Format 1 has no "sizes", "held" or "base". Format 2 lacks those from "equalities" on.
_FORMAT_VERSION = 3


def saved_state(mover: Mover, base: Optimizer | None) -> dict[str, Any]:
    return {
        "format_version": _FORMAT_VERSION,
        "algorithm": type(mover.rule).__name__,
        "state": None if mover.state is None else mover.state.clone().to_dict(),
        "sizes": [[p.numel() for p in own] for own in mover.weights.models],
        "held": list(mover.weights.held),
        "base": None if base is None else deepcopy(base.state_dict()),
        "base_class": None if base is None else type(base).__name__,
        "equalities": mover.reach.equalities,
        "reach": deepcopy(mover.reach.memory),
        "round_comes_first": mover.round_comes_first,
        "corrections": deepcopy(mover.consensus.corrections) if mover.consensus else None,
    }


def load_state(mover: Mover, base: Optimizer | None, saved: dict[str, Any]) -> None:
    if not isinstance(saved, dict) or saved.get("format_version") not in (1, 2, 3):
        raise InputError("this is not a NetworkOptimizer state that this release can read")
    weights, state = mover.weights, saved["state"]
    advice = "build the optimizer as it was when the state was saved"
    kind = saved.get("base_class") or saved["algorithm"]
    if kind != type(mover.rule if base is None else base).__name__:
        raise InputError(f"the state is of {kind}; {advice}")
    equalities, agrees = saved.get("equalities", 0), saved.get("corrections") is not None
    if (equalities, agrees) != (mover.reach.equalities, mover.consensus is not None):
        raise InputError(f"the state has {equalities=} and consensus={agrees}; {advice}")
    if "sizes" in saved:
        fits = saved["sizes"] == [[p.numel() for p in own] for own in weights.models]
    else:
        fits = state is None or state["x"].shape == weights.read().shape
    if not fits:
        raise InputError(f"the state is of other models; {advice}")
    if base is not None:
        try:
            base.load_state_dict(deepcopy(saved["base"]))
        except ValueError as error:
            raise InputError(f"the state is of other parameter groups; {advice}") from error
    weights.hold(list(saved.get("held", weights.held)))
    mover.state = None if state is None else State(**deepcopy(state))
    mover.reach.window = []
    mover.reach.memory = {name: each.cpu() for name, each in saved.get("reach", {}).items()}
    mover.round_comes_first, mover.batches = saved.get("round_comes_first", True), []
    if mover.consensus is not None:
        mover.consensus.corrections = deepcopy(saved["corrections"])
        ages = (state or {}).get("age")
        mover.consensus.absent = [] if ages is None else (ages == 0).nonzero()[:, 0].tolist()

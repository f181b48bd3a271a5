"""Random numbers that depend on seed, round and agent (or link) alone.

A generator with a running state would give other numbers once a run is resumed, batched or split
over processes. Here every agent or link has a key, and its draw in round t is the t-th output of
the SplitMix64 sequence that starts at that key, which can be computed directly.
"""

import zlib
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

_GAMMA = np.uint64(0x9E3779B97F4A7C15)
_STAGES = ((30, np.uint64(0xBF58476D1CE4E5B9)), (27, np.uint64(0x94D049BB133111EB)))
_PIECE = 1 << 16  # Draws scrambled at a time: few enough to stay in the cache between passes.


def _scramble(bits: np.ndarray) -> np.ndarray:
    # SplitMix64's last shift is left out: it does not change the leading 31 bits.
    for shift, factor in _STAGES:
        bits ^= bits >> np.uint64(shift)
        bits *= factor
    return bits


def make_keys(seed: int, purpose: str, ids: Tensor) -> Tensor:
    """One key for each id. Keys of different seeds or purposes give unrelated draws."""
    start = np.random.SeedSequence([seed, zlib.crc32(purpose.encode())]).generate_state(1, "u8")
    bits = _scramble(ids.cpu().numpy().astype(np.uint64) * _GAMMA + start)
    return torch.from_numpy(bits.view(np.int64))


def _pieces(keys: Tensor, rounds: Tensor) -> Iterator[tuple[tuple[slice, slice], np.ndarray]]:
    flat = keys.cpu().numpy().reshape(-1).view(np.uint64)
    offsets = rounds.cpu().numpy().astype(np.uint64)[:, None] * _GAMMA
    height = max(1, _PIECE // max(1, len(flat)))
    for top in range(0, len(offsets), height):
        for left in range(0, len(flat), _PIECE):
            rows, columns = slice(top, top + height), slice(left, left + _PIECE)
            bits = _scramble(flat[columns] + offsets[rows])
            bits >>= np.uint64(11)
            yield (rows, columns), bits.view(np.int64)


def uniform(keys: Tensor, rounds: Tensor, low: float = 0.0, high: float = 1.0) -> Tensor:
    """Draws from [low, high), of shape [len(rounds), *keys.shape], in float64."""
    draws = np.empty((len(rounds), keys.numel()))
    for place, bits in _pieces(keys, rounds):
        piece = np.multiply(bits, (high - low) * 2.0**-53, out=draws[place])
        piece += low
    return torch.from_numpy(draws).view(len(rounds), *keys.shape).to(keys.device)


def chance(keys: Tensor, rounds: Tensor, probability: float) -> Tensor:
    """`uniform(keys, rounds) < probability`, without building the floats."""
    draws = np.empty((len(rounds), keys.numel()), dtype=bool)
    for place, bits in _pieces(keys, rounds):
        np.less(bits, int(probability * 2**53), out=draws[place])
    return torch.from_numpy(draws).view(len(rounds), *keys.shape).to(keys.device)

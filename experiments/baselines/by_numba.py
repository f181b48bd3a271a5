"""Routing as one fused loop: about as fast as the machine can do it."""

import numba
import numpy as np

from baselines.by_numpy import MU, NumpyRouting


class NumbaRouting(NumpyRouting):
    def play(self, count: int) -> None:
        starts = np.searchsorted(self.src, np.arange(self.N + 1))
        links = self.keys.numpy().view(np.uint64), self.rate, starts, self.src, self.dst
        state = self.z, self.shares, self.messages, self.sampled, self.violation
        self.cost += _play(self.t, count, self.r_min, links, (self.there, self.back), state)
        self.t += count


@numba.njit(fastmath=True)
def _play(done: int, count: int, r_min: float, links: tuple, pairs: tuple, state: tuple) -> float:
    keys, rate, starts, src, dst = links
    z, shares, messages, sampled, violation = state
    N, cost = len(z), 0.0
    drawn, mixed, residual, used = (
        np.empty(len(keys)),
        np.empty_like(messages),
        np.empty(N),
        np.empty(N),
    )
    for t in range(done + 1, done + count + 1):
        alpha = t**-0.5
        for link in range(len(keys)):
            bits = keys[link] + np.uint64(t) * np.uint64(0x9E3779B97F4A7C15)
            bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
            bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
            noise = np.int64(bits >> np.uint64(11)) * (0.2 * 2.0**-53) - 0.1
            drawn[link] = min(max(rate[link] + noise, 0.0), 1.0)
            sampled[link] += drawn[link]
        for i in range(N):
            for column in range(2 * N):
                mixed[i, column] = messages[i, column]
        for there, back in zip(pairs[0], pairs[1]):  # noqa: B905 (Numba's zip has no strict)
            if drawn[there] > 0 and drawn[back] > 0:
                i, j = src[there], dst[there]
                for column in range(2 * N):
                    mixed[i, column] += (messages[j, column] - messages[i, column]) * (1 / N)
        used[:] = 0
        for i in range(N):
            first, degree = starts[i], starts[i + 1] - starts[i]
            for j in range(N):
                residual[j] = z[i, j]
            for k in range(degree):
                flow = sampled[first + k] / t * shares[i, k + 1]
                residual[i] -= flow
                if dst[first + k] < N:
                    residual[dst[first + k]] += flow
            for k in range(degree):
                gap = (residual[dst[first + k]] if dst[first + k] < N else 0.0) - residual[i]
                shares[i, k + 1] -= alpha * sampled[first + k] / t * gap
            _onto_simplex(shares[i, : degree + 1])
            for j in range(N):
                cost += 0.5 * residual[j] ** 2
                used[j] += z[i, j]
                estimate = N * mixed[i, N + j]
                slope = min(max(estimate * (0.5 / MU) + 0.5, 0.0), 1.0)
                new = min(max(z[i, j] - alpha * (residual[j] - slope * mixed[i, j] / N), -1.0), 1.0)
                messages[i, j] = mixed[i, j] + alpha / N * max(estimate, MU * slope * slope)
                messages[i, N + j] = mixed[i, N + j] + z[i, j] - new
                z[i, j] = new
        for j in range(N):
            short = r_min - used[j]
            violation[j] += max(short, MU * min(max(short * (0.5 / MU) + 0.5, 0.0), 1.0) ** 2)
    return cost


@numba.njit(fastmath=True, inline="always")
def _onto_simplex(row: np.ndarray) -> None:
    """Michelot's method: drop the entries below the shift until none is left to drop."""
    shift, before = -1e300, len(row) + 1
    while True:
        total, kept = 0.0, 0
        for value in row:
            total += value if value > shift else 0.0
            kept += value > shift
        if kept >= before:
            break
        shift, before = (total - 1) / kept, kept
    for k in range(len(row)):
        row[k] = max(row[k] - shift, 0.0)

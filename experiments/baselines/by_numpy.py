"""The rounds in vectorised NumPy and SciPy, with gradients derived by hand."""

import numpy as np
import torch
from scipy.sparse import csr_array

from dopd_torch.problems.dispatch import Dispatch
from dopd_torch.problems.routing import Routing
from dopd_torch.randomness import chance, uniform

MU = 1e-3


class NumpyRouting:
    """Algorithm 1 on the paper's form of generated routing, with weights 1 / N."""

    def __init__(self, problem: Routing) -> None:
        mesh, self.N, self.r_min = problem.mesh, problem.N, problem.r_min
        self.keys, self.rate = mesh.channel.links["key"], mesh.channel.links["rate"].numpy()
        self.src, self.dst = mesh.src, mesh.dst
        self.there, self.back = mesh.talking_links(directed=False).T
        self.slot = problem.slot
        width = int(self.slot.max()) + 1
        self.place = self.src * width + self.slot
        self.relayed = np.flatnonzero(self.dst < self.N)
        self.barred = np.full((self.N, width), -np.inf)
        self.barred[:, 0] = self.barred.ravel()[self.place] = 0
        self.shares = (self.barred == 0) / (self.barred == 0).sum(1, keepdims=True)
        self.z = np.zeros((self.N, self.N))
        self.messages = np.zeros((self.N, 2 * self.N))
        self.messages[:, self.N :] = self.r_min / self.N
        self.sampled = np.zeros(len(self.src))
        self.moments = [np.zeros((self.N, width)), np.zeros((self.N, width, width))]
        self.t, self.cost, self.violation = 0, 0.0, np.zeros(self.N)

    @property
    def x(self) -> np.ndarray:
        return np.hstack([self.z, self.shares])

    def play(self, count: int) -> None:
        last = self.t + count
        while self.t < last:
            self._block(min(last, self.t + (256 if self.N <= 64 else 1)))

    def _block(self, last: int) -> None:
        N, rounds = self.N, np.arange(self.t + 1, last + 1)
        rates = uniform(self.keys, torch.from_numpy(rounds), -0.1, 0.1).numpy()
        rates += self.rate
        rates.clip(0, 1, out=rates)
        weight = ((rates[:, self.there] > 0) & (rates[:, self.back] > 0)) / N
        rates[0] += self.sampled
        self.sampled = rates.cumsum(0, out=rates)[-1].copy()
        means = np.zeros((len(rounds), *self.shares.shape))
        means.reshape(len(rounds), -1)[:, self.place] = rates / rounds[:, None]
        rows, columns, agents = self.src[self.there], self.dst[self.there], np.arange(N)
        if N <= 64:
            dense = np.zeros((len(rounds), N, N))
            dense[:, rows, columns] = weight
            dense[:, agents, agents] = 1 - dense.sum(2)
            matrices = list(dense)
            by_agent = means.transpose(1, 0, 2)  # What the hindsight solve needs.
            self.moments[0] += by_agent.sum(1)
            self.moments[1] += by_agent.mT @ by_agent
        else:
            entries = np.append(weight[0], 1 - np.bincount(rows, weight[0], N))
            matrices = [csr_array((entries, (np.append(rows, agents), np.append(columns, agents))))]

        relay_place, relay_entry = self.place[self.relayed], (self.src * N + self.dst)[self.relayed]
        counts = np.arange(1.0, self.shares.shape[1] + 1)
        used = np.empty((len(rounds), N))
        z, shares, at_receiver = self.z, self.shares, np.zeros_like(self.shares)
        for k, (alpha, mean, W) in enumerate(zip(rounds**-0.5, means, matrices, strict=True)):
            self.messages = W @ self.messages
            lam, y = self.messages[:, :N], self.messages[:, N:]
            estimate = N * y
            slope = estimate * (0.5 / MU)
            slope += 0.5
            np.minimum(np.maximum(slope, 0, out=slope), 1, out=slope)

            flow, residual = mean * shares, z.copy()
            flat = residual.ravel()
            flat[relay_entry] += flow.ravel()[relay_place]
            flat[:: N + 1] -= flow.sum(1)
            self.cost += 0.5 * float(flat @ flat)
            z.sum(0, out=used[k])

            at_receiver.ravel()[relay_place] = flat[relay_entry]
            moved = shares - alpha * mean * (at_receiver - flat[:: N + 1, None]) + self.barred
            shift = ((np.sort(moved)[:, ::-1].cumsum(1) - 1) / counts).max(1, keepdims=True)
            shares = np.maximum(moved - shift, 0)
            step = slope * lam
            step *= 1 / N
            step -= residual
            step *= alpha
            step += z
            np.minimum(np.maximum(step, -1, out=step), 1, out=step)

            slope *= slope
            slope *= MU
            penalty = np.maximum(estimate, slope, out=slope)
            penalty *= alpha / N
            lam += penalty  # The penalty is never negative, so no projection is needed.
            z -= step
            y += z
            z = step
        self.z, self.shares, self.t = z, shares, last
        short = self.r_min - used
        self.violation += np.maximum(short, MU * np.clip(short / (2 * MU) + 0.5, 0, 1) ** 2).sum(0)


class NumpyDispatch:
    """`AdaptiveDOPD` on generated dispatch, with Metropolis weights.

    No generator there is ever loose, so this leaves out the work that widths need.
    """

    def __init__(self, problem: Dispatch) -> None:
        self.problem, N = problem, problem.N
        self.unit = {name: values.numpy().ravel() for name, values in problem.agents.items()}
        once = problem.graph.edge_index[0] > problem.graph.edge_index[1]
        self.keys = problem.graph.edge_data["key"][once]
        self.b, self.a = problem.graph.edge_index[:, once].numpy()  # Sorted by receiver.
        pattern = (
            self.b.astype(np.int32),
            np.searchsorted(self.a, np.arange(N + 1)).astype(np.int32),
        )
        self.upper_half = csr_array((np.ones(len(self.a)), *pattern), (N, N))
        self.width = self.unit["upper"] - self.unit["lower"]
        self.output = self.unit["lower"] + self.width / 2
        self.messages = np.zeros((N, 4))
        self.messages[:, 1], self.messages[:, 3] = problem.demand / N - self.output, self.width
        self.scales, self.own_range, self.squares = np.zeros(N), np.zeros(N), np.full(N, 1e-12)
        self.t, self.cost, self.violation = 0, 0.0, np.zeros(1)

    @property
    def x(self) -> np.ndarray:
        return self.output[:, None]

    def play(self, count: int) -> None:
        for _ in range(count):
            self._round()

    def _round(self) -> None:
        t = self.t = self.t + 1
        unit, x, N, now = self.unit, self.output, self.problem.N, torch.tensor([t])
        linear = self.problem.uniform("scale", now, 0.8, 1.2)[0].numpy()
        self.scales += linear  # What the hindsight solve needs.
        linear *= unit["c1"]
        curved = unit["higher"] * x
        linear += curved
        self.cost += unit["c0"].sum() + linear @ x
        self.violation += max(self.problem.demand - x.sum(), 0)
        slope = linear + curved
        if t & (t - 1) == 0:
            rise = np.maximum(np.abs(slope) * self.width - self.own_range, 0)
            self.own_range += rise
            self.messages[:, 2] += rise

        half, ones = self.upper_half, np.ones(N)
        half.data[:] = chance(self.keys, now, 0.7)[0].numpy()
        degree = (half @ ones + half.T @ ones + 1).astype(np.int16)
        half.data /= np.maximum(degree.take(self.a), degree.take(self.b))
        mixed = half @ self.messages
        mixed += half.T @ self.messages
        self.messages *= (1 - half @ ones - half.T @ ones)[:, None]
        self.messages += mixed

        debt, y, f_range, g_range = self.messages.T.copy()
        stiffness = f_range / np.maximum(g_range, np.abs(y)) ** 2
        slope -= stiffness * np.maximum(debt + 2.5 * t**0.25 * y, 0)
        slope *= self.width / f_range
        squares, longest = self.squares + slope * slope, 0.1 * self.width
        self.output = (x - slope * longest / np.sqrt(squares)).clip(unit["lower"], unit["upper"])
        x -= self.output
        self.messages[:, 0] = np.maximum(debt + 0.5 * t**-0.25 * y, 0)
        self.messages[:, 1] += x
        self.squares += squares * (x / longest) ** 2

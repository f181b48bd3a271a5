"""`LocalDOPD` on a generated mesh, with a sparse matrix and steps derived by hand."""

import numpy as np

from dopd_torch.problems.mesh import MeshRouting


class ScipyMesh:
    """It knows that all is linear and no message is lost, so it needs no guard and no inbox."""

    def __init__(self, problem: MeshRouting) -> None:
        mesh = problem.mesh
        self.N, self.r_min, self.slot = mesh.N, problem.r_min, mesh.slot
        self.src, self.dst, self.rate = (
            mesh.src,
            np.minimum(mesh.dst, mesh.N),
            mesh.channel.true_rate,
        )
        self.net, self.busy = mesh.end_to_end().tocsr(), mesh.airtime()
        self.net_transposed = self.net.T.tocsr()
        self.link_at = np.full((self.N, self.slot.max() + 1), -1)
        self.link_at[self.src, self.slot] = np.arange(len(self.src))
        self.shares, self.mean_shares = np.zeros((2, len(self.src)))
        self.lam, self.mean_lam, self.price = np.zeros((3, self.N))
        self.t, self.cost, self.violation = 0, 0.0, np.zeros(1)

    @property
    def x(self) -> np.ndarray:
        return np.where(self.link_at >= 0, self.shares[self.link_at], 0)

    def play(self, count: int) -> None:
        for _ in range(count):
            self.t += 1
            if self.t & (self.t - 1) == 0 or self.t % 256 == 0:
                self._rescale()
            short = self.r_min - self.net @ self.shares
            self.cost += self.shares.sum()
            self.violation += np.maximum(short, 0).sum()
            push = short * self.stiffness
            self.lam = np.maximum(self.lam + 0.75 * push + 0.004 * (self.mean_lam - self.lam), 0)
            self.mean_lam += 0.004 * (self.lam - self.mean_lam)
            np.minimum(self.mean_lam, 2 * self.lam, out=self.mean_lam)
            self.price = np.maximum(self.lam + 1.25 * push, 0)
            aim = self.steps * (self.net_transposed @ self.price - 1)
            aim += 0.996 * self.shares + 0.004 * self.mean_shares
            self.shares = self._within_time(np.maximum(aim, 0, out=aim))
            self.mean_shares += 0.004 * (self.shares - self.mean_shares)

    def _within_time(self, shares: np.ndarray) -> np.ndarray:
        links = self.link_at[self.busy @ shares > 1]
        real = links >= 0
        wanted, steps = shares[links] * real, np.where(real, self.steps[links], 1)
        order = np.argsort(-wanted / steps)
        sums = [np.take_along_axis(values, order, 1).cumsum(1) for values in (wanted, steps)]
        shift = ((sums[0] - 1) / sums[1]).max(1, keepdims=True)
        shares[links[real]] = np.maximum(wanted - shift * steps, 0)[real]
        return shares

    def _rescale(self) -> None:
        def worth(at_cost: np.ndarray, price: np.ndarray) -> np.ndarray:
            return np.minimum(at_cost + 0.03 * price, 30 * at_cost)

        rate, relayed = self.rate, self.dst < self.N
        widest = 0.25 * np.sqrt(np.minimum(np.bincount(self.src), 2))[self.src]
        length = np.minimum(np.maximum(0.5 * self.r_min / rate, 0.01 * self.mean_shares), widest)
        sender = worth((self.busy @ rate) / (self.busy @ rate**2), self.price)
        receiver = worth(1 / rate, np.append(self.price, 0)[self.dst])
        self.steps = length / np.maximum(rate * (sender[self.src] + relayed * receiver), 1)
        incoming = np.bincount(self.dst, rate * length / receiver, self.N + 1)[:-1]
        self.stiffness = 1 / (self.busy @ (rate * length) / sender + incoming)

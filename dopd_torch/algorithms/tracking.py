# ruff: noqa
# mypy: ignore-errors
import torch
from dopd_torch.algorithms.base import Algorithm
from dopd_torch.algorithms.adaptive import _row_slopes
from dopd_torch.sets import diameter

K = dict(
    I=0.15,
    P=0.6,
    span=4,
    blend=0.75,
    every=128,
    probe=0.05,
    least=1e-4,
    most=1.0,
    decay=0.5,
    clamp=1,
    own=0.5,
)


def norm(v):
    top = v.abs().amax(1, keepdim=True)
    top = top.where(top > 0, 1)
    return (v / top).norm(dim=1, keepdim=True) * top


def ratio(a, b, other=0.0):
    return (a / b.where(b > 0, 1)).where(b > 0, other)


def dot(a, b):
    return (a * b).sum(1, keepdim=True)


class TrackingDOPD(Algorithm):
    push_sum = True
    survives_loss = True
    fields = ("x", "lam", "y", "g", "C", "R", "reach", "h", "floor", "width", "ownC", "peak")

    def __init__(self, constraint, feasible_set=None, equalities=0, **o):
        super().__init__(constraint, feasible_set, **o)
        self.equalities = equalities

    def calibrates(self, t):
        return t & (t - 1) == 0 or t % K["every"] == 0

    def start(self, x, g):
        z = torch.zeros_like(x[:, :1])
        floor = torch.zeros_like(g)
        floor[:, : self.equalities] = -torch.inf
        return super().start(x, g) | dict(
            C=z, R=torch.zeros_like(g), reach=z, h=z, floor=floor, width=z, ownC=z, peak=z
        )

    def calibrate(self, s, now):
        x, g, y = s["x"], s["g"], s["y"]
        one = x.new_ones(len(x))
        f, u = now.pull_back(now.cost, x, one)
        F = norm(u)
        a = _row_slopes(now, x, g)

        def nearest(v, a):
            d = ratio(v, a)
            d = d.where(d > 0, torch.inf).amin(1, keepdim=True)
            return d.where(d.isfinite(), 0)

        viol = g.maximum(s["floor"]).abs().maximum(y.maximum(s["floor"]).abs())
        size = (K["span"] * norm(x).maximum(nearest(viol, a))).maximum(
            K["own"] * nearest(s["R"], a)
        )
        size = size.maximum(0.01 * s["peak"])
        width = s["width"].maximum(diameter(self.feasible_set, x)[:, None])
        size = size.where(
            size > 0,
            nearest(
                torch.cat([f[:, None].abs(), g.abs(), width], 1), torch.cat([F, a, one[:, None]], 1)
            ),
        )
        peak = s["peak"].maximum(size.minimum(width))
        D = size.minimum(width)
        reach = D.where(D > 0, size.where(size > 0, 1))
        way = ratio(u, F, x.size(1) ** -0.5) * (K["probe"] * D)
        p, q = self.feasible_set(x + way), self.feasible_set(x - way)
        ch = norm(p - q)
        d = ratio(p - q, ch)
        bend = (
            (
                dot(now.pull_back(now.cost, p, one)[1] - now.pull_back(now.cost, q, one)[1], d)
                * ratio(D, ch)
                * D
            )
            .nan_to_num(0, 0, 0)
            .relu()
        )
        own = (F * D).maximum(K["probe"] * bend)
        own = own.where(own > 0, s["ownC"])
        mix = lambda old, new: old.lerp(new, K["blend"]).where(old > 0, new)
        C = mix(s["C"], own)
        Cu = s["C"].where(s["C"] > 0, C)
        R = mix(s["R"], a * D / (1 + ratio(bend, Cu)).sqrt())
        lim = K["clamp"] * now.t * ratio(s["C"], s["R"], torch.inf)
        h = s["h"] * ratio(reach, s["reach"]) ** 2 * ratio(s["C"], C, 1.0)
        return s | dict(
            C=C,
            R=R,
            reach=reach,
            h=h,
            width=width,
            ownC=own,
            peak=peak,
            lam=s["lam"].clamp(-lim, lim),
        )

    def update(self, s, now):
        (lam, C, R), (y,) = now.exchange((s["lam"], s["C"], s["R"]), (s["y"],))
        x, reach, floor = s["x"], s["reach"], s["floor"]
        unit = C.where(C > 0, 1)
        Rs = R.where(R > 0, torch.inf)
        level = unit / Rs
        push = level * (y / Rs)
        raw = lam + K["P"] * push
        price = raw.maximum(floor)
        u = now.gradient(x, price)
        k = reach / unit
        un = u * k
        top = un.abs().amax(1, keepdim=True).clamp(min=1e-30)
        h = s["h"].clamp(top / K["most"], top / K["least"])
        trial = self.feasible_set(x - un / h * reach)
        dg = now.constraint(trial) - now.usage
        u1 = now.pull_back(
            lambda x: now.cost(x) + (now.constraint(x) * price).sum(1), trial, x.new_ones(len(x))
        )[1]
        mv = (trial - x) / reach
        bend = (
            dot(mv, (u1 - u) * k)
            + dot((raw + K["P"] * level * (dg / Rs)).maximum(floor) - price, dg) / unit
        )
        L = (bend / dot(mv, mv).clamp(min=1e-30)).nan_to_num(torch.inf).minimum(top / K["least"])
        h = h.maximum(L)
        x = self.feasible_set(x - un / h * reach)
        return s | dict(
            lam=(lam + K["I"] * push * (C > 0)).maximum(floor),
            C=C,
            R=R,
            h=L.maximum(h * K["decay"]),
            **now.track(y, s["g"], x),
        )

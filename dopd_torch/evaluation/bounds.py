"""The paper's constants and bounds, as printed in its appendix."""

import math
from dataclasses import dataclass

from dopd_torch.errors import InputError


@dataclass(frozen=True, kw_only=True)
class PaperBounds:
    """The bounds of Lemma 4 and Propositions 1 and 2, for the step size 1 / sqrt(t).

    `C_` bounds a norm, `L_` is a Lipschitz constant, and `G_F` is that of the penalty's gradient.
    `eta` and `Q` are those of Assumption 1. Left out, `C_y` is the bound of Lemma 3 and `C_F`
    follows from it, for a penalty with F(0) = 0.
    """

    N: int
    eta: float
    Q: int
    C_x: float
    C_lam: float
    C_g: float
    L_f: float
    L_g: float
    L_F: float
    G_F: float
    C_y: float | None = None
    C_F: float | None = None

    def __post_init__(self) -> None:
        if not (0 < self.eta <= 1 and self.N >= 1 and self.Q >= 1):
            raise InputError("the bounds need eta in (0, 1], and N and Q of 1 or more")
        for name, value in vars(self).items():
            if value is not None and not value >= 0:
                raise InputError(f"{name} bounds a norm, so it must be 0 or more, not {value}")

    @property
    def gamma(self) -> float:
        return math.exp(-2 * self._log_rate)

    @property
    def beta(self) -> float:
        return math.exp(self._log_rate / self.Q)

    @property
    def A_N(self) -> float:
        # 1 - beta loses its digits for large N unless it is taken with expm1.
        return self.gamma * self.beta / -math.expm1(self._log_rate / self.Q)

    @property
    def B(self) -> tuple[float, float, float, float]:
        """B_1 to B_4."""
        N, A, L_f, L_g = self.N, self.A_N, self.L_f, self.L_g
        C_y, C_F = self._tracker_bounds
        pull = L_g**2 * self.L_F * self.C_lam
        return (
            (2 * N + A * N**2) * self.C_lam,
            4 * C_F + 2 * C_F * A * N,
            (2 * N + A * N**2) * C_y,
            4 * pull + (4 * L_f * L_g + 2 * pull * A) * N + 2 * L_f * L_g * A * N**2,
        )

    @property
    def D(self) -> tuple[float, float, float, float]:
        """D_1 to D_4."""
        N, A, C_x, C_lam = self.N, self.A_N, self.C_x, self.C_lam
        L_f, L_g, L_F = self.L_f, self.L_g, self.L_F
        C_y, C_F = self._tracker_bounds
        bend = C_x * C_lam * L_g * self.G_F + C_lam * L_F
        K1 = (2 * C_x * L_g * L_f + C_F) * C_lam / N + 2 * bend * C_y
        K2 = (
            ((L_g * L_f * C_lam) ** 2 + C_F**2 + 8 * C_F * C_x * L_g * L_f + 4 * C_F) / N
            + 8 * L_g**2 * L_F * C_lam * bend
            + 2 * L_f * L_g * L_F * C_lam
        )
        K3 = 2 * (C_x**2 + C_lam**2) + L_f**2 + 8 * L_f * L_g * bend
        K4 = 4 * L_g**2 * L_F * C_lam * bend
        K5 = 4 * L_f * L_g * bend
        # K_6 to K_10, gathered: they are L_F times the terms of B_3 and B_4, and C_lam N.
        _, _, B3, B4 = self.B
        return (
            K1 * (2 * N + A * N**2),
            K2 + (K3 + K4 * A) * N + K5 * A * N**2,
            L_F * B3,
            L_F * B4 + C_lam * N,
        )

    def multiplier_disagreement(self, T: int) -> float:
        """Lemma 4: a bound on sum_t sum_i |lam~_it - mean lam_t|."""
        return self.B[0] + self.B[1] * math.sqrt(T)

    def tracker_disagreement(self, T: int) -> float:
        """Lemma 4: a bound on sum_t sum_i |y~_it - mean y_t|."""
        return self.B[2] + self.B[3] * math.sqrt(T)

    def regret(self, T: int) -> float:
        """Proposition 1: a bound on R(T)."""
        return self.D[0] + self.D[1] * math.sqrt(T)

    def violation(self, T: int) -> float:
        """Proposition 2: a bound on R^c(T)."""
        return self.D[2] + self.D[3] * math.sqrt(T)

    @property
    def _log_rate(self) -> float:
        return math.log1p(-self.eta / (2 * self.N**2))

    @property
    def _tracker_bounds(self) -> tuple[float, float]:
        C_y = self.C_y
        if C_y is None:  # Lemma 3, with |y_i1| <= C_g.
            drift = (2 * self.A_N + 4) * self.L_g * self.C_x
            C_y = max(2 * self.C_g, self.N * self.gamma * self.C_g + drift) + self.C_g
        return C_y, self.L_F * self.N * C_y if self.C_F is None else self.C_F

"""The push-sum successor of Algorithm 1, by Li, Yi and Xie."""

from dopd_torch.algorithms.push_sum import PushSumAlgorithm, PushSumState
from dopd_torch.engine.round import Round
from dopd_torch.step_sizes import raised


class DOPP(PushSumAlgorithm, projects_by_round=True):
    """Distributed online primal-dual push-sum, for unbalanced directed graphs.

    With s = max(t - 1, 1), a = s^-0.5, and a tilde for a value after mixing:

        lam_i = mu~_i / w~_i
        x_i  <- P_i[x_i - a (grad f_it(x_i) + grad g_i(x_i)' lam_i)]
        mu_i <- [mu~_i + a (y~_i / w~_i - s^-0.2 mu~_i)]_+
        y_i  <- y~_i + g_i(new x_i) - g_i(old x_i)

    The arguments are those of `Algorithm`.
    """

    def update(self, state: PushSumState, now: Round) -> PushSumState:
        s = now.t - 1 + (now.t == 1)  # Not max(): t is a tensor in a compiled run.
        alpha = raised(s, -0.5)
        mu, y, w = now.mix(state["mu"], state["y"], state["w"])
        lam = mu / w
        x = now.project(state["x"] - alpha * now.gradient(state["x"], lam))
        mu = (mu + alpha * (y / w - raised(s, -0.2) * mu)).relu()
        return {"lam": lam, "mu": mu, "w": w, **now.track(y, state["g"], x)}

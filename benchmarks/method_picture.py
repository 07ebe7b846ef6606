"""Draw the picture of a flat in docs/method.md. Run `python -m benchmarks.method_picture`."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp, ndtri

import robustq as rq

from .plain_model import claims_given, market_of, utility_of

PICTURE = Path(__file__).parents[1] / "docs" / "images" / "free_curve.png"


def free_curve(problem: rq.Problem, log_multiplier: float, p: np.ndarray) -> np.ndarray:
    utility, market = utility_of(problem.utility), market_of(problem.market)

    def residual(q: float, z: np.ndarray) -> float:
        claims, log_weights = claims_given(problem, z)
        log_marginal = logsumexp(utility.log_marginal(q + claims) + log_weights)
        return float(log_marginal - log_multiplier - market.log_kernel(z)[0])

    return np.array([brentq(residual, -100, 100, (z[None],)) for z in ndtri(p)])


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    utility = rq.WeightedExponential([200, 3600], [0.0008, 0.08])
    market = rq.BlackScholes(r=0.02, theta=0.25, T=1, sigma=0.2)
    problem = rq.Problem(utility, rq.Uniform(0, 20), market, alpha=0.25, x=15.17)
    solution, p = rq.solve(problem), np.linspace(2e-4, 1 - 2e-4, 1000)
    free = free_curve(jax.tree.map(np.asarray, problem), float(solution.log_multiplier), p)
    figure, (top, bottom) = plt.subplots(
        2, sharex=True, figsize=(6.4, 4.8), height_ratios=(5, 2), layout="constrained"
    )
    top.plot(p, solution.quantile(p), linewidth=2.5, label="the optimum Q")
    top.plot(p, free, "--", color="0.3", label="the free curve")
    top.set(ylabel="terminal wealth")
    top.legend(frameon=False, loc="upper center")
    bottom.plot(p, solution.slack(p))
    bottom.set(xlabel="p, the rank of the state", ylabel="slack G", xlim=(0, 1))
    for axes in (top, bottom):
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(PICTURE, dpi=110)


if __name__ == "__main__":
    main()

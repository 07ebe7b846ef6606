"""Realised utility under given dependences between the claim and the portfolio."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Float
from scipy.special import log_softmax, ndtri

from .._model.markets.history import checked_count, checked_number
from .._model.problem import Problem
from .._solvers.solution import AbstractSolver, Scalar, wealth_at_score
from .._solvers.solve import DEFAULT_SOLVER, solve
from .pricing import without_claim

if TYPE_CHECKING:
    import pandas as pd

MAX_SAMPLES = 10_000_000
_BATCHES = 32
_WIDENING = 2.5
_NAMES = {1.0: "comonotonic", 0.0: "independent", -1.0: "countermonotonic"}


def stress_test(
    problem: Problem,
    correlations: float | Sequence[float] = (0.5, -0.5),
    *,
    samples: int = 100_000,
    seed: int = 0,
    solver: AbstractSolver = DEFAULT_SOLVER,
) -> "pd.DataFrame":
    """Simulate total wealth for the optimal portfolio, and for the one that ignores the claim.

    The result has a row for each dependence, from the worst to the best: comonotonic, independent,
    countermonotonic, and a Gaussian copula with each of `correlations`. Its columns are
    `correlation`; `utility` and `certainty_equivalent`; the same with `naive_` in front, for the
    portfolio that ignores the claim; and `gain`, the difference of the certainty equivalents.
    Each estimate has its standard error beside it, in a column that ends in `_se`.
    """
    import pandas as pd  # Slow to import.

    chosen = {
        checked_number("each correlation", value) for value in np.ravel(correlations).tolist()
    }
    if outside := [value for value in chosen if abs(value) > 1]:
        raise ValueError(f"correlations must be from -1 to 1, got {outside[0]:g}")
    samples = checked_count("samples", samples, 1000, MAX_SAMPLES)
    seed = checked_count("seed", seed, 0, 2**63)
    robust = solve(problem, solver)
    if isinstance(robust.cost, Tracer):
        raise ValueError("stress_test takes one problem at a time, outside jit, vmap and grad")
    problem, dtype = robust.problem, robust.cost.dtype
    naive = solve(without_claim(problem), solver)
    draws = jnp.asarray(_draws(samples, seed), dtype)
    portfolios = jnp.stack([wealth_at_score(each, draws[0]) for each in (robust, naive)])
    rows = {}
    for correlation in sorted({*_NAMES, *chosen}, reverse=True):
        figures = _realised(problem, portfolios, draws, jnp.asarray(correlation, dtype))
        name = _NAMES.get(correlation, f"Gaussian {correlation}")
        rows[name] = {"correlation": correlation, **_estimates(*np.asarray(figures, float))}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("dependence")


def _draws(samples: int, seed: int) -> Float[np.ndarray, "3 batches n"]:
    """Two independent normal scores, and the log of each pair's weight within its batch.

    Utility is decided in tails that plain sampling seldom visits, so the scores are drawn wider
    and weighted back. A batch is a golden-ratio lattice with a random shift of its own.
    """
    count = -(-samples // _BATCHES)
    lattice = np.outer([1 / count, (math.sqrt(5) - 1) / 2], np.arange(count))
    shifts = np.random.default_rng(seed).random((2, _BATCHES, 1))
    scores = _WIDENING * ndtri(np.maximum((lattice[:, None] + shifts) % 1, 1e-16))
    log_mass = log_softmax(-0.5 * (1 - _WIDENING**-2) * np.sum(scores**2, axis=0), axis=1)
    return np.stack([*scores, log_mass])


@eqx.filter_jit
def _realised(
    problem: Problem,
    portfolios: Float[Array, "2 batches n"],
    draws: Float[Array, "3 batches n"],
    correlation: Scalar,
) -> Float[Array, "2 2 1+batches"]:
    """Utility and certainty equivalent, for each portfolio: over all batches, then in each."""
    own, other, log_mass = draws
    utility = problem.utility
    claim = problem.claim.prepared().at_score(
        correlation * own + jnp.sqrt(1 - correlation**2) * other
    )

    def expect(wealth: Array, log_mass: Array) -> Array:
        surely = jnp.ones_like(correlation)[None]
        figures = jnp.stack(utility.expectation(wealth[None], log_mass[None], surely)[1:])
        return jnp.where(utility.admits(wealth).all(), figures, -jnp.inf)

    def realise(portfolio: Array) -> Array:
        batches = jax.vmap(expect, out_axes=1)(portfolio + claim, log_mass)
        # A batch is as good as its certainty equivalent, which pools without overflow.
        pooled = expect(batches[1], jnp.full_like(batches[1], -math.log(_BATCHES)))
        pooled = jnp.where(jnp.isneginf(batches[1]).any(), -jnp.inf, pooled)
        return jnp.column_stack([pooled, batches])

    return jax.vmap(realise, out_axes=1)(portfolios)


def _estimates(utilities: np.ndarray, equivalents: np.ndarray) -> dict[str, float]:
    row = {}
    # An infinite estimate has no standard error.
    with np.errstate(invalid="ignore"):
        for name, figures in {
            "utility": utilities[0],
            "certainty_equivalent": equivalents[0],
            "naive_utility": utilities[1],
            "naive_certainty_equivalent": equivalents[1],
            "gain": equivalents[0] - equivalents[1],
        }.items():
            # `hypot` sums squares that would themselves overflow.
            scatter = np.hypot.reduce(figures[1:] - np.sum(figures[1:] / _BATCHES))
            error = scatter / math.sqrt(_BATCHES * (_BATCHES - 1))
            row |= {name: figures[0], f"{name}_se": error if np.isfinite(error) else math.nan}
    return row

"""Realised utility under given dependences between the claim and the portfolio."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Float
from scipy.special import log_softmax, ndtri

from .._model.constraints import ExpectedShortfall, Floor, ValueAtRisk, is_total
from .._model.dependence.correlation import ends_of_range
from .._model.distributions.base import AbstractDistribution
from .._model.markets.history import checked_count, checked_number
from .._model.problem import Problem
from .._model.utilities import AbstractUtility
from .._model.warning import warn
from .._solvers.solution import AbstractSolver, Solution, as_solved, wealth_at_score
from .._solvers.solve import DEFAULT_SOLVER, raise_for, solve
from .._solvers.status import Status
from .._xla.compiled import compiled
from .pricing import without_claim

if TYPE_CHECKING:
    import pandas as pd

MAX_SAMPLES = 10_000_000
# With fewer, a batch would hold too few draws to reach the tails.
_LEAST_SAMPLES = 1000
# The scatter between so many batches gives a standard error that is itself good to 13%.
_BATCHES = 32
# Scores are drawn with this deviation, so that a batch of 3,000 reaches beyond ±8.
_WIDENING = 2.5
# A lattice point may round to 0, whose score is infinite.
_LEAST_PROBABILITY = 1e-16
# Total wealth is short only by more than so many roundings of its two parts.
_ROUNDINGS = 16
_USUAL_CORRELATIONS = (0.5, -0.5)
_NAMES = {1.0: "comonotonic", 0.0: "independent", -1.0: "countermonotonic"}
_MayBeTotal = Floor | ValueAtRisk | ExpectedShortfall


class _Draws(NamedTuple):
    """Pairs of independent normal scores, in batches."""

    portfolio_scores: Float[np.ndarray, "batches n"]
    noise: Float[np.ndarray, "batches n"]  # The part of the claim's score that is its own.
    log_mass: Float[np.ndarray, "batches n"]  # Of each pair's weight within its batch.


def stress_test(
    problem: Problem,
    correlations: float | Sequence[float] | None = None,
    *,
    samples: int = 100_000,
    seed: int = 0,
    solver: AbstractSolver = DEFAULT_SOLVER,
) -> "pd.DataFrame":
    """Simulate total wealth for the optimal portfolio, and for the one that ignores the claim.

    Use it to see what planning for the claim gains under each dependence that the problem allows.

    Args:
        problem: The problem. If it has a `Correlation`, the test runs over that range.
        correlations: Those of further Gaussian copulas to try; by default 0.5 and -0.5. Any outside
            the problem's range are left out, with a warning if they were asked for.
        samples: The number of draws, from 1,000 to 10,000,000.
        seed: Chooses the draws.
        solver: Finds both portfolios.

    Returns:
        A table with a row for each dependence, from the worst to the best: the ends of the range,
        independence if it lies between them, and `correlations`. The columns are `correlation`;
        `utility` and `certainty_equivalent` (in money); the same with `naive_` in front, for the
        portfolio that ignores the claim; and `gain`, the difference of the certainty equivalents.
        Each estimate has its standard error beside it, in a column that ends in `_se`. The first
        and last `utility` estimate the solution's `worst_case` and `best_case`. For a
        constraint with `total=True` at position i, `breach_i` is the chance that total wealth ends
        below its `wealth`; for an `ExpectedShortfall`, `tail_mean_i` is the mean that it limits.

    Example:
        >>> table = rq.stress_test(problem, correlations=[])
        >>> print(table["certainty_equivalent"].round(1).to_dict())
        {'comonotonic': 10.6, 'independent': 10.6, 'countermonotonic': 10.7}
    """
    import pandas as pd  # Slow to import.

    asked = None if correlations is None else _checked_correlations(correlations)
    samples = checked_count("samples", samples, _LEAST_SAMPLES, MAX_SAMPLES)
    seed = checked_count("seed", seed, 0, 2**63)
    robust = solve(problem, solver)
    if isinstance(robust.cost, Tracer):
        raise ValueError("stress_test takes one problem at a time, outside jit, vmap and grad")
    problem, dtype = robust.problem, robust.cost.dtype
    naive = _ignoring_the_claim(problem, solver)
    draws = _draws(samples, seed, dtype)
    scores, claim = draws.portfolio_scores, as_solved(robust).problem.claim
    portfolios = np.stack([wealth_at_score(each, jnp.asarray(scores)) for each in (robust, naive)])
    rows = {}
    for correlation in _correlations_to_try(problem, asked):
        claims = _claims(claim, draws, np.asarray(correlation, dtype))
        figures = _realised(problem.utility, portfolios, claims, draws.log_mass)
        name = _NAMES.get(correlation, f"Gaussian {correlation}")
        rows[name] = {"correlation": correlation, **_estimates(*np.asarray(figures, float))}
        rows[name] |= _breaches(problem, portfolios, np.asarray(claims), draws.log_mass)
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("dependence")


def _ignoring_the_claim(problem: Problem, solver: AbstractSolver) -> Solution:
    """The naive optimum, which does not exist if a total constraint needs the claim's gains."""
    naive = solve(without_claim(problem), solver, throw=False)
    status = Status(np.asarray(naive.status).item())
    if status == Status.INFEASIBLE:
        warn("without the claim no payoff meets the constraints, so the naive columns are NaN")
    else:
        raise_for(status, naive.problem)
    return naive


def _checked_correlations(correlations: float | Sequence[float]) -> list[float]:
    values = [checked_number("each correlation", each) for each in np.ravel(correlations).tolist()]
    if outside := [value for value in values if abs(value) > 1]:
        raise ValueError(f"correlations must be from -1 to 1, got {outside[0]:g}")
    return values


def _correlations_to_try(problem: Problem, asked: list[float] | None) -> list[float]:
    """From the worst to the best."""
    worst, best = ends_of_range(problem.dependence)
    if outside := [f"{value:g}" for value in asked or () if not best <= value <= worst]:
        warn(
            f"stress_test leaves out {', '.join(outside)}: the problem's dependence allows only "
            f"correlations from {best:g} to {worst:g}"
        )
    candidates = {0.0, worst, best, *(_USUAL_CORRELATIONS if asked is None else asked)}
    return sorted((value for value in candidates if best <= value <= worst), reverse=True)


def _draws(samples: int, seed: int, dtype: np.dtype) -> _Draws:
    """A batch is a golden-ratio lattice with a random shift of its own.

    Utility is decided in tails that plain sampling seldom visits, so the scores are drawn wider
    and weighted back.
    """
    count = -(-samples // _BATCHES)
    lattice = np.outer([1 / count, (math.sqrt(5) - 1) / 2], np.arange(count))
    shifts = np.random.default_rng(seed).random((2, _BATCHES, 1))
    scores = _WIDENING * ndtri(np.maximum((lattice[:, None] + shifts) % 1, _LEAST_PROBABILITY))
    log_mass = log_softmax(-0.5 * (1 - _WIDENING**-2) * np.sum(scores**2, axis=0), axis=1)
    return _Draws(*np.stack([*scores, log_mass]).astype(dtype))


@compiled
def _claims(
    claim: AbstractDistribution, draws: _Draws, correlation: Float[ArrayLike, ""]
) -> Float[Array, "batches n"]:
    """The claim in each draw, under the Gaussian copula with this correlation."""
    scores = correlation * draws.portfolio_scores + jnp.sqrt(1 - correlation**2) * draws.noise
    return claim.prepared().at_score(jnp.asarray(scores))


@compiled
def _realised(
    utility: AbstractUtility,
    portfolios: Float[ArrayLike, "2 batches n"],
    claims: Float[Array, "batches n"],
    log_mass: Float[ArrayLike, "batches n"],
) -> Float[Array, "2 2 1+batches"]:
    """Utility and certainty equivalent, for each portfolio: over all batches, then in each."""

    def expect(wealth: Array, log_mass: Array) -> Array:
        result = utility.expectation(wealth[None], log_mass[None], jnp.ones(1, wealth.dtype))
        figures = jnp.stack([result.value, result.certainty_equivalent])
        ruined = ~utility.admits(wealth).all() & ~jnp.isnan(wealth).any()
        return jnp.where(ruined, -jnp.inf, figures)

    def realise(portfolio: Array) -> Array:
        batches = jax.vmap(expect, out_axes=1)(portfolio + claims, jnp.asarray(log_mass))
        # A batch is as good as its certainty equivalent, which pools without overflow.
        equivalents = batches[1]
        pooled = expect(equivalents, jnp.full_like(equivalents, -math.log(_BATCHES)))
        pooled = jnp.where(jnp.isneginf(equivalents).any(), -jnp.inf, pooled)
        return jnp.column_stack([pooled, batches])

    return jax.vmap(realise, out_axes=1)(jnp.asarray(portfolios))


def _estimates(utilities: np.ndarray, equivalents: np.ndarray) -> dict[str, float]:
    """A row of the table, from `_realised`'s figures for the optimal and the naive portfolio."""
    with np.errstate(invalid="ignore"):
        gains = equivalents[0] - equivalents[1]
    return _with_errors(
        {
            "utility": utilities[0],
            "certainty_equivalent": equivalents[0],
            "naive_utility": utilities[1],
            "naive_certainty_equivalent": equivalents[1],
            "gain": gains,
        }
    )


def _breaches(
    problem: Problem,
    portfolios: Float[np.ndarray, "2 batches n"],
    claims: Float[np.ndarray, "batches n"],
    log_mass: Float[np.ndarray, "batches n"],
) -> dict[str, float]:
    """The columns of the total constraints, for the optimal and the naive portfolio."""
    columns, mass = {}, np.exp(log_mass.astype(float))
    for position, constraint in enumerate(problem.constraints):
        if not (isinstance(constraint, _MayBeTotal) and is_total(constraint)):
            continue
        for prefix, portfolio in zip(("", "naive_"), portfolios, strict=True):
            total = portfolio + claims
            # A portfolio on its floor meets an atom of the claim at exactly `wealth`.
            rounding = _ROUNDINGS * np.finfo(total.dtype).eps * (np.abs(portfolio) + np.abs(claims))
            is_short = total + rounding < np.asarray(constraint.wealth)
            chances = np.sum(mass * np.where(np.isnan(total), np.nan, is_short), axis=1)
            columns[f"{prefix}breach_{position}"] = np.r_[chances.mean(), chances]
            if isinstance(constraint, ExpectedShortfall):
                means = _tail_means(total, mass, float(constraint.level))
                columns[f"{prefix}tail_mean_{position}"] = np.r_[means.mean(), means]
    return _with_errors(columns)


def _tail_means(
    wealth: Float[np.ndarray, "batches n"], mass: Float[np.ndarray, "batches n"], level: float
) -> Float[np.ndarray, " batches"]:
    """In each batch, the mean of wealth over the worst `level` of the probability."""
    order = np.argsort(wealth, axis=1)
    wealth, mass = (np.take_along_axis(each, order, axis=1) for each in (wealth, mass))
    in_tail = np.diff(np.minimum(np.cumsum(mass, axis=1), level), prepend=0)
    return np.sum(in_tail * wealth, axis=1) / level


def _with_errors(columns: dict[str, Float[np.ndarray, " 1+batches"]]) -> dict[str, float]:
    """Each estimate and its standard error, from its figure over all batches and then in each."""
    row = {}
    # An infinite estimate has no standard error.
    with np.errstate(invalid="ignore"):
        for name, figures in columns.items():
            # `hypot` sums squares that would themselves overflow.
            scatter = np.hypot.reduce(figures[1:] - np.sum(figures[1:] / _BATCHES))
            error = scatter / math.sqrt(_BATCHES * (_BATCHES - 1))
            row |= {name: figures[0], f"{name}_se": error if np.isfinite(error) else math.nan}
    return row

"""Two methods that one might write in JAX first: Euclidean projected gradient, and the paper's.

Both work on cells of equal probability. That is the paper's grid, and the one on which Euclidean
steps are best conditioned. Both take exponential utility and no constraints.
"""

import functools
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array
from scipy import optimize
from scipy.special import ndtri

import robustq as rq

from .peers import Answer, Cells, discretise, exponential_terms

_MAX_STEPS = 20_000


def _data(problem: rq.Problem, count: int) -> tuple[Cells, Array, Array]:
    """The cells, and the γs and coefficients of the objective -Σ c · exp(-γ q) on them."""
    cells = discretise(problem, ndtri(np.arange(1, count) / count))
    gammas, coefficients = zip(*exponential_terms(problem, cells), strict=True)
    return cells, jnp.array(gammas), jnp.array(coefficients).T


def _loss(q: Array, gammas: Array, coefficients: Array) -> Array:
    return jnp.sum(coefficients * jnp.exp(-jnp.outer(q, gammas)))


@jax.jit
def _descend(gammas: Array, coefficients: Array, price: Array, x: Array) -> tuple[Array, Array]:
    rate = 1 / jnp.max(coefficients @ gammas**2)  # The curvature is greatest at q = 0.
    optimiser = optax.sgd(rate)

    def project(y: Array, shift: Array) -> tuple[Array, Array]:
        """Onto monotone vectors that cost x. The cost is convex and piecewise linear in `shift`."""

        def newton(state: tuple[Array, ...]) -> tuple[Array, ...]:
            _, shift, _, count = state
            q, slope = jax.jvp(lambda s: rq.project_monotone(y - s * price), (shift,), (1.0,))
            miss = price @ q - x
            return q, shift - miss / (price @ slope), miss, count + 1

        return jax.lax.while_loop(
            lambda state: (jnp.abs(state[2]) > 1e-10 * x) & (state[3] < 50),
            newton,
            (y, shift, jnp.inf, 0),
        )[:2]

    def step(state: tuple) -> tuple:
        q, shift, memory, _, count = state
        updates, memory = optimiser.update(jax.grad(_loss)(q, gammas, coefficients), memory)
        new, shift = project(jnp.asarray(optax.apply_updates(q, updates)), shift)
        return new, shift, memory, jnp.max(jnp.abs(new - q)), count + 1

    start = jnp.full_like(price, x / price.sum())
    q, shift, *_ = jax.lax.while_loop(
        lambda state: (state[3] > 1e-7 * x) & (state[4] < _MAX_STEPS),
        step,
        (start, 0.0, optimiser.init(start), jnp.inf, 0),
    )
    return q, shift / rate


def euclidean(problem: rq.Problem, count: int) -> Callable[[], Answer]:
    """Gradient steps by optax, each projected exactly onto the monotone vectors that cost x."""
    cells, gammas, coefficients = _data(problem, count)
    price = jnp.asarray(cells.price)

    def run() -> Answer:
        start = time.perf_counter()
        q, multiplier = jax.block_until_ready(_descend(gammas, coefficients, price, problem.x))
        seconds = time.perf_counter() - start
        value = -float(_loss(q, gammas, coefficients))
        return Answer(cells, np.asarray(q), float(multiplier), value, seconds)

    return run


@jax.jit
def _shoot(
    gammas: Array, coefficients: Array, mass: Array, price: Array, multiplier: Array, growth: Array
) -> Array:
    """Q from Q′ = penalty · max(-G, 0) and G′ = V_x - λρ, with G(0) bisected until G(1) = 0.

    The penalty lets an error in G(0) grow by up to about exp(`growth`) across the grid.
    """
    penalty = growth**2 / (multiplier * gammas.max())

    def path(slack: Array) -> tuple[tuple[Array, Array], Array]:
        def step(state: tuple[Array, Array], cell: tuple[Array, ...]) -> tuple[tuple, Array]:
            (q, slack), (terms, width, cost) = state, cell
            slack += jnp.sum(terms * gammas * jnp.exp(-gammas * q)) - multiplier * cost
            return (q + width * penalty * jnp.maximum(-slack, 0), slack), q

        # Q may start above zero. One step of the penalty, from Q(0) = 0, takes it there.
        start = mass[0] * penalty * jnp.maximum(-slack, 0)
        return jax.lax.scan(step, (start, slack), (coefficients, mass, price))

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        above = path(middle)[0][1] > 0
        return jnp.where(above, ends[0], middle), jnp.where(above, middle, ends[1])

    ends = (-jnp.sum(coefficients @ gammas), multiplier * price.sum())
    return path(jax.lax.fori_loop(0, 60, halve, ends)[1])[1]


def euler(problem: rq.Problem, count: int) -> Callable[[], Answer]:
    """The paper's forward Euler scheme, inside Brent's method for λ.

    A higher penalty follows the free curve more closely, until rounding decides where the shot
    ends. The one that gives the highest value is found beforehand, and that search is not timed.
    """
    cells, gammas, coefficients = _data(problem, count)
    data, x = (gammas, coefficients, *map(jnp.asarray, (cells.mass, cells.price))), float(problem.x)
    guess = float(jnp.log(jnp.sum(coefficients @ (gammas * jnp.exp(-gammas * x)))))

    def run(growth: float) -> Answer:
        def quantile(log_multiplier: float) -> np.ndarray:
            return np.asarray(_shoot(*data, np.exp(log_multiplier), growth))

        start = time.perf_counter()
        root = optimize.brentq(
            lambda t: cells.price @ quantile(t) - x, guess - 1, guess + 1, xtol=1e-6
        )
        q = quantile(root)
        seconds = time.perf_counter() - start
        value = -float(_loss(jnp.asarray(q), gammas, coefficients))
        return Answer(cells, q, float(np.exp(root)), value, seconds)

    def merit(growth: float) -> float:
        try:
            answer = run(growth)
        except ValueError:  # No λ in the bracket meets the budget.
            return -np.inf
        return answer.value - answer.multiplier * (cells.price @ answer.q - x)

    return functools.partial(run, max(np.geomspace(20, 640, 16), key=merit))

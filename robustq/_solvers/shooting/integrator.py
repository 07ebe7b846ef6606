"""Integration with diffrax: a Gauss collocation method, its step control and its event finder.

Once Q is known, the right side of G′ = V_x - λρ depends on the score alone. The stages of a Gauss
method are then independent, so that a step of order 32 costs one vectorised evaluation.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jaxtyping import Array, Bool, Float
from numpy.polynomial import chebyshev, legendre

from ..solution import Scalar

STAGES = 16
_ROOTS, _WEIGHTS = legendre.leggauss(STAGES)
# From values at the roots to the Chebyshev series through them.
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_ROOTS, STAGES - 1))

# This bounds the last terms of each step's series; the step's own error is about its square.
_TOLERANCE = 1e-7
_SHORTEST, _LONGEST = 1e-4, 1.0
# diffrax always runs between ±_HORIZON, with one empty step on either side of the wanted range:
# its guard against rounding at the end is slow to compile, and folds away for constant limits.
_HORIZON = 32.0


def gauss_rule(left: Array, right: Array) -> tuple[Array, Array]:
    """The stages and weights of steps from `left` to `right`, along a new last axis."""
    half = (right - left)[..., None] / 2
    shape = (1,) * left.ndim + (STAGES,)
    return left[..., None] + half * (1 + _ROOTS.reshape(shape)), half * _WEIGHTS.reshape(shape)


class _Polynomial(diffrax.AbstractLocalInterpolation):
    """The solution inside a step: the integral of the polynomial through the stages."""

    t0: Scalar  # pyright: ignore[reportIncompatibleVariableOverride]
    t1: Scalar  # pyright: ignore[reportIncompatibleVariableOverride]
    y1: Float[Array, " size"]
    series: Float[Array, "stages size"]

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> Array:
        if t1 is not None:
            return self.evaluate(t1) - self.evaluate(t0)
        span = jnp.where(self.t1 > self.t0, self.t1 - self.t0, 1)
        z, weights = gauss_rule(t0, self.t1)
        angle = jnp.arccos(jnp.clip(2 * (z - self.t0) / span - 1, -1, 1))
        basis = jnp.cos(angle[:, None] * np.arange(STAGES, dtype=float)[None])
        return self.y1 - weights @ (basis @ self.series)


class _Gauss(diffrax.AbstractAdaptiveSolver):
    """Gauss collocation for y′ = f(z)."""

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = _Polynomial  # pyright: ignore[reportIncompatibleVariableOverride]

    def order(self, terms: Any) -> int:
        return 2 * STAGES

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: None, made_jump: Any
    ) -> tuple:
        z, weights = gauss_rule(t0, t1)
        slopes = jax.vmap(lambda stage: terms.vf(stage, y0, args))(z)
        series, y1 = _TO_SERIES @ slopes, y0 + weights @ slopes
        error = (t1 - t0) * (jnp.abs(series[-1]) + jnp.abs(series[-2]))
        return y1, error, {"y1": y1, "series": series}, None, diffrax.RESULTS.successful

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)


class _Steps(diffrax.AbstractStepSizeController):
    """Adaptive steps that land on every edge, and keep their size past edges that lie close."""

    start: Scalar
    end: Scalar
    edges: Float[Array, " edges"]
    scale: Float[Array, " size"]

    def wrap(self, direction: Any) -> "_Steps":
        return self

    def _next(self, z: Scalar, size: Scalar) -> Scalar:
        ahead = jnp.minimum(jnp.min(jnp.where(self.edges > z, self.edges, jnp.inf)), self.end)
        following = jnp.where(ahead < z + 1.2 * size, ahead, z + size)
        return jnp.where(z < self.end, following, _HORIZON)

    def init(self, terms: Any, t0: Any, *_: Any) -> tuple:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.start, jnp.full_like(t0, _LONGEST)

    def adapt_step_size(  # pyright: ignore[reportIncompatibleMethodOverride]
        self, t0: Any, t1: Any, y0: Any, y1: Any, args: Any, error: Any, order: Any, size: Scalar
    ) -> tuple:
        # A NaN is let through: it ends the integration soonest, and the caller looks for it.
        excess = jnp.nan_to_num(jnp.max(error / (_TOLERANCE * (jnp.abs(y1) + self.scale))))
        keep = (excess <= 1) | (size <= _SHORTEST)
        grown = size * jnp.clip(0.9 * excess ** (-1 / STAGES), 1, 2)
        size = jnp.clip(jnp.where(keep, grown, (t1 - t0) / 2), _SHORTEST, _LONGEST)
        start = jnp.where(keep, t1, t0)
        return keep, start, self._next(start, size), False, size, diffrax.RESULTS.successful


class _Sections(optx.AbstractRootFinder):
    """Finds an event by cutting its step into sections, which no kink or tangency can mislead."""

    rtol: float = 0.0
    atol: float = 1e-8
    norm: Callable = optx.max_norm  # pyright: ignore[reportIncompatibleVariableOverride]

    def init(self, fn: Any, y: Any, args: Any, options: dict, *_: Any) -> tuple:  # pyright: ignore[reportIncompatibleMethodOverride]
        return options["lower"], options["upper"]

    def step(self, fn: Any, y: Any, args: Any, options: dict, state: tuple, tags: Any) -> tuple:
        z = jnp.linspace(state[0], state[1], 17)
        values = jax.vmap(lambda point: fn(point, args)[0])(z)
        past = jnp.minimum(jnp.argmax(jnp.append(values[1:] >= 0, True)) + 1, z.size - 1)
        share = jnp.clip(jnp.nan_to_num(values[past - 1] / (values[past - 1] - values[past])), 0, 1)
        return z[past - 1] + share * (z[past] - z[past - 1]), (z[past - 1], z[past]), None

    def terminate(self, fn: Any, y: Any, args: Any, options: dict, state: Any, tags: Any) -> tuple:
        return ~(state[1] - state[0] > self.atol), optx.RESULTS.successful

    def postprocess(self, fn: Any, y: Any, aux: Any, *_: Any) -> tuple:  # pyright: ignore[reportIncompatibleMethodOverride]
        return y, aux, {}


class Path(NamedTuple):
    """The integrals, and the scores at which steps meet: with an event, only the last of them."""

    scores: Float[Array, " steps"]
    total: Float[Array, " size"]
    success: Bool[Array, ""]


def integrate(
    slopes: Callable[[Float[Array, " n"]], Float[Array, "n size"]],
    start: Scalar,
    end: Scalar,
    edges: Float[Array, " edges"],
    scale: Float[Array, " size"],
    until: Callable[[Scalar], Scalar] | None = None,
) -> Path:
    """Integrate `slopes`, which is smooth between `edges`, to `end` or till `until` rises to zero.

    Each integral's error is relative to its own size plus its `scale`.
    """

    end = jnp.maximum(start, end)

    # diffrax traces these several times, and jit makes all but the first free.
    @jax.jit
    def field(z: Any, y: Any, args: Any) -> Array:
        inside = (z > start) & (z < end)
        return jnp.where(inside, slopes(jnp.clip(z, start, end)[None])[0], 0)

    signal = until and jax.jit(lambda z: until(jnp.minimum(z, end)))
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        _Gauss(),
        -_HORIZON,
        _HORIZON,
        None,
        jnp.zeros_like(scale),
        saveat=diffrax.SaveAt(t1=until is not None, steps=until is None),
        stepsize_controller=_Steps(start, end, edges, scale),
        event=signal and diffrax.Event(lambda t, y, args, **_: signal(t), _Sections()),
        adjoint=diffrax.ForwardMode(),
        max_steps=edges.size + (120 if until is None else 1000),
        throw=False,
    )
    assert solution.ts is not None and solution.ys is not None
    total = solution.ys[0 if until else solution.stats["num_accepted_steps"] - 1]
    success = diffrax.is_okay(solution.result) & jnp.isfinite(total).all()
    return Path(jnp.minimum(solution.ts, end), total, success)

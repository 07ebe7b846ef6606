"""Newton's method kept inside a bracket."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

Points = Float[Array, "*shape"]


def bracketed_newton(
    propose: Callable[[Points], tuple[Bool[Array, "*shape"], Points, Bool[Array, "*shape"]]],
    start: Points,
    max_steps: int = 200,
) -> Points:
    """Solve monotone equations elementwise.

    `propose(x)` says whether the root is above x, suggests the next x, and says whether that
    suggestion is final. One that leaves the bracket seen so far is replaced by its middle.
    """

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, low, high, done, count = state
        above, suggestion, final = propose(x)
        low, high = jnp.where(above, x, low), jnp.where(above, high, x)
        middle = 0.5 * (low + high)
        usable = final | ((suggestion > low) & (suggestion < high))
        stuck = ~usable & ~((middle > low) & (middle < high))
        following = jnp.where(done | stuck, x, jnp.where(usable, suggestion, middle))
        return following, low, high, done | final | stuck, count + 1

    far = jnp.full_like(start, jnp.inf)
    state = (start, -far, far, jnp.zeros_like(start, bool), jnp.int32(0))
    return jax.lax.while_loop(lambda s: ~s[3].all() & (s[4] < max_steps), step, state)[0]

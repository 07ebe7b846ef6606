"""Refining the grid where a ramp meets a flat or a bound.

On a grid, such a kink can only pass whole nodes from one side to the other. So the levels on its
two sides, and λ, err by the width of a cell and not by its square, unless cells are narrow there.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..._numerics import normal
from ..._numerics.quadrature import Quadrature
from ..._xla.vectors import largest, take
from ..grid import Grid
from ..quantile_problem import Scalar
from .ascent import Iterate
from .boundaries import Boundaries
from .ramps import Ramps

# The edges put about a kink, in widths of the panel that it was found in. It lies within one width
# of there, and each refinement makes the cells eight times narrower.
OFFSETS = np.linspace(-1.25, 1.25, 21)


def edges_about_kinks(
    grid: Grid, rule: Quadrature, optimum: Iterate, cap: Scalar, count: int, tolerance: float
) -> tuple[Boundaries, Bool[Array, ""]]:
    """`count` edges about the kinks that matter most, and whether any matters at `tolerance`."""
    ramps = Ramps.of(grid, optimum, cap)
    log_marginal = grid.data.integrand.log_marginal(optimum.q)[0] - optimum.log_multiplier
    log_density = normal.log_density(grid.z)
    # The density of the Lagrangian's gradient, which is what a misplaced kink leaves out.
    gradient = jnp.exp(log_density + log_marginal) - jnp.exp(log_density + grid.data.log_kernel)
    error = jnp.abs(gradient[1:]) * jnp.diff(grid.z)
    links, used = largest(
        jnp.where(ramps.is_kink & (error > tolerance), error, 0), count // OFFSETS.size
    )
    panel = jax.lax.div(links + 1, jnp.int32(rule.size))
    width = take(grid.edges, panel + 1) - take(grid.edges, panel)
    centre = (take(grid.z, links) + take(grid.z, links + 1)) / 2
    z = centre[:, None] + width[:, None] * OFFSETS.astype(width.dtype)[None]
    z = jnp.clip(z.ravel(), grid.edges[0], grid.edges[-1])
    edges = Boundaries.none(count, grid.edges[-1])._replace(
        z=z, used=jnp.repeat(used, OFFSETS.size)
    )
    return edges, used.any()

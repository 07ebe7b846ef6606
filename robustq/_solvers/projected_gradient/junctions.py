"""Refining the grid at *junctions*, where a ramp meets a flat or a bound.

On a grid, a junction can only pass whole nodes from one side to the other. So the levels on its
two sides, and λ, err by the width of a cell and not by its square, unless cells are narrow there.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics import normal
from ..._numerics.quadrature import Quadrature
from ..._xla.ordering import largest
from ..._xla.vectors import combine, take
from ..grid import Grid
from ..quantile_problem import Scalar
from .ascent import Iterate
from .ramps import Ramps

# The edges put about a junction, in widths of the panel that it was found in. It lies within half a
# width of there, and each refinement makes the cells eight times narrower.
OFFSETS = np.linspace(-0.75, 0.75, 13)


def edges_about_junctions(
    grid: Grid, rule: Quadrature, optimum: Iterate, cap: Scalar, count: int
) -> tuple[Float[Array, " edges"], Scalar]:
    """Edges about the `count` junctions that matter most, and the largest error from any, over λ.

    The edges that are not needed are infinite.
    """
    ramps = Ramps.of(grid, optimum, cap)
    log_marginal = grid.data.integrand.log_marginal(optimum.q)[0] - optimum.log_multiplier
    log_density = normal.log_density(grid.z)
    price = jnp.exp(grid.data.log_kernel) - combine(
        optimum.average_multipliers, grid.data.average_weights
    )
    # The density of the Lagrangian's gradient, which is what a misplaced junction leaves out.
    gradient = jnp.exp(log_density + log_marginal) - jnp.exp(log_density) * price
    # A ramp that is shorter than one link shows only as a rise between two blocks.
    hides_ramp = optimum.active[1:] & optimum.active[:-1] & (optimum.last[1:] != optimum.last[:-1])
    hides_ramp &= (optimum.q[1:] > optimum.q[:-1]) & ~(ramps.on_bound[1:] & ramps.on_bound[:-1])
    errors = jnp.where(ramps.is_junction | hides_ramp, jnp.abs(gradient[1:]) * jnp.diff(grid.z), 0)
    links, used = largest(errors, count)
    panel = jax.lax.div(links + 1, jnp.int32(rule.size))
    width = take(grid.edges, panel + 1) - take(grid.edges, panel)
    centre = (take(grid.z, links) + take(grid.z, links + 1)) / 2
    z = centre[:, None] + width[:, None] * OFFSETS.astype(width.dtype)[None]
    return jnp.where(used[:, None], z, jnp.inf).ravel(), errors.max()

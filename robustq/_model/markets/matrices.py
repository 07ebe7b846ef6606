"""Inverses of volatility matrices, without LAPACK while they are small.

A process takes longer to load LAPACK than to run many solves, and a market is usually small.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

Matrices = Float[Array, "*batch n n"]

# Elimination rewrites the whole matrix once per row, which is negligible up to about this size.
_LARGEST_WITHOUT_LAPACK = 32


@jax.jit
def inverse(matrices: Matrices) -> Matrices:
    """The inverse of each matrix. A singular one gives infinite, NaN or huge entries."""
    size = matrices.shape[-1]
    if size == 1:
        return 1 / matrices
    if size > _LARGEST_WITHOUT_LAPACK:
        return jnp.linalg.inv(matrices)
    return jax.vmap(_gauss_jordan)(matrices.reshape(-1, size, size)).reshape(matrices.shape)


def has_independent_rows(matrices: Matrices | np.ndarray) -> Bool[Array | np.ndarray, "*batch"]:
    """Whether each matrix can be inverted with about half the digits left; for NumPy or JAX."""
    numpy, size = matrices.__array_namespace__(), matrices.shape[-1]
    limits = np.finfo(matrices.dtype)
    # Rows are scaled alike, as a quiet stock is no redundant one.
    scaled = matrices / numpy.maximum(numpy.abs(matrices).max(axis=-1, keepdims=True), limits.tiny)
    if isinstance(scaled, np.ndarray):
        condition = np.linalg.cond(scaled, "fro")
    else:
        condition = jnp.linalg.matrix_norm(scaled) * jnp.linalg.matrix_norm(inverse(scaled))
    # In the Frobenius norm, the condition number of the identity is `size`.
    return condition < size / float(limits.eps) ** 0.5


@jax.custom_jvp
def _gauss_jordan(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Reduce [matrix | identity] to [identity | inverse], with partial pivoting."""
    size = len(matrix)
    rows = jnp.arange(size)

    def clear_column(column: Array, table: Array) -> Array:
        largest = jnp.argmax(jnp.where(rows >= column, jnp.abs(table[:, column]), -1))
        pivot_row = table[largest] / table[largest, column]
        swapped = jnp.where((rows == largest)[:, None], table[column][None], table)
        cleared = swapped - jnp.outer(swapped[:, column], pivot_row)
        return jnp.where((rows == column)[:, None], pivot_row[None], cleared)

    table = jnp.hstack([matrix, jnp.eye(size, dtype=matrix.dtype)])
    return jax.lax.fori_loop(0, size, clear_column, table)[:, size:]


@_gauss_jordan.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    result = _gauss_jordan(primals[0])
    return result, -result @ tangents[0] @ result

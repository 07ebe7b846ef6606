"""Gauss-Legendre quadrature on one panel."""

from typing import NamedTuple

import numpy as np


class Quadrature(NamedTuple):
    """A rule on [0, 1]: `order` Gauss nodes, and both ends with the total weight `end_weight`.

    Nearly weightless ends let a solver see a jump that is too small to reorder the Gauss nodes.
    One Gauss node with an end weight of a third is Simpson's rule.
    """

    order: int
    end_weight: float = 0.0

    @property
    def size(self) -> int:
        """The number of nodes."""
        return self.order + 2 * (self.end_weight > 0)

    @property
    def inner(self) -> slice:
        """Where the Gauss nodes lie among the nodes."""
        return slice(1, -1) if self.end_weight else slice(None)

    def table(self, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
        """The nodes in rising order, and their weights, which sum to 1."""
        nodes, weights = np.polynomial.legendre.leggauss(self.order)
        nodes, weights = (nodes + 1) / 2, weights / 2
        if self.end_weight:
            half = self.end_weight / 2
            nodes = np.r_[0, nodes, 1]
            weights = np.r_[half, (1 - self.end_weight) * weights, half]
        return nodes.astype(dtype), weights.astype(dtype)

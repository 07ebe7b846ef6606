"""The shape of a solve, which is fixed before compiling: the kind of grid, and the tolerances."""

import math
from typing import NamedTuple

import jax.numpy as jnp

from ..._numerics.quadrature import Quadrature
from ..grid import END_WEIGHT
from ..quantile_problem import QuantileProblem
from . import kinks

DEFAULT_TOLERANCE = 1e-10
MAX_NODES = 50_000_000
# A hundred roundings of float32.
_LEAST_TOLERANCE_IN_FLOAT32 = 1e-5
# Up to so many breaks, panels of high order between them are the cheapest way to ten digits.
_FEW_BREAKS = 128
# Beyond so many, the panels between breaks are so narrow that a kink inside one does no harm.
_MANY_BREAKS = 20_000
# Boundaries for the exit point and for two flats, and one to spare.
_USUAL_BOUNDARIES = 6
_MOST_BOUNDARIES = 1024
# Under a limit on leverage, each flat and each bound can bring two kinks.
_REFINED_KINKS = 6


class Plan(NamedTuple):
    """The static shape of a solve."""

    rule: Quadrature
    panels: int  # Those of the base grid, before breaks and boundaries divide them.
    boundaries: int  # The places for edges on free boundaries.
    boundary_moves: int  # The most times that those edges are moved.
    adaptive: bool  # Whether the base edges move to where the error is. If not, they are fine.
    tolerance: float
    max_steps: int

    @property
    def step_tolerance(self) -> float:
        """The error to allow before a last Newton step, or in a boundary: both enter squared."""
        return 0.1 * self.tolerance**0.5

    @property
    def acceptable_error(self) -> float:
        """Error estimates are cautious, so a result is refused only far above the tolerance."""
        return self.tolerance**0.5

    def count_nodes(self, problem: QuantileProblem) -> int:
        extra_edges = self.boundaries + len(problem.averages) + problem.count_breaks()
        return (self.panels + extra_edges) * self.rule.size


def plan_for(
    problem: QuantileProblem, resolution: float, tolerance: float | None, max_steps: int
) -> Plan:
    """Few panels of high order for smooth data; for a large sample, its atoms make the grid."""
    breaks = problem.count_breaks()
    end_weight = END_WEIGHT if breaks else 0.0
    boundaries, moves, adaptive = 0, 0, False
    if breaks > _MANY_BREAKS:
        rule, panels = Quadrature(1, end_weight=1 / 3), 16_384
    elif problem.max_growths:  # No edge is put on the end of a ramp, so the grid must be fine.
        rule, panels = Quadrature(2, end_weight), 512
        boundaries, moves = _REFINED_KINKS * kinks.OFFSETS.size, 2
    elif breaks > _FEW_BREAKS:
        rule, panels = Quadrature(3, end_weight), 512
        boundaries, moves = min(2 * breaks, _MOST_BOUNDARIES), 2
    else:
        rule, panels, moves, adaptive = Quadrature(8, end_weight), 16, 24, True
        # A flat around a break has two ends, and so has a stretch along a rising floor or a cap.
        spare = _USUAL_BOUNDARIES + 2 * (sum(problem.rising_floors) + len(problem.caps))
        boundaries = 2 * breaks + spare * math.ceil(resolution**0.5)
    tolerance = tolerance or DEFAULT_TOLERANCE
    if problem.x.dtype != jnp.float64:
        tolerance = max(tolerance, _LEAST_TOLERANCE_IN_FLOAT32)
    panels = round(panels * resolution)
    plan = Plan(rule, panels, boundaries, moves, adaptive, tolerance, max_steps)
    if (nodes := plan.count_nodes(problem)) > MAX_NODES:
        raise ValueError(
            f"the grid would have {nodes:,} nodes, and the limit is {MAX_NODES:,}; "
            f"lower the solver's resolution, or thin the sample"
        )
    return plan

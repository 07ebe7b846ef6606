"""The shape of a solve, which is fixed before compiling: the kind of grid, and the tolerances."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.quadrature import Quadrature
from ..grid import END_WEIGHT
from ..quantile_problem import QuantileProblem
from .junctions import OFFSETS

DEFAULT_TOLERANCE = 1e-10
MAX_NODES = 50_000_000
# A hundred roundings of float32.
_LEAST_TOLERANCE_IN_FLOAT32 = 1e-5
# Up to so many breaks, panels of high order between them are the cheapest way to ten digits.
_FEW_BREAKS = 128
# Beyond so many, panels are narrow enough for Simpson's rule to give eight digits.
_DENSE_BREAKS = 1024
# Beyond so many, the panels between breaks are so narrow that a kink inside one does no harm.
_MANY_BREAKS = 20_000
# Narrow panels need no higher order, and its nodes at the ends see the smallest jump.
_SIMPSON = Quadrature(1, end_weight=1 / 3)
# Boundaries for the exit point and for two flats, and one to spare.
_USUAL_BOUNDARIES = 6
_MOST_BOUNDARIES = 1024
# Among dense breaks only a few, in the tails, lie in panels wide enough to matter.
_BOUNDARIES_AMONG_DENSE_BREAKS = 128
# Under a limit on leverage a flat can bring two junctions, and each break one more.
_USUAL_JUNCTIONS, _MOST_JUNCTIONS = 3, 32
# Edges lie this far above the score at which a table's greatest loss ends, each half as far again.
_GRADED_OFFSETS = 0.05 * 0.5 ** np.arange(20)


class Plan(NamedTuple):
    """The static shape of a solve."""

    rule: Quadrature
    panels: int  # Those of the base grid, before breaks and boundaries divide them.
    boundaries: int  # The places for edges on free boundaries.
    boundary_moves: int  # The most times that those edges are moved.
    junctions: int  # How many are refined, of those where a ramp meets a flat or a bound.
    graded: bool  # Whether edges crowd towards the claim's greatest loss, as u has a pole there.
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

    @property
    def may_skip_boundaries(self) -> bool:
        """Whether panels are so narrow that the first grid may do, with no edge on a boundary."""
        return self.rule == _SIMPSON

    @property
    def junction_edges(self) -> int:
        return self.junctions * OFFSETS.size

    @property
    def graded_edges(self) -> int:
        return 2 * _GRADED_OFFSETS.size if self.graded else 0

    def count_nodes(self, problem: QuantileProblem) -> int:
        extra_edges = (
            self.boundaries + self.junction_edges + self.graded_edges + len(problem.averages)
        )
        return (self.panels + extra_edges + problem.count_breaks()) * self.rule.size


def plan_for(
    problem: QuantileProblem, resolution: float, tolerance: float | None, max_steps: int
) -> Plan:
    """Few panels of high order for smooth data; for a large sample, its atoms make the grid."""
    breaks = problem.count_breaks()
    end_weight = END_WEIGHT if breaks else 0.0
    # A flat around a break has two ends, and so has a ramp, or a stretch along a floor or a cap.
    stretches = sum(problem.rising_floors) + len(problem.caps) + len(problem.max_growths)
    spare = (_USUAL_BOUNDARIES + 2 * stretches) * math.ceil(resolution**0.5)
    boundaries, moves, adaptive, junctions = 2 * breaks + spare, 2, False, 0
    if breaks > _MANY_BREAKS:
        rule, panels, boundaries, moves = _SIMPSON, 16_384, 0, 0
    elif breaks > _FEW_BREAKS:
        rule, panels = Quadrature(3, end_weight), 512
        boundaries = min(2 * breaks, _MOST_BOUNDARIES)
        if breaks > _DENSE_BREAKS and not _may_be_steep(problem):
            rule, boundaries, moves = _SIMPSON, _BOUNDARIES_AMONG_DENSE_BREAKS, 1
    elif problem.max_growths:  # No edge lies exactly on a junction, so the grid must be fine.
        rule, panels = Quadrature(3, end_weight), 256
    else:
        rule, panels, moves, adaptive = Quadrature(8, end_weight), 16, 32, True
        if problem.objective.smooths_breaks():  # V may turn at each, over a width of a third.
            panels = 48
    if problem.max_growths and moves:
        junctions = min(_USUAL_JUNCTIONS + breaks, _MOST_JUNCTIONS)
    tolerance = tolerance or DEFAULT_TOLERANCE
    if problem.x.dtype != jnp.float64:
        tolerance = max(tolerance, _LEAST_TOLERANCE_IN_FLOAT32)
    panels = round(panels * resolution)
    claim = problem.objective.cases.claim
    has_kinks = claim.breaks() is not None and not claim.is_stepwise()
    graded = has_kinks and not adaptive and problem.objective.may_have_pole()
    plan = Plan(rule, panels, boundaries, moves, junctions, graded, adaptive, tolerance, max_steps)
    if (nodes := plan.count_nodes(problem)) > MAX_NODES:
        raise ValueError(
            f"the grid would have {nodes:,} nodes, and the limit is {MAX_NODES:,}; "
            f"lower the solver's resolution, or thin the sample"
        )
    return plan


def edges_beside_the_pole(problem: QuantileProblem, plan: Plan) -> Float[Array, " graded_edges"]:
    """Where wealth barely covers the greatest loss, V_x falls by orders within one panel.

    The worst case meets that loss at the claim's first break, and the best at its mirror image.
    """
    breaks = problem.objective.cases.claim.breaks()
    if breaks is None or not plan.graded:
        return jnp.zeros(0, problem.x.dtype)
    first = jnp.min(jnp.where(jnp.isfinite(breaks), breaks, 0))
    edges = first + _GRADED_OFFSETS.astype(first.dtype)
    return jnp.concatenate([edges, -edges])


def _may_be_steep(problem: QuantileProblem) -> bool:
    """Whether Q or V may turn sharply within a panel, or boundaries be slow to settle."""
    constrained = problem.averages or problem.max_growths or any(problem.rising_floors)
    return bool(constrained) or problem.objective.may_have_pole()

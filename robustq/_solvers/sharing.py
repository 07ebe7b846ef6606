"""The form in which a problem reaches compiled code, so that many problems share that code.

Samples are padded to a few lengths. A `Compound` is replaced by its table, which has one shape
whatever it sums, and a `ModerateCorrelation` by its cases. Each is worked out by a program of its
own, so that the search, its derivatives and the evaluation of a solution need not repeat that.
"""

from typing import Any

import jax
import jax.numpy as jnp

from .._model.dependence.base import KnownCases
from .._model.dependence.moderate import FEW_BREAKS, ModerateCorrelation
from .._model.distributions.base import AbstractDistribution
from .._model.distributions.compound.law import Compound
from .._model.distributions.padding import padded
from .._model.distributions.piecewise import PiecewiseLinear
from .._model.objective import cases_of
from .._model.part import Tree, is_valid, parts_of, with_fields
from .._model.problem import Problem
from .._model.utilities import AbstractUtility
from .._xla.compiled import compiled
from .failure import constant, isolated, not_a_number


def shared_form(tree: Tree) -> Tree:
    """A problem or a law, padded and with its tables."""
    return with_tables(padded(tree))


def with_tables(tree: Tree) -> Tree:
    """`tree` with each `Compound` in it replaced by its table."""
    return jax.tree.map(
        lambda node: _table(node) if _is_compound(node) else node, tree, is_leaf=_is_compound
    )


def holds_compound(tree: Any) -> bool:
    return bool(parts_of(tree, Compound))


def with_known_smoothness(problem: Problem) -> Problem:
    """`problem`, with a structure that says so if its correlations smooth a claim of many breaks.

    The grid then needs no edge on those breaks, and is tens of times smaller. Correlations that are
    traced might be near ±1, so they stay as they are.
    """
    if problem.dependence is None or not _may_have_many_breaks(problem.claim):
        return problem
    if not ModerateCorrelation.can_stand_for(constant(problem.dependence)):
        return problem
    return with_fields(problem, {"dependence": ModerateCorrelation.like(problem.dependence)})


def with_known_cases(problem: Problem) -> Problem:
    """`problem` with its tables, and with the cases of a `ModerateCorrelation` worked out."""
    problem = with_tables(problem)
    if not isinstance(problem.dependence, ModerateCorrelation):
        return problem
    known = _known_cases(problem.utility, problem.claim, problem.dependence)
    return with_fields(problem, {"dependence": known})


def needs_preparing(problem: Problem) -> bool:
    """Whether `with_known_cases` would change it."""
    return holds_compound(problem) or isinstance(problem.dependence, ModerateCorrelation)


def _may_have_many_breaks(claim: Any) -> bool:
    sizes = (getattr(leaf, "size", 1) for leaf in jax.tree.leaves(claim))
    return holds_compound(claim) or max(sizes, default=0) > FEW_BREAKS


def _is_compound(node: Any) -> bool:
    return isinstance(node, Compound)


@compiled(looped=True)
def _table(law: Compound) -> PiecewiseLinear:
    """The table of a law that is not valid is not valid either, and has NaN for derivatives."""
    valid = is_valid(law)
    table = isolated(law, valid).prepared()
    trusted = jnp.where(valid, table.trusted, not_a_number(law, valid))
    return with_fields(table, {"trusted": trusted})


@compiled(looped=True)
def _known_cases(
    utility: AbstractUtility, claim: AbstractDistribution, dependence: ModerateCorrelation
) -> KnownCases:
    valid = is_valid(utility) & is_valid(claim)
    return KnownCases(cases_of(*isolated((utility, claim, dependence), valid)))
